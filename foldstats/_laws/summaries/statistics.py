"""The summaries that people report, for any law."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize

from ..._numerics.arrays import EPS, Array, ulp
from ..._numerics.chebyshev import chebyshev_grid
from ..answers import Answers
from ..integrals import moments
from ..interface import Law

# Quantiles at which a density is scanned, and how many of the best places are refined.
SCANNED_QUANTILES, REFINED_CANDIDATES = 200, 4
# A maximum is located by a polynomial on this grid, whose interval narrows sixfold in each round.
PEAK_GRID, MAX_PEAK_ROUNDS = chebyshev_grid(12), 30
# The most edges that are tried as the ends of a shortest interval.
MAX_EDGES = 2_000_000


def mode(answers: Answers) -> float:
    """The heaviest point mass if there is one, else the highest peak of the density."""
    y = _mode(answers.law)
    answers.logprob(np.array([y]))  # warns if the height there is in doubt
    return y


def _mode(law: Law) -> float:
    values, masses = law.atoms
    if len(values):
        return float(values[np.argmax(masses >= (1 - 1e-12) * masses.max())])
    y = law.quantile((np.arange(SCANNED_QUANTILES) + 0.5) / SCANNED_QUANTILES, False)
    edges = law.hints.edges
    gaps = (edges[:-1] / 2 + edges[1:] / 2)[law.hints.gaps]
    y = np.unique(np.concatenate([y, law.hints.marks, edges, gaps, law.hints.clusters[0]]))
    height = np.fmax(law.logpdf(y), -np.inf)
    if len(peaks := y[height == np.inf]):
        # Rank infinite peaks by the density at a tiny distance from each.
        near = np.full(len(peaks), 1e-20 * np.ptp(law.quartiles))
        heights = np.maximum(law.logpdf(peaks, near), law.logpdf(peaks, -near))
        return float(peaks[np.argmax(heights)])
    top = np.flatnonzero(height >= height.max() - 100 * EPS)
    # Of several equal plateaus, the first is taken.
    top = top[top - top[0] == np.arange(len(top))]
    if len(top) > 2:
        return float(y[top[0]] / 2 + y[top[-1]] / 2)  # the middle of a plateau
    padded = np.pad(height, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((height >= padded[:-2]) & (height >= padded[2:]))
    candidates = [y[top[0]]]
    for i in maxima[np.argsort(-height[maxima])][:REFINED_CANDIDATES]:
        lo, hi = y[max(i - 1, 0)], y[min(i + 1, len(y) - 1)]
        sides = [(lo, y[i]), (y[i], hi)] if y[i] in law.hints.edges else [(lo, hi)]
        candidates += [_local_maximum(law, *side) for side in sides if side[0] < side[1]]
    heights = law.logpdf(np.array(candidates))
    # In a near tie, a refined maximum beats the best scanned point, unless that is an `edges` hint.
    heights[0] += 10 * law.accuracy * (1 if candidates[0] in law.hints.edges else -1)
    return float(candidates[np.argmax(heights)])


def _local_maximum(law: Law, lo: float, hi: float) -> float:
    """The mode between `lo` and `hi`. Comparing values would locate a smooth one to only 1e-8."""
    for _ in range(MAX_PEAK_ROUNDS):
        y = lo + (hi - lo) * PEAK_GRID.shares
        height = law.logpdf(y)
        series = PEAK_GRID.to_coefficients @ (height - height.max())
        if np.abs(series[-2:]).sum() < 10 * law.accuracy:
            roots = chebyshev.chebroots(chebyshev.chebder(series))
            u = np.append(roots.real[(roots.imag == 0) & (np.abs(roots.real) < 1)], [-1, 1])
            return float(lo + (hi - lo) * (u[np.argmax(chebyshev.chebval(u, series))] + 1) / 2)
        best = int(np.nanargmax(height))
        lo, hi = y[max(best - 1, 0)], y[min(best + 1, len(y) - 1)]
        if hi - lo <= 4 * ulp(y[best]):
            break
    return float(y[best])


def shortest_interval(answers: Answers, confidence: float) -> tuple[float, float]:
    """The shortest closed interval with at least this probability."""
    law = answers.law
    if confidence == 0:
        return (y := _mode(law)), y
    if not 0 < confidence < 1:
        return law.support if confidence == 1 else (np.nan, np.nan)
    rest = 1 - confidence

    def ends_at(below: Array) -> Array:
        above = np.maximum(rest - below, 0)
        return np.array([law.quantile(below, False), law.quantile(above, True)])

    def imbalance(p: float) -> float:
        at_lo, at_hi = law.logpdf(ends_at(np.array([p]))[:, 0])
        return float(np.nan_to_num(np.arctan(at_lo - at_hi)))

    below = rest * np.sin(np.linspace(0, np.pi / 2, SCANNED_QUANTILES)) ** 2
    candidates = [scanned := ends_at(below), *_from_edges(law, rest)]
    # Between edges, the width is least where the density is the same at both ends.
    slope = np.subtract(*law.logpdf(scanned.ravel()).reshape(2, -1))
    turns = np.flatnonzero((slope[:-1] < 0) & (slope[1:] >= 0))
    for i in turns[np.argsort(np.diff(scanned, axis=0)[0, turns])][:REFINED_CANDIDATES]:
        root = optimize.brentq(
            imbalance, below[i], below[i + 1], xtol=1e-300, rtol=1e-13, disp=False
        )
        candidates.insert(0, ends_at(np.array([root])))
    lo, hi = np.concatenate(candidates, axis=1)
    width = np.nan_to_num(hi - lo, nan=np.inf, posinf=np.inf)
    best = np.argmax(width <= width.min() * (1 + 10 * law.accuracy))
    return float(lo[best]), float(hi[best])


def _from_edges(law: Law, rest: float) -> list[Array]:
    """The shortest intervals that start, and that stop, at an edge. Each leaves out `rest`."""
    edges = law.hints.edges[:: len(law.hints.edges) // MAX_EDGES + 1]
    left = rest - (law.cdf(edges) - law.jumps.at(edges))
    right = rest - law.sf(edges)
    starts, stops = left > -4 * EPS, right > -4 * EPS
    upper = law.quantile(np.maximum(left[starts], 0) + 2 * EPS * (left[starts] > 0), True)
    # Where the cdf is level, the interval begins at the far end of the gap.
    below = np.maximum(right[stops], 0) * (1 + 64 * EPS) + 8 * EPS * (right[stops] > 0)
    lower = law.quantile(below, False)
    return [
        np.array([edges[starts], np.maximum(upper, edges[starts])]),
        np.array([np.minimum(lower, edges[stops]), edges[stops]]),
    ]


def tail_mean(answers: Answers, q: float, upper: bool) -> float:
    """The mean of the quantile function over (q, 1) if `upper`, else over (0, q)."""
    share, law = 1 - q if upper else q, answers.law
    if share == 1:
        return answers.central_moment(1)
    if not 0 < share < 1:
        return law.support[upper] if share == 0 else np.nan
    edge = float(answers.quantile(np.array([q]), False)[0])
    if np.isinf(edge):
        return edge
    within = (edge, np.inf) if upper else (-np.inf, edge)
    # Average Y − edge, so that a point mass at the quantile adds 0 and need not be split.
    excess = moments.power(law, 1, edge, within)
    found = excess._replace(
        value=edge + excess.value / share,
        size=abs(edge) + excess.size / share,
        error=excess.error / share,
        without_poles=edge + excess.without_poles / share,
    )
    return answers.expectation(found, "mean of the tail")
