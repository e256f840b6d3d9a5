"""A proposal that covers every mode of a rare event."""

from collections.abc import Iterator

import numpy as np

from ..._numerics.arrays import Array, concatenated
from .model import ScoreModel
from .particles import MOVES, Descent, Sample, moved, particle_count
from .proposal import Component, Proposal, effective_count, refitted
from .samplers import COORDINATE_WORK

# Points whose gradients have a greater cosine than this lie in one mode.
SAME_MODE = 0.8
# Modes are told apart at so many points, and so many more for each input.
MODE_PROBES, PROBES_PER_INPUT = 384, 8
# There may be so many modes, and two more for each input.
MAX_MODES = 32
# Besides the modes, so many components each take a range of levels.
LAYERS = 3
# The step of the differences, in scores.
MODE_GRADIENT_STEP = 0.05
# The proposal is fitted so many times to its own points, of which it takes so many per particle.
ROUNDS, POINTS_PER_PARTICLE = 3, 16
# So many particles from Markov chains are worth one independent point.
CORRELATED = 4
# With fewer effective points than this, the particles are the better guide.
MIN_EFFECTIVE = 100


def fit_proposal(
    model: ScoreModel,
    descent: Descent,
    wide: Sample,
    ends: tuple[float, float],
    sign: int,
    random: np.random.Generator,
) -> tuple[Proposal, tuple[Array, Array], Sample]:
    """A proposal for the tails at all levels from an inner end to an outer one.

    Its target is the normal density over the tail at g, under which every level gets its share.
    Modes that the descent lacks are sought among the `wide` points.

    Returns
    -------
    proposal, (z, normals), sample
        Points of the target with their unit gradients, and points of the tail for the next descent.
    """
    inner, outer = ends
    places, tails = sign * descent.sample.y, descent.tails

    def emphasis(y: Array) -> Array:
        index = np.searchsorted(places, np.minimum(sign * y, sign * outer))
        return np.asarray(1 / tails[np.minimum(index, len(tails) - 1)])

    count = MODE_PROBES + PROBES_PER_INPUT * model.dimension
    target = descent.sample._replace(mass=descent.sample.mass * emphasis(descent.sample.y))
    probes = [target.resampled(count, random)]
    # Particles lose modes by chance, and never find one that lies behind a ridge.
    for level in ends:
        if len((far := wide.beyond(level, sign)).y):
            far = far.take(random.permutation(len(far.y))[: count // 2])
            probes.append(moved(model, far, level, sign, 2 * MOVES, random))
    points = concatenated(probes, axis=-1).z
    normals = model.normals(points, MODE_GRADIENT_STEP)
    components, shares = _modes(points, normals, MAX_MODES + 2 * model.dimension)
    # A thin set has gradients in all directions, and a width that changes with the level.
    for z in np.split(target.resampled(LAYERS * particle_count(model), random).z, LAYERS, axis=1):
        components.append(Component.fitted(z, np.ones(z.shape[1]), z.shape[1] / CORRELATED))
    proposal = Proposal.guarded(components, np.append(shares, [shares.sum() / LAYERS] * LAYERS))
    sample, size, drawn = descent.sample, POINTS_PER_PARTICLE * particle_count(model), None
    for _ in range(ROUNDS):
        z = proposal.draw(size, random)
        latest = Sample(z, model(z), proposal.weights(z) / size).beyond(inner, sign)
        weights = latest.mass * emphasis(latest.y)
        weights = np.minimum(weights, weights.sum() / np.sqrt(len(weights)))
        if effective_count(weights) < MIN_EFFECTIVE / 4:
            break
        components, shares = refitted(components, proposal, latest.z, weights)
        proposal, drawn = Proposal.guarded(components, shares), latest
    if drawn and effective_count(drawn.beyond(outer, sign).mass) > MIN_EFFECTIVE:
        sample, at_ends = drawn, (drawn, drawn.beyond(outer, sign))

        def price(one: Proposal) -> float:
            # The full mixture's points show the variance of another, with any mode that it lacks.
            variance = max(one.weights(z) @ mass / mass.sum() ** 2 - 1 for z, _, mass in at_ends)
            return float(variance * (one.work + model.work + COORDINATE_WORK * model.dimension))

        simpler = _simpler(components, shares, drawn.z, drawn.mass * emphasis(drawn.y))
        proposal = min(proposal, *simpler, key=price)
    return proposal, (points[:, :count], normals[:, :count]), sample


def _simpler(
    components: list[Component], shares: Array, z: Array, weights: Array
) -> Iterator[Proposal]:
    """Mixtures of fewer components, which cost less and keep more of the evenness of the points."""
    whole = Component.fitted(z, weights, effective_count(weights))
    yield Proposal.guarded([whole], np.ones(1))
    shifts = [Component.at(one.mean) for one in components[:-LAYERS]]
    for some, own in ((components[-LAYERS:], shares[-LAYERS:]), (shifts, shares[:-LAYERS])):
        fitted, own = refitted(some, Proposal.guarded(some, own + 1e-300), z, weights)
        yield Proposal.guarded(fitted, own)
    yield Proposal.guarded(shifts, own)


def _modes(z: Array, normals: Array, most: int) -> tuple[list[Component], Array]:
    """A component for each group of points with like gradients, and the size of each group."""
    # Where g is flat, the way out from the origin stands in for the gradient.
    normals = np.where(normals.any(axis=0), normals, z / np.linalg.norm(z, axis=0))
    cosines = normals.T @ normals
    # A point on the ridge between two modes is like those of both, and must not become a centre.
    nearness, alike = np.maximum(cosines - SAME_MODE, 0) ** 2, cosines > SAME_MODE
    free, neighbours = np.ones(len(alike), dtype=bool), nearness.sum(axis=1)
    components, sizes = list[Component](), list[int]()
    while free.any() and len(sizes) < most:
        group = free & alike[np.argmax(np.where(free, neighbours, -np.inf))]
        free &= ~group
        neighbours -= nearness[group].sum(axis=0)
        normal = normals[:, group].mean(axis=1)
        normal /= np.linalg.norm(normal)
        # Along the gradient the mean is no noise, however many coordinates share it.
        along = normal * np.mean(normal @ z[:, group])
        sizes.append(size := int(group.sum()))
        rest = Component.fitted(z[:, group] - along[:, None], np.ones(size), (size + 1) / 2)
        components.append(rest._replace(mean=rest.mean + along))
    return components, np.array(sizes, dtype=float)
