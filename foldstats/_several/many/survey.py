"""A first look at g: its bulk, its point masses, where it has no value, and its far tails."""

import numpy as np
from scipy import special

from ..._errors import UndefinedError
from ..._numerics.arrays import Array, among, concatenated, quietly
from ..._numerics.cache import lazy
from .curve import Warp
from .model import ScoreModel
from .particles import Descent, Sample, descend, particle_count, with_mass
from .sobol import SCRAMBLES, Sobol, generator
from .tables import SCORE_LIMIT

PILOT_POINTS = 2**15
# The greatest probability on which g may have no value. It is counted from so many points on.
MAX_UNDEFINED, FEW_LOST = 1e-6, 8
# So many of them are kept as typical, and this share at each end as seeds for the tails.
GRADIENT_POINTS, OUTER_SHARE = 256, 1 / 8
#: The step of the differences that give the gradients at typical points.
GRADIENT_STEP = 0.25
WIDE_POINTS_PER_PARTICLE = 8
# Wide points have these standard deviations; as many again have a few coordinates with the last.
WIDTHS, WIDEST_COORDINATES = (1.5, 2.2, 3.2, 5.0), 2.0
# Tails are surveyed down to this share of the outer points: a probability of about 1e-13.
FALL = 1e-12
# Point masses are sought in tails above this. Further out, ties come from rounding.
LEAST_ATOM = 1e-11
# If fewer values than this share are off the point masses, they are nudged to see if they move.
STRAY_SHARE, NUDGE = 0.01, 1e-6
# Each point mass costs two roots on every line, but next to nothing if there are no lines.
MAX_ATOMS, MAX_ATOMS_WITHOUT_LINES = 256, 4096


class Survey:
    """What a pilot sample shows, and subset simulation when it is asked for.

    Attributes
    ----------
    model
        That which was surveyed.
    values
        g at the pilot's points, in order.
    typical, normals, outer
        The scores of some of those, the unit gradients there, and the points with the least and the
        greatest values.
    wide
        Points from far and wide.
    warp
        The coordinate for the values that are not point masses.
    dropped
        The probability that g has no value.
    """

    @quietly
    def __init__(self, model: ScoreModel) -> None:
        self.model, model, random = model, model.counting(), generator("survey")
        z = special.ndtri(Sobol(model.dimension, random).block(0, PILOT_POINTS // SCRAMBLES))
        y = model.of_inputs(model.inputs_at(z))
        pilot = Sample(z, y, np.full(PILOT_POINTS, 1 / PILOT_POINTS))
        self.wide = wide_sample(model, WIDE_POINTS_PER_PARTICLE * particle_count(model), random)
        lost = pilot.take(np.flatnonzero(~np.isfinite(y)))
        # A few points tell too little of their mass.
        if len(lost.y) < FEW_LOST and np.isnan(lost.y).all():
            seeds = concatenated([lost, self.wide], axis=-1)
            if len(undefined := np.flatnonzero(np.isnan(seeds.y))):
                lost = with_mass(model, seeds.take(undefined), np.nan, 1, random)
        self.dropped = check_defined(model, lost)
        pilot = pilot.take(np.flatnonzero(~np.isnan(y)))
        order, count = np.argsort(pilot.y), int(OUTER_SHARE * PILOT_POINTS)
        self.values, self.typical = pilot.y[order], z[:, :GRADIENT_POINTS].copy()
        self.normals = model.normals(self.typical, GRADIENT_STEP)
        self.outer = pilot.take(np.append(order[:count], order[-count:]))
        self._ties = pilot.ties()
        self.warp = Warp.around(self.values[~among(self.values, np.sort(self._ties))], self.values)
        self.evaluations = PILOT_POINTS + model.evaluations
        self._descents: dict[bool, Descent | None] = {}

    def at(self, scores: Array) -> Array:
        """The pilot's quantiles at some normal scores."""
        return np.asarray(self.values[(special.ndtr(scores) * len(self.values)).astype(int)])

    @quietly
    def descent(self, upper: bool) -> Descent | None:
        """The whole of a tail beyond the outer points, or None if those are one point mass."""
        if upper not in self._descents:
            count, sign = int(OUTER_SHARE * PILOT_POINTS), 1 if upper else -1
            level = self.values[-count - 1 if upper else count]
            seeds, random = self.outer.beyond(level, sign), generator("descent", upper)
            found = descend(self.model.counting(), seeds, self.wide, level, sign, FALL, random)
            self._descents.setdefault(upper, found)
        return self._descents[upper]

    @lazy
    def _seen_atoms(self) -> Array:
        """The point masses that were seen, about in the order of their weight."""
        seen = [self._ties]
        for upper in (False, True) if self.model.may_be_flat else ():
            if descent := self.descent(upper):
                seen.append(descent.sample.take(np.flatnonzero(descent.tails > LEAST_ATOM)).ties())
        if not self.model.continuous.any():
            seen += [self.values, self.wide.y[self.wide.mass > LEAST_ATOM]]
        values = np.concatenate(seen)
        values = values[np.sort(np.unique(values, return_index=True)[1])]
        return np.asarray(values[np.isfinite(values)] + 0.0)

    @lazy
    def atoms(self) -> Array:
        """The increasing values of the point masses that are listed."""
        most = MAX_ATOMS if self.model.continuous.any() else MAX_ATOMS_WITHOUT_LINES
        return np.sort(self._seen_atoms[:most])

    @lazy
    def has_density(self) -> bool:
        """Whether any values were seen that are not point masses."""
        if not self.model.continuous.any():
            return False
        seen = np.sort(self._seen_atoms)
        if np.mean(among(self.values, seen)) < 1 - STRAY_SHARE:
            return True
        # The rare steps of a staircase are seen once too, but they do not move with the inputs.
        points = concatenated([self.outer, self.wide], axis=-1)
        stray = points.take(np.flatnonzero(~among(points.y, seen) & np.isfinite(points.y)))
        return bool(np.sum(self.model.counting()(stray.z + NUDGE) != stray.y) > len(stray.y) / 4)

    @lazy
    def unlisted(self) -> float:
        """The probability of those that are too many to list."""
        if len(self._seen_atoms) == len(self.atoms):
            return 0.0
        rest = np.sort(self._seen_atoms[len(self.atoms) :])
        return max(float(np.mean(among(self.values, rest))), 1 / PILOT_POINTS)


def wide_sample(model: ScoreModel, count: int, random: np.random.Generator) -> Sample:
    """Points far from the origin, which find modes of failure that no slope leads to."""
    dimension = model.dimension
    dense, rate = np.array(WIDTHS[:-1]), min(WIDEST_COORDINATES / dimension, 0.5)
    z = random.standard_normal((dimension, count))
    half = count // 2
    z[:, :half] *= dense[np.arange(half) % len(dense)]
    z[:, half:] *= np.where(random.random((dimension, count - half)) < rate, WIDTHS[-1], 1.0)
    z = z[:, np.abs(z).max(axis=0) < SCORE_LIMIT]
    squares = z * z
    widened = np.exp(squares * (1 - WIDTHS[-1] ** -2) / 2) / WIDTHS[-1]
    logs = np.outer((1 - dense**-2) / 2, squares.sum(axis=0))
    logs -= (dimension * np.log(dense) + np.log(len(dense)))[:, None]
    ratio = np.exp(logs).sum(axis=0) + np.prod(1 - rate + rate * widened, axis=0)
    return Sample(z, model(z), 1 / (half * ratio))


def check_defined(model: ScoreModel, lost: Sample) -> float:
    """The probability of points at which g has no value, unless it is so much as to be an error."""
    if (mass := float(lost.mass.sum())) > MAX_UNDEFINED:
        worst = np.argmin(np.sum(lost.z**2, axis=0))
        x = model.inputs_at(lost.z[:, [worst]])[:, 0]
        rows = np.sort(np.argsort(-np.abs(lost.z[:, worst]))[:6])
        where = ", ".join(f"{model.inputs.names[i]} = {x[i]:.6g}" for i in rows)
        fault = "has no real value" if np.isnan(lost.y[worst]) else "is infinite"
        raise UndefinedError(
            f"g {fault} with a probability of about {mass:.1g}, as at {where}"
            f"{', ...' * (len(x) > len(rows))}. Give g a value there, as with where(...), or "
            "narrow the inputs with domain={name: (a, b)}."
        )
    return mass
