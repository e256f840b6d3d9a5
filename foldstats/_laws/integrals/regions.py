"""Where a law has its mass: its quartiles, the region that a map folds, and cuts for quadrature."""

from collections.abc import Callable

import numpy as np

from ..._errors import ParameterError
from ..._folding.curve import Region
from ..._folding.pieces import Pieces
from ..._numerics.arrays import EPS, HUGE, SMALL, TINY, Array, quietly, ranges
from ..._numerics.roots import middle_float, solve
from ..interface import NO_POINTS, Atoms, Law
from ..intervals import endpoints

# Half-widths of brackets, tried in turn, since some of scipy's cdfs are slow or wrong far out.
QUARTILE_BRACKETS = 10.0, 1e3, 1e6, 1e12, HUGE
# The mass by which a quartile may be off.
QUARTILE_MASS = 1e-3
# Places about a hump, in its widths, at which quartiles are first sought; and the most in all.
ACROSS_QUARTILES, MAX_GUESSES = np.c_[[-8, -3, -1.5, -0.7, 0, 0.7, 1.5, 3, 8]], 24
# With more guesses than this, interpolation between them may well do.
MANY_GUESSES = 100
NO_JUMPS = Atoms()
# Distances from the median in spreads: even in the bulk, then in ever greater ratios out to 1e300.
DISTANCES = np.sinh(np.append(np.arange(1, 16) / 4, np.geomspace(4, 690, 46)))
# Indices that split DISTANCES into batches, so that a light tail is never evaluated far out.
TAIL_BATCH_STARTS = [16, 24, 40]
# A far quantile's bracket is cut in eight at most this often.
MAX_BRACKET_CUTS = 12
# A cell of a region is halved while it has more probability than MAX_CELL_MASS.
MAX_CELL_MASS, MAX_CELL_HALVINGS = 0.15, 12
# A cell with this much probability may hold it at a tiny scale, so is also cut at `middle_float`.
NEARLY_A_QUARTILE = 0.24
# The most singular values, such as a histogram's edges, that become nodes of a region.
MAX_SINGULAR_NODES = 1000
# Greatest width of a first cell of quadrature: relative to its distance from the bulk or from a
# singularity, and relative to the width of a hump of the density in it.
MAX_RATIO, MAX_HUMP_RATIO = 1e3, 30
# Cuts about the centre of a hump, in its widths. A normal hump has no mass outside them.
ACROSS_A_HUMP = np.array([[-10.0], [0.0], [10.0]])


def find_quartiles(
    cdf: Callable[[Array], Array],
    pdf: Callable[[Array], Array],
    support: tuple[float, float],
    guesses: Array = NO_POINTS,
) -> Array:
    """The three quartiles, to a thousandth of the mass. Increasing `guesses` may bracket them."""

    def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
        miss = cdf(x) - (i + 1) / 4
        return np.where(np.abs(miss) < QUARTILE_MASS, 0.0, miss), pdf(x), 0 * x

    if len(guesses) and (passed := cdf(guesses))[0] < 0.25 and passed[-1] > 0.75:
        levels = np.array([0.25, 0.5, 0.75])
        lo, hi = guesses[np.searchsorted(passed, levels) - np.c_[[1, 0]]]
        start = np.interp(levels, passed, guesses)
        is_near = len(guesses) > MANY_GUESSES and np.abs(cdf(start) - levels).max() < QUARTILE_MASS
        return np.asarray(start) if is_near else solve(residual, lo, hi, start)[0]
    for reach in QUARTILE_BRACKETS:
        ends = np.clip(np.clip(0.0, *support) + np.array([-reach, reach]), *support)
        inner = ends != support
        if not inner.any() or (np.array([-1, 1])[inner] * (cdf(ends[inner]) - 0.5) > 0.25).all():
            break
    lo, hi = (np.full(3, end) for end in ends)
    return solve(residual, lo, hi, np.clip(0.0, lo, hi))[0]


def guesses_around(centres: Array, widths: Array, jumps: Atoms = NO_JUMPS) -> Array:
    """Values for `find_quartiles`: across some humps, and on both sides of the large jumps."""
    x = np.unique(centres + widths * ACROSS_QUARTILES)
    x = np.append(x[:: len(x) // MAX_GUESSES + 1], x[-1:])
    large = jumps.values[jumps.masses > QUARTILE_MASS]
    return np.unique(np.concatenate([x[np.isfinite(x)], large, np.nextafter(large, -np.inf)]))


@quietly
def region_of(law: Law, negligible: float, *, far: bool = False) -> Region:
    """Nodes across the mass. An infinite tail is followed until it holds at most `negligible`."""
    if np.isnan(law.quartiles).any():
        raise ParameterError(
            "The base's quartiles are NaN, as scipy's can be at extreme parameters. Check them."
        )
    singular = law.singular[:: len(law.singular) // MAX_SINGULAR_NODES + 1]
    outward = [_tail(law, upper, negligible) for upper in (False, True)]
    nodes = np.unique(np.concatenate([law.quartiles, singular, *outward]))
    # Below a finite end the cdf suffices. Else each node gets its smaller tail.
    median = law.quartiles[1]
    switch = median if np.isinf(law.support[1]) else np.inf
    tails = _tails_beyond(law, nodes, switch)
    for turn in range(MAX_CELL_HALVINGS + 1):
        upper = nodes > switch
        mass = np.abs(np.where(upper[:-1] == upper[1:], tails[:-1], 1 - tails[:-1]) - tails[1:])
        # EPS stands for the mass that rounds away near 1.
        mass += EPS * ((nodes[1:] > median) & ~upper[1:])
        heavy = np.flatnonzero(mass > MAX_CELL_MASS)
        if not len(heavy) or turn == MAX_CELL_HALVINGS:
            break
        lo, hi = nodes[heavy], nodes[heavy + 1]
        lopsided = middle_float(lo, hi)[mass[heavy] > NEARLY_A_QUARTILE]
        new = np.append(0.5 * lo + 0.5 * hi, lopsided)
        nodes, first = np.unique(np.append(nodes, new), return_index=True)
        tails = np.append(tails, _tails_beyond(law, new, switch))[first]
    return Region(nodes, mass, law.support if far else (nodes[0], nodes[-1]), negligible, far)


def far_quantiles(law: Law, logs: Array, upper: bool) -> Array:
    """Roughly, the values beyond which an endless tail has these log probabilities, or ±inf."""
    x, wanted = _tail(law, upper, float(np.exp(logs.min()))), np.sqrt(-logs)
    for _ in range(MAX_BRACKET_CUTS):
        depth = np.sqrt(-np.maximum(law.log_tail(x, 0.0, upper), 4 * logs.min()))
        after = np.clip(np.searchsorted(depth, wanted), 1, len(x) - 1)
        found = np.interp(wanted, depth, x, right=np.inf if upper else -np.inf)
        # Past a narrow hump, the tail may fall all the way between two points.
        if not (depth[after] - depth[after - 1] > wanted / 4).any():
            break
        x = np.unique(np.linspace(x[after - 1], x[after], 9))[:: 1 if upper else -1]
    return np.asarray(found)


def cuts_for_quadrature(law: Law, pieces: Pieces, nodes: Array) -> Array:
    """Increasing places at which to cut pieces, so that quadrature sees where the law has mass."""
    centre = law.quartiles[1]
    reach = np.abs(pieces.x[np.isfinite(pieces.x)] - centre).max(initial=1.0)
    steps = np.ptp(law.quartiles) * MAX_RATIO ** np.arange(1, 200)
    steps = steps[steps < reach]
    cuts = np.unique(np.concatenate([nodes[::3], centre - steps, centre + steps]))
    centres, widths = law.hints.clusters
    if len(centres) > 1:
        cells = np.diff(cuts, prepend=-np.inf, append=np.inf)[np.searchsorted(cuts, centres)]
        narrow = MAX_HUMP_RATIO * widths < cells
        # Humps that overlap share their cuts.
        step = 2 ** np.floor(np.log2(widths[narrow] * 4))
        around = centres[narrow] + widths[narrow] * ACROSS_A_HUMP
        cuts = np.union1d(cuts, np.round(around / step) * step)
    if (features := law.hints.features) is not None:
        # A singular value that a narrow law has smoothed is still steep from some way off.
        place, width = features.place, features.width
        steep = (features.order > 0) & (width > 0) & (MAX_RATIO * width < np.ptp(law.quartiles))
        distance = width[steep] * ACROSS_A_HUMP[-1] * MAX_RATIO ** np.arange(6)[:, None]
        distance[distance > np.ptp(law.quartiles)] = 0.0
        cuts = np.union1d(cuts, place[steep] + np.array([-distance, distance]))
    # Drop cuts very near 0: a singularity at 0 needs decades of floats to measure its exponent.
    return np.asarray(cuts[(np.abs(cuts) > SMALL) | (cuts == 0)])


def graded_cuts(ends: Array, singular: Array) -> Array:
    """Cuts in geometric progression, for intervals that end very near to a singular place."""
    places, cuts = np.concatenate([[-np.inf], singular, [np.inf]]), []
    below = places[np.searchsorted(singular, ends[:, 0], "right")]
    above = places[np.searchsorted(singular, ends[:, 1], "left") + 1]
    for origin, offset in ((below, ends[:, 0] - below), (above, ends[:, 1] - above)):
        decades = np.log(ends[:, 1] - ends[:, 0]) - np.log(np.abs(offset))
        count = np.where(np.isfinite(decades), np.maximum(decades / np.log(MAX_RATIO), 0), 0)
        row, power = ranges(np.ones(len(ends), dtype=int), count.astype(int))
        distance = np.exp(np.log(np.abs(offset[row])) + power * np.log(MAX_RATIO))
        cuts.append(origin[row] + np.copysign(distance, offset[row]))
    return np.union1d(*cuts)


def _tail(law: Law, upper: bool, negligible: float) -> Array:
    """Nodes from the median outward, to the end of the support or of the mass."""
    first, median, third = law.quartiles
    spread = max((third - first) / 2, 64 * EPS * abs(median), TINY)
    side, end = 1 if upper else -1, law.support[upper]
    x = median + side * spread * DISTANCES
    x = x[(side * (end - x) > 1e-3 * spread) & (np.abs(x) < HUGE)]
    if np.isfinite(end):
        return np.append(x, end)
    for batch in np.split(np.arange(len(x)), TAIL_BATCH_STARTS):
        thin = batch[~(law.tail(x[batch], 0.0, upper) > negligible)]
        if len(thin):
            return np.array(x[: thin[0] + 1])
    return np.array(x)


def _tails_beyond(law: Law, x: Array, switch: float) -> Array:
    """The cdf up to `switch`, and the sf above it."""
    return endpoints(law, x).tail if switch < np.inf else law.cdf(x)
