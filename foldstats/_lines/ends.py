"""The one-sided values of a formula at the ends of its segments.

A float only stands for the place of a break: there x² − 2 is not zero, so its root is 1e-8 or NaN,
and its reciprocal is finite. Each guard that vanishes at an end is therefore pinned to a zero of
the right sign, and the arithmetic of infinities does the rest.
"""

import numpy as np

from .._expression.graph import Node, held, substitute, walk, where
from .._expression.operations import Break
from .._expression.program import operation_of
from .._numerics.arrays import HUGE, TINY, Array, ulp
from .programs import Formula
from .segments import EVERY, Segments

# A guard counts as zero if its size is at most this many times its error.
PIN_ERRORS = 4
# Distance inside an end, relative to the scale of x, at which a vanishing guard's sign is read.
GUARD_INSET = 1e-6
# A value that overflows is taken as infinite if it is proved to be at least this.
OVERFLOWED = 1e200
# A value whose error overflows is kept if its enclosure is this narrow, relative to it.
NARROW_RTOL = 1e-13
# Beyond this |x|, where powers overflow, an unresolved tail is extrapolated to its limit.
FAR_OUT = 1e40
# The limit is infinite or zero if |g| changes by a factor |x|**LEAST_FAR_POWER from √|x| to |x|.
LEAST_FAR_POWER = 0.1


def breaks_of(node: Node) -> list[Break]:
    """The breaks of one operation that depend on x."""
    places = operation_of(node).breaks(*node.args) if node.args else ()
    return [place for place in places if not place.guard.piecewise_constant]


def end_values(formula: Formula, segments: Segments, index: Array) -> tuple[Array, Array]:
    """g at the ends of some segments and its error, in shape (2, n). NaN for a form such as 0·∞."""
    expression, segment = formula.programs.expression, np.tile(index, 2)
    x = segments.x.take(index, axis=1).ravel()
    x_error = np.where(np.isinf(x), 0.0, segments.x_error.take(index, axis=1).ravel())
    places = {
        (place, node.op == "tan"): node for node in walk([expression]) for place in breaks_of(node)
    }
    singular = np.isinf(x)
    if places:
        ends = _Ends(segments.take(segment), x, x_error)
        for (place, _), node in places.items():
            singular |= ends.pin(node, place)
        pinned = ends.formula(expression)
        y, slope, error = pinned.run(pinned.programs.tangent, x, EVERY)
    else:
        y, slope, error = formula.run(formula.programs.tangent, x, segment)
    y, error = y.copy(), error + np.where(x_error > 0, np.abs(slope) * x_error, 0.0)
    if len(at := np.flatnonzero(~np.isfinite(error + y))):
        error[at] = np.where(np.isfinite(y[at]), 4 * ulp(y[at]), 0.0)
        at = at[~singular[at] | np.isinf(x[at]) & np.isnan(y[at])]
        y[at], error[at] = checked_values(formula, np.clip(x[at], -HUGE, HUGE), segment[at])
        if len(far := at[np.isinf(x[at]) & np.isfinite(y[at])]):
            # Accept g(±HUGE) as the limit at infinity only if g(±√HUGE) agrees with it.
            before = formula.value(np.copysign(np.sqrt(HUGE), x[far]), segment[far])
            y[far[~(np.abs(before - y[far]) <= error[far] + TINY)]] = np.nan
    return y.reshape(2, -1), error.reshape(2, -1)


def limits_beyond(formula: Formula, x: Array, segment: Array) -> Array:
    """Guess g's limit from g at a huge x and at ±√|x|: ±inf, 0, g(x), or NaN if unclear."""
    y, error = checked_values(formula, x, segment)
    before = formula.value(np.copysign(np.sqrt(np.abs(x)), x), segment)
    # From √|x| to |x|, a power of x changes by more than the factor `great`, or its reciprocal.
    factor, great = np.abs(y / before), np.abs(x) ** LEAST_FAR_POWER
    tests = [np.isinf(y) | (np.abs(y - before) <= 2 * error), factor > great, factor < 1 / great]
    return np.select(tests, [y, y * np.inf, 0.0], np.nan)


def checked_values(formula: Formula, x: Array, segment: Array) -> tuple[Array, Array]:
    """g and its error, with NaN where an overflow on the way leaves it unknown."""
    y, _, error = (part.copy() for part in formula.run(formula.programs.tangent, x, segment))
    if len(at := np.flatnonzero(~np.isfinite(error + y))):
        lo, hi = formula.enclose(formula.programs.value, np.tile(x[at], (2, 1)), segment[at])[0]
        narrow = hi - lo <= NARROW_RTOL * np.fmin(np.abs(y[at]), HUGE) + TINY
        infinite = np.isinf(y[at]) & ((lo > OVERFLOWED) | (hi < -OVERFLOWED))
        y[at], error[at] = np.where(narrow | infinite, y[at], np.nan), np.where(narrow, hi - lo, 0)
    return y, error


class _Ends:
    """Segment ends (all left, then all right), and the guards pinned to exact values at them."""

    def __init__(self, segments: Segments, x: Array, x_error: Array) -> None:
        self._segments, self._x, self._x_error = segments, x, x_error
        self._constants = dict(segments.constants)
        self._new = {node: node for node in segments.constants}

    def formula(self, expression: Node) -> Formula:
        """An expression in which each pinned guard takes its exact value at the ends."""
        return Formula(substitute(expression, self._new), self._constants)

    def pin(self, node: Node, place: Break) -> Array:
        """Fix a break's guard at its exact value on the ends at that break. Return their mask."""
        segments, x, guard = self._segments, self._x, self.formula(place.guard)
        u, slope, error = guard.run(guard.programs.tangent, x, EVERY)
        level = np.rint(u) if place.integers else np.zeros(len(x))
        reach = PIN_ERRORS * (error + np.abs(slope) * (self._x_error + ulp(x)))
        near: Array = np.abs(u - level) <= np.where(reach < np.inf, reach, 0.0)
        if not len(at := np.flatnonzero(near)):
            return near

        width = segments.x[1, at] - segments.x[0, at]
        step = np.minimum(GUARD_INSET * segments.scale(x[at], at), width / 2)
        plain = Formula(place.guard, segments.constants)
        inside = x[at] + np.where(at < len(x) // 2, step, -step)
        u, _, error = plain.run(plain.programs.tangent, inside, at)
        # A guard that is also zero inside the segment has underflowed or cancelled: do not pin it.
        near[at] = np.abs(u - level[at]) > error
        side = np.ones(len(x))
        side[at] = np.sign(u - level[at])
        pinned, value = held(f"pinned {len(self._constants)}"), held(f"to {len(self._constants)}")
        self._constants[pinned] = near.astype(float)
        if node.op == "tan":
            self._constants[value], targets = -side * np.inf, {node: value}
        else:
            self._constants[value] = np.where(level == 0, side * 0.0, level)
            targets = {place.guard: value} | ({} if place.integers else _equated(place.guard))
        self._new |= {
            old: where(pinned, new, substitute(old, self._new)) for old, new in targets.items()
        }
        return near


def _equated(guard: Node) -> dict[Node, Node]:
    """{u: c} if the guard is u − c or c − u with c piecewise constant, else {}."""
    if guard.op != "subtract":
        return {}
    varying, fixed = sorted(guard.args, key=lambda arg: arg.piecewise_constant)
    return {varying: fixed} if fixed.piecewise_constant else {}
