"""An expression as a curve: smooth on segments, on each of which its switches are held fixed."""

from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from ..._expression.calculus import derivative, rounding
from ..._expression.graph import SWITCHES, Node, X, walk
from ..._expression.operations import Break
from ..._expression.program import Program, operation_of
from ..._folding.curve import Curve
from ..._folding.singular import Probe, locate
from ..._numerics.arrays import EPS, Array
from ..._numerics.extrapolation import limit_of
from ..._numerics.precise import Real, precise

# Most limits of g to compute in multiple precision (up to 10 ms each). The rest use doubles.
MAX_PRECISE_LIMITS = 200
# A slope that grows faster than this power of the distance shows a pole beyond question.
POLE_EXPONENT = -1.17
# A guard's zero is sought within GUARD_ULPS floats of an end, by GUARD_STEPS Newton steps.
GUARD_ULPS, GUARD_STEPS = 16, 3


class Compiled:
    """The programs of one expression, each built when first needed."""

    def __init__(self, expression: Node) -> None:
        self.expression = expression
        self.switches = [n for n in walk([expression]) if n.op in SWITCHES and not n.constant]
        self._inputs = [X, *self.switches]

    @cached_property
    def breaks(self) -> list[Break]:
        """The places at which g may not be smooth."""
        nodes = (node for node in walk([self.expression]) if node.args and not node.constant)
        places = (place for node in nodes for place in operation_of(node).breaks(*node.args))
        return [place for place in places if not place.guard.constant]

    @cached_property
    def slope(self) -> Node:
        return derivative(self.expression)

    @cached_property
    def curvature(self) -> Node:
        return derivative(self.slope)

    @cached_property
    def whole(self) -> Program:
        """g of x alone: its switches are computed from x, and not passed in as inputs."""
        return Program([self.expression], [X])

    @cached_property
    def value(self) -> Program:
        return Program([self.expression], self._inputs)

    @cached_property
    def jet(self) -> Program:
        return Program([self.expression, self.slope, self.curvature], self._inputs)

    @cached_property
    def derivatives(self) -> Program:
        return Program([self.slope, self.curvature], self._inputs)

    @cached_property
    def errors(self) -> Program:
        return Program(rounding(self.expression, self.slope), self._inputs)


compiled = lru_cache(maxsize=256)(Compiled)


class FormulaCurve(Curve):
    """An expression, and the value of each of its switches on each segment."""

    exact = True

    def __init__(self, expression: Node, modes: Mapping[Node, Array]) -> None:
        self.programs = compiled(expression)
        self._modes = [modes[switch] for switch in self.programs.switches]

    def switches(self, segment: Array | int) -> list[Array]:
        """The inputs that the programs take after x."""
        return [mode[segment] for mode in self._modes]

    def value(self, x: Array, segment: Array) -> Array:
        return self.programs.value(x, *self.switches(segment))[0]

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = self.programs.jet(x, *self.switches(segment))
        return value, slope, curvature

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        of_value, of_slope = self.programs.errors(x, *self.switches(segment))
        return EPS * of_value, EPS * of_slope

    def precise(self, x: Real, segment: int) -> tuple[Real, Real, Real]:
        return tuple(self.programs.jet.precise(x, *self.switches(segment)))

    def precise_value(self, x: Real, segment: int) -> Real:
        """g without its derivatives, in the precision of x."""
        return self.programs.value.precise(x, *self.switches(segment))[0]

    def limit(self, x: Array, inward: Array, segment: Array) -> Array:
        probe = Probe(self, x, inward, segment)
        if not probe.steep.any():
            return np.full(len(x), np.nan)
        slope = probe.inward_slope()
        limit = np.where(probe.steep, slope.limit(probe.value[1]), np.nan)
        # No pole is inferred at x = 0: floats go far nearer than the probes, and g may level off.
        pole = (slope.exponent < POLE_EXPONENT) & (x != 0)
        pole &= np.abs(probe.slope[1]) > 100 * probe.slope_error[1]
        unsure = np.flatnonzero(probe.steep & ~pole)
        for i in unsure[np.argsort(np.isfinite(x[unsure]), kind="stable")][:MAX_PRECISE_LIMITS]:
            limit[i] = self._precise_limit(x[i], probe.side[i], probe.distances[0, i], segment[i])
        return limit

    def _precise_limit(self, x: float, side: float, distance: float, segment: int) -> float:
        if np.isfinite(x) and x != 0:
            place = locate(self, x, segment, side * distance)
            if place == x:
                place = self._zero_of_guard(place, segment)
            ladders = [[place + side * abs(x) * near for near in (1e-20, 1e-40, 1e-60)]]
        else:
            # Probe at 1e±100, 1e±200, …; then at 1e±20, …, in case cancellation leaves no digits.
            sign, toward = (np.sign(x), 1) if x else (side, -1)
            decades = toward * 100, toward * 20
            ladders = [[precise(sign * 10.0 ** (n * k)) for k in (1, 2, 3)] for n in decades]
        for points in ladders:
            values = [self.precise_value(point, segment) for point in points]
            if all(value == value for value in values):
                return limit_of(*values)
        return np.nan

    def _zero_of_guard(self, x: Real, segment: int) -> Real:
        """The guard's zero near x by Newton's method, or x. Used where g′ follows no power law."""
        modes = dict(zip(self.programs.switches, self._modes, strict=True))
        for guard, integers in self.programs.breaks:
            if integers or not modes.keys() >= set(compiled(guard).switches):
                continue
            curve, place = FormulaCurve(guard, modes), x
            for _ in range(GUARD_STEPS):
                value, slope, _curvature = curve.precise(place, segment)
                if not abs(value) < GUARD_ULPS * EPS * abs(x * slope):
                    break
                place -= value / slope
            else:
                return place
        return x
