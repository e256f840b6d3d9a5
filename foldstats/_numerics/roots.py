"""Many bracketed roots at once.

scipy's `elementwise.find_root` costs 2 ms a call and takes no derivatives. Inversion is the inner
loop of the whole package and has both derivatives at hand, so it has a solver of its own.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Array, quietly, ulp
from .work import spend

# Given points and their indices: an increasing residual and its first two derivatives.
Residual = Callable[[Array, Array], tuple[Array, Array, Array]]

# A relative step this small ends the search unverified, leaving an error of about its square.
LAST_STEP_RTOL = 1e-8
# Steps before bisection is forced: at a fractional power's zero, convergence is only linear.
STEPS_BEFORE_BISECTION = 16
# After those, at least every other step bisects, and 64 bisections exhaust the floats.
MAX_ROOT_STEPS = STEPS_BEFORE_BISECTION + 140
# In so many first steps, a power law is tried before bisection. It may go to this share of the
# distance from an end.
POWER_LAW_STEPS, BESIDE_THE_END = 10, 1e-4
# The overhead of one step, in values of a density.
STEP_WORK = 1500

_MAGNITUDE = np.int64(2**63 - 1)


def _ordinal(bits: Array) -> Array:
    """Map floats' bit patterns to integers that sort as the floats do. It is its own inverse."""
    flipped: Array = bits ^ ((bits >> 63) & _MAGNITUDE)
    return flipped


def middle_float(lo: Array, hi: Array) -> Array:
    """The float with as many floats between it and `lo` as between it and `hi`."""
    a, b = _ordinal(lo.view(np.int64)), _ordinal(hi.view(np.int64))
    return _ordinal((a >> 1) + (b >> 1) + (a & b & 1)).view(float)


@quietly
def solve(
    residual: Residual,
    lo: Array,
    hi: Array,
    start: Array,
    rtol: float = LAST_STEP_RTOL,
    last_residual: float = np.inf,
) -> tuple[Array, Array, Array, Array]:
    """Find where each residual crosses zero between `lo` and `hi`.

    Steps go to the root of the local parabola, which converges even beside a fold. A step that
    leaves the bracket or fails to shrink gives way to a power law, which suits a pole, and then to
    bisection. That alternates between the midpoint and `middle_float`, so a root at 1e-200 is found
    as surely as one at 1. A short step is the last only if its residual is at most `last_residual`.

    Returns
    -------
    x, dx, slope, curvature
        The root is ``x + dx``, which is finer than one float. The derivatives are those at x.
    """
    out = np.empty((4, len(start)))
    index = np.arange(len(start))
    x, first, last = start, lo, hi
    previous = np.full(len(x), np.inf)
    for turn in range(MAX_ROOT_STEPS):
        if not len(x):
            break
        spend(STEP_WORK + len(x))
        value, slope, curvature = residual(x, index)
        lo, hi = np.where(value < 0, x, lo), np.where(value > 0, x, hi)
        newton = -value / slope
        curving = newton * curvature / slope
        step = newton / (0.5 + np.sqrt(0.25 + 0.5 * curving))
        step = np.where(np.abs(curving) < np.inf, np.where(curving > -0.5, step, newton), newton)
        size, spacing = np.abs(step), ulp(x)
        stalled = ~(size < 0.5 * previous)
        room = np.minimum(np.abs(x), np.minimum(x - first, last - x))
        # Once steps stop shrinking, loosen the tolerance: a tiny step is then rounding error.
        room = np.where(stalled, 0.1 * np.minimum(last - first, 1e4 * np.abs(x)), room)
        is_near = ~(np.abs(curving) > 10 * rtol) & ~(np.abs(value) > last_residual)
        settled = (size <= rtol * room) & is_near | (size <= spacing)
        settled &= np.abs(slope) < np.inf
        done = settled | (value == 0) | (hi - lo <= spacing + 5e-324) | (turn == MAX_ROOT_STEPS - 1)
        ahead = x + step
        if done.any():
            where = index[done]
            out[0, where], out[1, where] = x[done], np.where(settled, step, 0.0)[done]
            out[2, where], out[3, where] = slope[done], curvature[done]
            go = np.flatnonzero(~done)
            index, lo, hi, first, last = index[go], lo[go], hi[go], first[go], last[go]
            ahead, size, stalled = ahead[go], size[go], stalled[go]
        stalled |= turn >= STEPS_BEFORE_BISECTION and turn % 2 == 1
        astray = np.flatnonzero(stalled | ~((ahead > lo) & (ahead < hi)))
        if len(astray):
            a, b = lo[astray], hi[astray]
            guess = middle_float(a, b) if turn > 3 and turn % 4 else 0.5 * a + 0.5 * b
            if turn < POWER_LAW_STEPS:
                at = np.flatnonzero(~done)[astray]
                better = _by_power_law(x[at], newton[at], curving[at], first[astray], last[astray])
                guess = np.where((better > a) & (better < b), better, guess)
            ahead[astray] = guess
        x, previous = ahead, size
    return out[0], out[1], out[2], out[3]


def _by_power_law(x: Array, newton: Array, curving: Array, first: Array, last: Array) -> Array:
    """The root of a constant plus a power or a logarithm of the distance to an end.

    That is the end which Newton's step passes, or else the nearer one. It is NaN without curvature.
    """
    stays = (x + newton > first) & (x + newton < last)
    end = np.where(np.where(stays, x - first < last - x, newton < 0), first, last)
    share = newton / (x - end)
    power = np.where(curving != 0, 1 + curving / share, np.nan)
    growth = np.where(np.abs(power * share) < 1e-8, share, np.log1p(power * share) / power)
    # If that law has no root, the true one is likely to lie just beside the end.
    growth[(power > 0) & (power * share <= -1)] = np.log(BESIDE_THE_END)
    inside = np.nextafter(first, x), np.nextafter(last, x)
    return np.asarray(np.clip(end + (x - end) * np.exp(growth), *inside))
