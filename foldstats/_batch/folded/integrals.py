"""Expectations for many rows at once: moments, and the law of Y plus a noise."""

import numpy as np
from scipy import special

from ..._folding.pieces import Status
from ..._laws.interface import Law
from ..._numerics.arrays import BLOCK, EPS, SMALL, TINY, Array, take
from ..._several.scores import score_of
from .bases import Points
from .partitions import Partitions
from .quadrature import SCORE_GRID, RowPanels, integrate
from .sums import PieceCrossings

# Integrals per block, to bound memory. Each takes some tens of panels.
INTEGRALS = BLOCK // 4
# A range of normal scores narrower than this is not integrated: its width has lost digits.
LEAST_SCORE_WIDTH = 1e-4
# Moments about a point more than this many standard deviations from the mean have lost digits.
MAX_OFFSET = 10.0
# Far out, let |h|ⁿ grow as tail^(−power). The moment may diverge if the power is above MOST_POWER,
# or is above SLIGHT_POWER and grows by the factor RISING from one panel to the next.
SLIGHT_POWER, MOST_POWER, RISING = 1e-2, 0.95, 1.05
# The tail beyond the last panel may add at most this share of the tolerance to a moment.
REST = 1e-2
# A noise is cut at this quantile, on both sides. Beyond it, its density is taken to be monotone.
NOISE_TAIL = np.array([1e-15])


def moment(parts: Partitions, row: Array, order: int) -> Array:
    """The mean, if `order` is 1, or else a central moment; NaN if in doubt.

    The partitions must reach the far tails, so that no pole lies unseen.
    """
    rows, index = np.unique(row, return_inverse=True)
    blocks = np.split(rows, range(INTEGRALS, len(rows), INTEGRALS))
    value = np.concatenate([_moment(parts, block, order) for block in blocks])[index]
    # Add loc last: a large loc would round away the digits of the moment of h.
    place = parts.frame.placement.take(row)
    return np.asarray(value * place.scale**order + (place.loc if order == 1 else 0))


def _moment(parts: Partitions, row: Array, order: int) -> Array:
    """The mean or a central moment of h, before loc and scale, for distinct rows."""
    point, piece = parts.pairs(row)
    count, masses, total = len(row), parts.masses[piece], parts.total[row]
    heights, flat = parts.heights[:, piece], parts.status[piece] == Status.FLAT
    centre = _centre(parts, row, point, piece) if order <= 2 else _moment(parts, row, 1)
    offsets = np.abs(heights - centre[point])
    # Quadrature may miss a pole inside the support. One at an end shows in the far tails.
    inner = parts.ends.tail[:, piece] > TINY
    sure = np.bincount(point, (np.isinf(heights) & inner).any(axis=0), count) == 0
    sure &= ~_too_narrow(parts, point, piece, row)

    def powers(point: Array, row: Array, z: Array) -> list[Array]:
        found = [parts.curve_values(row, z) - centre[point]]
        for _ in range(1, order):
            found.append(found[-1] * found[0])
        return found

    atoms = [masses[flat] * (heights[0] - centre[point])[flat] ** k for k in range(1, order + 1)]
    first = np.array([np.bincount(point[flat], atom, count) for atom in atoms], dtype=float)
    at = np.flatnonzero(parts.sloped[piece] & sure[point])
    left, right = (take(parts.ends, (side, piece[at])) for side in (0, 1))
    panels = _panels(parts, left, right, point[at], row, np.ones(len(at), dtype=bool))
    raw = np.vstack([total, integrate(parts.bases, panels, powers, first, parts.tolerance)]) / total
    terms = (special.comb(order, j) * raw[j] * (-raw[1]) ** (order - j) for j in range(order + 1))
    value = centre + raw[1] if order == 1 else sum(terms)
    if order > 1:
        sure &= raw[1] ** 2 <= MAX_OFFSET**2 * (raw[2] - raw[1] ** 2)
    size = np.abs(raw[min(order, 2)]) ** (1 / min(order, 2)) + np.abs(centre) * (order == 1)
    # h has a rounding error of EPS·|centre|, which must be small beside the size of the result.
    sure &= (EPS * np.abs(centre) <= parts.tolerance * size) | (size == 0)
    reach = np.zeros(count)
    np.fmax.at(reach, point, np.where(np.isinf(offsets), 0, offsets).max(axis=0))
    size = np.where(size > 0, size, np.minimum(reach, 1))
    if parts.exact:
        sure &= parts.outside[row] < SMALL
    else:
        sure &= parts.outside[row] * reach**order <= EPS * size**order
    unbounded = np.bincount(point, np.isinf(offsets).any(axis=0), count) > 0
    unbounded |= parts.outside[row] > 0
    if len(at := np.flatnonzero(sure & unbounded)):
        sure[at] = _dies_away(parts, row[at], centre[at], order, size[at])
    return np.where(sure, value, np.nan)


def _panels(
    parts: Partitions, a: Points, b: Points, point: Array, row: Array, monotone: Array
) -> RowPanels:
    place, row = parts.frame.placement, row[point]
    return RowPanels.between(a, b, place.shift[row] / place.stretch[row], point, row, monotone)


def _centre(parts: Partitions, row: Array, point: Array, piece: Array) -> Array:
    """A typical value of h: the one in the middle of the heaviest piece."""
    masses, most = parts.masses[piece] * parts.known[piece], np.zeros(len(row))
    np.maximum.at(most, point, masses)
    heaviest, best = np.zeros(len(row), dtype=int), masses == most[point]
    heaviest[point[best]] = piece[best]
    ends = take(parts.ends, (slice(None), heaviest))
    lo, hi = np.sort(score_of(ends.tail, ends.upper), axis=0)
    step = np.minimum((hi - lo) / 2, 0.5 / np.maximum(np.maximum(lo, -hi), 1))
    z = parts.bases.at_scores(np.clip(0, lo + step, hi - step), row)
    level = parts.status[heaviest] == Status.FLAT
    return np.where(level, parts.heights[0, heaviest], parts.curve_values(row, z))


def _too_narrow(parts: Partitions, point: Array, piece: Array, row: Array) -> Array:
    """Mask of the rows whose pieces are too narrow, in normal scores, to integrate accurately."""
    tails = parts.ends.tail[:, piece].max(axis=0) * parts.sloped[piece]
    return np.asarray(LEAST_SCORE_WIDTH * np.bincount(point, tails, len(row)) > parts.total[row])


def _dies_away(parts: Partitions, row: Array, centre: Array, order: int, size: Array) -> Array:
    """Mask of the rows in whose far tails |h|ⁿ grows more slowly than the mass falls."""
    bases, settled = parts.bases, np.ones(len(row), dtype=bool)
    own, (lo, hi) = row[: 1 if bases.same else None, None], parts.frame.support[:, row, None]
    for upper in (False, True):
        z = bases.at_scores(SCORE_GRID[None, 2::-1] * (-1 if upper else 1), own)
        # Recompute the tails: z may fall short of its score, at the limit of floats or of scipy.
        tails = bases.tail(z.ravel(), np.repeat(own, 3), upper).reshape(z.shape)
        logs = np.log(np.maximum(tails + bases.floor, TINY))
        # Where h has no value, or is conditioned away, it adds nothing.
        offsets = np.abs(parts.curve_values(row[:, None], np.clip(z, lo, hi)) - centre[:, None])
        growth = order * np.log(np.fmax(offsets / size[:, None], 1))
        first, second = (np.diff(growth) / -np.diff(logs)).T
        settled &= growth[:, -1] + logs[:, -1] < np.log(REST * parts.tolerance * parts.total[row])
        settled &= ~(second > np.maximum(SLIGHT_POWER, np.minimum(RISING * first, MOST_POWER)))
    return settled


def log_with_noise(
    parts: Partitions, y: Array, row: Array, noise: Law, upper: bool | None
) -> Array:
    """The log density of Y plus a noise, or a log tail if `upper` is given; NaN if in doubt."""
    far = [noise.quantile(NOISE_TAIL, side) for side in (False, True)]
    marks = np.concatenate([*far, noise.hints.clusters[0], noise.singular, noise.support])
    marks = np.unique(marks[np.isfinite(marks)])
    step = max(INTEGRALS // (len(marks) * parts.count.max() // 16 + 1), 1)
    blocks = (slice(start, start + step) for start in range(0, len(y), step))
    value = np.concatenate([_with_noise(parts, y[i], row[i], noise, marks, upper) for i in blocks])
    accurate = (value * parts.tolerance >= 10 * parts.outside[row]) & (value > SMALL)
    return np.where(accurate, np.log(value if upper is None else np.minimum(value, 1)), np.nan)


def _with_noise(
    parts: Partitions, y: Array, row: Array, noise: Law, marks: Array, upper: bool | None
) -> Array:
    def kernel(point: Array, values: Array) -> Array:
        error = (y[point] - values).ravel()
        found = noise.pdf(error) if upper is None else noise.tail(error, 0.0, upper)
        return found.reshape(values.shape)

    point, piece = parts.pairs(row)
    flat, sloped = parts.status[piece] == Status.FLAT, parts.sloped[piece]
    atoms = parts.masses[piece[flat]] * kernel(point[flat], parts.low[piece[flat]])
    first = np.bincount(point[flat], atoms, len(y)).astype(float)
    narrow = _too_narrow(parts, point, piece, row)
    # Split each piece where y − g(z) crosses one of `marks`, the breakpoints of the noise's law.
    roots = PieceCrossings(parts, (y[:, None] - marks).ravel(), np.repeat(row, len(marks))).roots
    point, piece = point[sloped], piece[sloped]
    z = np.concatenate([*parts.z[:, piece], roots.z])
    error = np.concatenate([*(y[point] - parts.y[:, piece]), marks[roots.point % len(marks)]])
    point = np.concatenate([point, point, roots.point // len(marks)])
    piece = np.concatenate([piece, piece, roots.piece])
    order = np.lexsort((z, point * len(parts.row) + piece))
    z, error, point, piece = z[order], error[order], point[order], piece[order]
    ends = parts.bases.points(z, row[point])
    at = np.flatnonzero((np.diff(point) == 0) & (np.diff(piece) == 0))
    middle = error[at] / 2 + error[at + 1] / 2
    monotone = (middle <= marks[0]) | (middle >= marks[-1]) | (upper is not None)
    panels = _panels(parts, take(ends, at), take(ends, at + 1), point[at], row, monotone)

    def integrand(point: Array, row: Array, z: Array) -> list[Array]:
        return [kernel(point, parts.values(row, z))]

    (value,) = integrate(parts.bases, panels, integrand, first[None], parts.tolerance)
    # Reject a density if the noise's bulk maps to too narrow a range of scores to be accurate.
    widths = np.bincount(panels.owner, (panels.hi - panels.lo) * ~panels.monotone, len(y))
    if upper is None:
        narrow |= (widths < LEAST_SCORE_WIDTH) & (np.bincount(point[at], ~monotone, len(y)) > 0)
    return np.where(narrow, np.nan, value / parts.total[row])
