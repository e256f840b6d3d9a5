"""A chain of maps as one function of x and of its rows of parameters, if it takes arrays."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from .._expression.graph import X, parameter
from .._expression.program import Program
from .._folding.pieces import Status
from .._maps.blackbox.calling import elementwise_rtol
from .._maps.blackbox.map import CallableMap
from .._maps.map import Map
from .._numerics.arrays import EPS, Array, quietly
from .sampled import SampledLines

# Number of points at which a call on arrays is compared with calls on one row.
ELEMENTWISE_PROBES = 12


@quietly
def sampled_lines(
    stages: Sequence[Map], parameters: Mapping[str, Array], nodes: Array
) -> SampledLines | None:
    """The lines of formulas and Python functions applied in turn; None if they cannot be batched.

    The `nodes` are as for `SampledLines`.
    """
    functions = [stage for stage in stages if isinstance(stage, CallableMap)]
    formulas = [s for s in stages if s._formula() is not None and s._void == Status.UNDEFINED]
    if len(functions) + len(formulas) < len(stages) or not all(f._is_local for f in functions):
        return None
    # The breakpoints of a later stage lie at places that are not known.
    if any(stage._breakpoints for stage in functions if stage is not stages[0]):
        return None
    g, rtol = _OnRows(stages, parameters), max((f._rtol for f in functions), default=EPS)
    if not g.is_elementwise(nodes, elementwise_rtol(rtol)):
        return None
    if isinstance(stages[0], CallableMap) and stages[0]._breakpoints:
        named = np.clip(np.array(stages[0]._breakpoints)[:, None], nodes[0], nodes[-1])
        nodes = np.sort(np.vstack([nodes, named]), axis=0)
    lines = SampledLines(g, nodes, rtol)
    return None if g.failed else lines


class _OnRows:
    """Maps applied in turn. A failure gives NaN, and the row's own law will report it."""

    def __init__(self, stages: Sequence[Map], parameters: Mapping[str, Array]) -> None:
        self._stages, self._parameters, self.failed = stages, parameters, False
        self._steps = [
            stage._of_arrays if isinstance(stage, CallableMap) else partial(_run, _program(stage))
            for stage in stages
        ]

    def __call__(self, row: Array, x: Array) -> Array:
        try:
            return self._through(x, {name: p[row] for name, p in self._parameters.items()})
        except Exception:
            self.failed = True
            return np.full(len(x), np.nan)

    def _through(self, x: Array, values: Mapping[str, Array]) -> Array:
        for stage, step in zip(self._stages, self._steps, strict=True):
            y = step(x, [values[name] for name in stage._parameters])
            x = np.where(np.isnan(x), np.nan, y)
        return x

    def is_elementwise(self, nodes: Array, rtol: float) -> bool:
        """Whether one call on arrays of parameters matches calls row by row, unlike np.mean(a)."""
        row = np.linspace(0, nodes.shape[1] - 1, ELEMENTWISE_PROBES).astype(int)
        x = nodes[np.linspace(1, len(nodes) - 2, ELEMENTWISE_PROBES).astype(int), row]
        together, alone = self(row, x), np.empty(ELEMENTWISE_PROBES)
        try:
            for i, one in enumerate(row):
                given = {name: p[one] for name, p in self._parameters.items()}
                alone[i] = self._through(x[i : i + 1], given)[0]
        except Exception:
            return False
        floor = rtol * np.median(np.abs(np.nan_to_num(alone)))
        return not self.failed and np.allclose(together, alone, rtol, floor, equal_nan=True)


def _program(stage: Map) -> Program:
    formula = stage._formula()
    assert formula is not None
    return Program([formula], [X, *map(parameter, stage._parameters)])


def _run(program: Program, x: Array, values: Sequence[Array]) -> Array:
    return program(x, *values)[0]
