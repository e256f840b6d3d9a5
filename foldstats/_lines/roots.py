"""Roots on many lines at once: by the formula, and beside the end of a piece by its curvature."""

from collections.abc import Callable

import numpy as np

from .._folding.ends import DOUBLE_WEIGHTS
from .._numerics.arrays import HUGE, Array, ulp
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .programs import Formula
from .segments import Segments

# Bisection on values alone, which are cheap, brackets a root to this width in `Segments.compress`.
BRACKET = 0.05
# g is nearly quadratic up to a root if the change of g″ makes at most this share of the slope.
NEARLY_QUADRATIC = 0.01
# Newton steps from the parabola's root: enough to reach the last digit if g is nearly quadratic.
NEWTON_STEPS = 4

_NODES = np.concatenate([[0.0], GAUSS_NODES, [1.0]])[:, None]


def bracket(
    residual: Callable[[Array], Array], ends: Array, misses: Array, segments: Segments, on: Array
) -> tuple[Array, Array, Array]:
    """Narrower ends about the zeros of increasing residuals, and guesses at the zeros.

    Parameters
    ----------
    ends, misses : shape (2, n)
        Intervals in the segments `on`, and the residuals at their ends.
    """
    (lo, hi), (below, above) = np.clip(ends, -HUGE, HUGE), misses
    centre, spread = segments.centre[on], segments.spread[on]
    t, last = segments.compress(ends, on)
    step = last - t
    for _ in range(int(np.log2(step.max(initial=16 * BRACKET) / BRACKET))):
        step = step / 2
        x = np.minimum(np.maximum(centre + spread * np.sinh(t + step), lo), hi)
        miss = residual(x)
        # A NaN (overflow, 0/0) occurs only in the tails, so the root lies toward the centre.
        short = (miss < 0) | np.isnan(miss) & (x < centre)
        t = t + step * short
        lo, below = np.where(short, x, lo), np.where(short, miss, below)
        hi, above = np.where(short, hi, x), np.where(short, above, miss)
    return lo, hi, secant(lo, hi, below, above)


def secant(lo: Array, hi: Array, below: Array, above: Array) -> Array:
    """The zero of the chord between two residuals, or else the middle."""
    guess = lo + (hi - lo) * (below / (below - above))
    guess = np.where((guess > lo) & (guess < hi), guess, 0.5 * lo + 0.5 * hi)
    return np.where(above == 0, hi, guess)


def beside_end(
    formula: Formula,
    segment: Array,
    end: Array,
    x_error: Array,
    stationary: Array,
    rise: Array,
    side: Array,
) -> tuple[Array, Array, Array]:
    """How far to one `side` of an end g has changed by `rise`; |g′| there; their relative error.

    There g(x) − y cancels and x runs out of digits. The double integral of g″ does neither.
    """
    up, rise = np.sign(rise), np.abs(rise)
    _, first, second, _, error = formula.run(formula.programs.jet_and_errors, end, segment)
    error = np.where(stationary, 0.0, error + np.abs(second) * x_error)
    first, second = np.where(stationary, 0.0, first * side * up), second * up
    # The root of the local parabola, in the form that does not cancel.
    d = 2 * rise / (first + np.sqrt(first**2 + 2 * second * rise))
    for _ in range(NEWTON_STEPS):
        curvatures = formula.run(formula.programs.second, end + side * d * _NODES, segment)[0] * up
        slope = first + d * (GAUSS_WEIGHTS @ curvatures[1:-1])
        step = (rise - d * (first + d * (DOUBLE_WEIGHTS @ curvatures[1:-1]))) / slope
        d, slope = d + step, slope + curvatures[-1] * step
    (curvature_error,) = formula.run(formula.programs.second_error, end + side * d, segment)
    change = np.ptp(curvatures, axis=0)
    error += d * curvature_error + change * (x_error + ulp(end))
    trusted = (change * d <= NEARLY_QUADRATIC * slope) & (d > 0)
    return d, slope, np.where(trusted, error / slope + (step / d) ** 2, np.inf)
