"""From scipy's discrete and empirical distributions to laws."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import stats

from ... import _scipy
from ..._errors import FoldError
from ..._maps.chain import Chain
from ..._maps.formula.map import IDENTITY
from ..._numerics import budget
from ..._numerics.arrays import Array
from ..densities.integrated import TOTAL_ATOL
from ..discrete.counts import Counts
from ..discrete.lattice import LatticeLaw
from ..discrete.listed import ListedLaw
from ..error_model import overall
from ..integrals.partition import MAX_DROPPED
from ..interface import Law, Random, as_generator
from ..wrappers.forwarding import InexactLaw

# Distances from an end, or from zero, at which the mode is first sought.
MODE_DISTANCES = np.unique(np.round(np.append(0, np.geomspace(1, 1e15, 120))))
# Counts beyond this are not left to NumPy.
HUGE_COUNT = 2.0**62
# scipy's formula for a pmf cancels if its counts are large. Scatter above this is reported.
MAX_SCATTER = budget.WARNING * 1e-11
# The counts whose generating functions have a closed form: from their shapes, `Hints.panjer`.
PANJER_COUNTS: dict[type, Callable[..., tuple[float, float]]] = {
    type(stats.poisson): lambda mu: (mu, np.inf),
    type(stats.binom): lambda n, p: (n * p, n),
    type(stats.nbinom): lambda n, p: (n * (1 - p) / p, -n),
}


def discrete_law(dist: Any, shapes: tuple[float, ...], name: str) -> Law | None:
    """The law at loc 0, or None if scipy refuses the shapes. `name` is for messages."""
    if hasattr(dist, "xk"):
        return ListedLaw(np.asarray(dist.xk, dtype=float), np.log(dist.pk))
    lo, hi = dist.support(*shapes)
    if np.size(lo) != 1:
        raise FoldError("The base has array parameters. Give one distribution at a time.")
    if np.isnan(lo):
        return None

    def logpmf(k: Array) -> Array:
        return np.asarray(np.fmax(dist.logpmf(k, *shapes), -np.inf))

    def own_draws(size: int, random: Random) -> Array:
        if isinstance(dist, stats.rv_discrete):
            return _scipy.classic_draws(dist, shapes, size, random)
        return newer_draws(dist, size, random)

    def draw(size: int, random: Random) -> Array:
        return count_draws(law, own_draws, size, random)

    # Only scipy's own classes are sure to have a formula for the mean.
    mean = dist.mean(*shapes) if type(dist).__module__.startswith("scipy.") else np.nan
    centre = _mode(logpmf, float(lo), float(hi), float(mean))
    law = LatticeLaw(Counts(logpmf, float(lo), float(hi), centre, draw), Chain([IDENTITY]))
    if panjer := PANJER_COUNTS.get(type(dist)):
        law.hints.panjer = panjer(*shapes)
    is_large = centre - lo > 1e5 and hi - centre > 8
    if is_large and law.log_total > -np.inf and len(law.hints.marks) > 1e4:
        scatter = np.abs(np.diff(logpmf(centre + np.arange(9)), 6)).max() / 30
        if MAX_SCATTER < scatter < 1:
            cause = (
                f"scipy's pmf of {name} has that relative error. For counts so large, consider a "
                "normal base."
            )
            return InexactLaw(law, overall(scatter, cause))
    if not abs(law.log_total) <= TOTAL_ATOL:
        raise FoldError(
            f"The pmf of {name} sums to {np.exp(law.log_total):.8g}, not to 1. Normalise `_pmf`; "
            "or, if its mass lies in distant clusters, list it with rv_discrete(values=...)."
        )
    return law


def newer_draws(dist: Any, size: int, random: Random) -> Array:
    """Draws from one of scipy's newer distributions, which take only a `Generator`."""
    return np.asarray(dist.sample(size, rng=as_generator(random)))


def count_draws(law: Law, own: Callable[[int, Random], Array], size: int, random: Random) -> Array:
    """Draws of counts by scipy's `own` way; but by quantiles where its 64-bit integers fail."""
    far = [law.tail(np.array([sign * HUGE_COUNT]), 0.0, sign > 0)[0] for sign in (-1, 1)]
    if sum(far) <= MAX_DROPPED:
        return own(size, random)
    y, u = np.full(size, np.nan), np.maximum(random.random(size), 2.0**-54)
    todo = np.flatnonzero((u > far[0]) & (1 - u > far[1]))
    # NumPy refuses some parameters that would give such counts.
    with suppress(ValueError):
        while len(todo) and sum(far) < 0.5:
            y[todo] = k = own(len(todo), random)
            y[todo := todo[(np.abs(k) > HUGE_COUNT) | (k < law.support[0])]] = np.nan
    rest = np.isnan(y)
    y[rest] = law.quantile(u[rest], False)
    return y


def _mode(logpmf: Callable[[Array], Array], lo: float, hi: float, mean: float) -> float:
    origin = np.clip(0, lo, hi)
    k = np.concatenate([origin - MODE_DISTANCES, origin + MODE_DISTANCES, np.round([mean])])
    k = np.unique(np.clip(k[np.isfinite(k)], lo, hi))
    while True:
        best = int(np.argmax(logpmf(k)))
        left, right = k[max(best - 1, 0)], k[min(best + 1, len(k) - 1)]
        if right - left <= max(64, 1e-12 * abs(right)):
            return float(k[best])
        k = np.union1d(np.round(np.linspace(left, right, 65)), k[best])


def empirical_law(result: Any) -> ListedLaw:
    """The law of the result of `scipy.stats.ecdf`."""
    values, cdf = result.cdf.quantiles, result.cdf.probabilities
    if not (len(values) and np.isfinite(values).all()):
        raise FoldError("The empirical distribution must be of finite numbers, and at least one.")
    if cdf[-1] < 1 - 1e-12:
        raise FoldError(
            f"The empirical cdf stops at {cdf[-1]:.4g}, since its last datum is censored. Fit a "
            "family to the censored data, or say where the rest lies with foldstats.mixture."
        )
    masses = np.diff(cdf, prepend=0)
    # Differences of the cdf lose digits. If they are multiples of the least, use integer counts.
    counts = masses / masses[masses > 0].min()
    whole = np.abs(counts - np.round(counts)).max() < 1e-6
    return ListedLaw(np.asarray(values, dtype=float), np.log(np.round(counts) if whole else masses))
