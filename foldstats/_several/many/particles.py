"""Weighted points, and the Markov chains that take them into a tail."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import Array, concatenated
from .model import ScoreModel
from .proposal import Component, Proposal

# Each stage of subset simulation keeps this share of its particles, and moves them so many times.
SURVIVING, MOVES = 1 / 8, 10
MAX_STAGES = 24
# The share of moves that should be accepted.
ACCEPTANCE = 0.35
# A value that so many distinct points share is a point mass.
TIES = 3


class Sample(NamedTuple):
    """Points of scores, g at them, and the probability that each stands for."""

    z: Array
    y: Array
    mass: Array

    def take(self, index: Array | slice) -> "Sample":
        return Sample(self.z[:, index], self.y[index], self.mass[index])

    def beyond(self, level: float, sign: int) -> "Sample":
        """The points with y above the level, or below it if the sign is −1."""
        return self.take(np.flatnonzero(sign * self.y > sign * level))

    def resampled(self, count: int, random: np.random.Generator) -> "Sample":
        """So many points of equal mass."""
        total = np.cumsum(self.mass)
        index = np.searchsorted(total, (np.arange(count) + random.random()) / count * total[-1])
        return self.take(index)._replace(mass=np.full(count, total[-1] / count))

    def ties(self) -> Array:
        """The values that distinct points share, the heaviest first."""
        distinct = self.take(np.unique(self.z.sum(axis=0), return_index=True)[1])
        values, group, counts = np.unique(distinct.y, return_inverse=True, return_counts=True)
        order = np.argsort(-np.bincount(group, distinct.mass), kind="stable")
        return np.asarray(values[order][counts[order] >= TIES])


def particle_count(model: ScoreModel) -> int:
    """The number of particles that follow a tail."""
    return 1024 if model.dimension <= 20 else 2048


def moved(
    model: ScoreModel,
    sample: Sample,
    level: float,
    sign: int,
    moves: int,
    random: np.random.Generator,
) -> Sample:
    """Particles after Markov steps that keep the normal law beyond a level; a level of NaN stands
    for the set on which g has no value.

    Crank–Nicolson steps work in any dimension. Steps along the difference of two particles take
    turns with them, since those follow a thin set.
    """
    z, y, count = sample.z.copy(), sample.y.copy(), len(sample.y)
    sizes = [0.6, 1 / np.sqrt(model.dimension)]
    for move in range(moves):
        kind = int(move % 3 == 2)
        size = np.minimum(sizes[kind] * np.exp(0.7 * random.standard_normal(count)), 1.0)
        if kind:
            new = z + size * (z[:, random.permutation(count)] - z[:, random.permutation(count)])
            allowed = np.sum(new**2 - z**2, axis=0) < 2 * random.standard_exponential(count)
        else:
            new = np.sqrt(1 - size**2) * z + size * random.standard_normal(z.shape)
            allowed = np.ones(count, dtype=bool)
        value = model(new)
        allowed &= np.isnan(value) if np.isnan(level) else sign * value > sign * level
        z, y = np.where(allowed, new, z), np.where(allowed, value, y)
        sizes[kind] *= np.clip(allowed.mean() / ACCEPTANCE, 0.05, 2.0)
    return Sample(z, y, sample.mass)


def with_mass(
    model: ScoreModel, seeds: Sample, level: float, sign: int, random: np.random.Generator
) -> Sample:
    """Particles in a set of which only some points are known, with its probability to a factor."""
    count = particle_count(model)
    seeds = seeds._replace(mass=np.ones(len(seeds.y))).resampled(count, random)
    seeds = moved(model, seeds, level, sign, 4 * MOVES, random)
    centres = seeds.z[:, :: count // 16].T
    fitted = [Component.fitted(seeds.z, seeds.mass, count / 4), *map(Component.at, centres)]
    proposal = Proposal.guarded(fitted, np.append(len(centres), np.ones(len(centres))))
    y = model(z := proposal.draw(8 * count, random))
    inside = np.isnan(y) if np.isnan(level) else sign * y > sign * level
    return seeds._replace(mass=np.full(count, np.mean(inside * proposal.weights(z)) / count))


class Descent(NamedTuple):
    """Particles that follow a tail by subset simulation (Au and Beck). Masses are rough.

    Attributes
    ----------
    sample
        Its points, in outward order.
    levels
        The value at which each stage was cut.
    closed
        Whether nothing was found beyond the last value, which is then a point mass.
    """

    sample: Sample
    levels: Array
    closed: bool

    @property
    def tails(self) -> Array:
        """The probability from each point outward."""
        return np.cumsum(self.sample.mass[::-1])[::-1]

    def down_to(self, tail: float) -> "Descent":
        """The part of it in which the tail is greater than this."""
        kept = self.sample.take(np.flatnonzero(self.tails > tail))
        if len(kept.y) == len(self.sample.y):
            return self
        # The last point stands for all the rest.
        kept.mass[-1:] += self.sample.mass[len(kept.y) :].sum()
        return Descent(kept, self.levels, False)

    def at(self, scores: Array) -> Array:
        """The values with a tail of Φ(−score)."""
        index = np.searchsorted(-self.tails, -special.ndtr(-scores))
        return np.asarray(self.sample.y[np.minimum(index, len(self.sample.y) - 1)])


def descend(
    model: ScoreModel,
    seeds: Sample,
    wide: Sample,
    level: float,
    sign: int,
    fall: float,
    random: np.random.Generator,
) -> Descent | None:
    """Follow the tail beyond a level until it is `fall` times as likely; or None if it is empty."""
    count, stages, levels = particle_count(model), [], []
    least, closed = None, False
    for _ in range(MAX_STAGES):
        if len(seeds.y) >= TIES:
            particles = moved(model, seeds.resampled(count, random), level, sign, MOVES, random)
        elif len((seeds := concatenated([seeds, wide.beyond(level, sign)], axis=-1)).y):
            # A flat part has no slope to follow.
            particles = with_mass(model, seeds, level, sign, random)
        else:
            closed = True
            break
        particles = particles.take(np.argsort(sign * particles.y, kind="stable"))
        least = fall * particles.mass.sum() if least is None else least
        if not SURVIVING * particles.mass.sum() > least:
            stages.append(particles)
            break
        levels.append(level := particles.y[-int(SURVIVING * count) - 1])
        seeds = particles.beyond(level, sign)
        stages.append(particles.take(slice(count - len(seeds.y))))
    return Descent(concatenated(stages, axis=-1), np.array(levels), closed) if stages else None
