"""Polynomials in place of the costly calls in an expression, for work that takes many values.

Each is fitted in the call's own arguments, so any runs that it has made will serve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._errors import FoldError
from ..._expression.graph import Node, apply, rewrite, walk
from ..._expression.program import Program
from ..._maps.several.capped import Capped
from ..._maps.several.function import Function
from ..._maps.several.output import Output
from ..._numerics.arrays import Array
from ..._parallel import sharing_workers
from ..inputs import Inputs
from .curve import CONFIDENCE
from .polynomial import LEFT_OUT_PARTS, MAX_POINTS, TERM_WORK, best_fit
from .sobol import SCRAMBLES, Sobol, generator

# A call that is not capped is run so often at first, and then four times as often each time.
FIRST_RUNS = 128
# A fit needs so many runs.
LEAST_RUNS = 16


class StandIns(NamedTuple):
    """Expressions with polynomials for their costly calls.

    Attributes
    ----------
    with_misses
        The same, with errors like those of the polynomials added to them.
    runs, work
        The values that a fit rests on, and the price of the polynomials at one point.
    miss
        The root mean square error of the first expression, over its standard deviation.
    """

    fitted: list[Node]
    with_misses: list[Node]
    runs: int
    work: float
    miss: float


def moment_error(miss: float, runs: int) -> float:
    """The relative error of a variance, or of a part of it, from a fit that misses by so much.

    The misses of least squares are orthogonal to the fit, but for their sampling error.
    """
    return float(2 * miss**2 + 2 * CONFIDENCE * miss / np.sqrt(runs))


class _FittedCall(Function):
    """A polynomial through the runs of a call. `miss` is its error, relative to their spread."""

    accuracy = 0.0

    def __init__(self, call: Function, x: Array, rtol: float) -> None:
        self.names, self.runs = call.names, x.shape[1]
        y = call(x)
        kept = generator("stand-in").permutation(np.flatnonzero(np.isfinite(y)))
        kept = kept[: min(len(kept), MAX_POINTS) // LEFT_OUT_PARTS * LEFT_OUT_PARTS]
        if len(kept) < LEAST_RUNS:
            raise FoldError(f"{len(kept)} values of {call!r} are too few. Raise max_evaluations.")
        x, y = x[:, kept], y[kept]
        # An argument whose sample is positive and skewed is also tried by its logarithm.
        self._in_logs = (x.min(axis=1) > 0) & (x.mean(axis=1) > np.median(x, axis=1))
        self._least = x.min(axis=1, keepdims=True) / 100
        self._fit = best_fit(self._logs(x), x, y, ~self._in_logs, rtol)
        self.work = TERM_WORK * len(self._fit.terms)
        self.misses, self.miss = y - self._fit.predicted, self._fit.residual / y.std()

    def _logs(self, x: Array) -> Array:
        return np.asarray(np.log(np.maximum(x, self._least)))

    def values(self, x: Array) -> Array:
        return self._fit(self._logs(x), x)[None]


class _WithMisses(Function):
    """The same, plus one of its errors at the runs that it left out, picked by the point."""

    accuracy = 0.0

    def __init__(self, fitted: _FittedCall) -> None:
        self.names, self._fitted = fitted.names, fitted

    def values(self, x: Array) -> Array:
        digits = np.ascontiguousarray(x).view(np.uint64).sum(axis=0) >> np.uint64(8)
        misses = self._fitted.misses
        return np.asarray(self._fitted.values(x) + misses[digits % np.uint64(len(misses))])


def stand_ins(
    nodes: Sequence[Node], variables: Sequence[Node], inputs: Inputs, rtol: float = 1e-3
) -> StandIns:
    """Stand-ins whose `moment_error` is within `rtol`, as far as the budgets of the calls allow."""
    u = Sobol(len(inputs), generator("stand-in")).block(0, MAX_POINTS // SCRAMBLES)
    # In this order, each leading run of the points has as many of each scramble.
    u = u.reshape(len(u), SCRAMBLES, -1).transpose(0, 2, 1).reshape(len(u), -1)
    x, fitted = inputs.from_scores(special.ndtri(u)), dict[Function, _FittedCall]()

    def replaced(node: Node, make: type[_WithMisses] | None = None) -> Node:
        def rule(old: Node, args: tuple[Node, ...]) -> Node | None:
            if old.op != "call" or (own := fitted.get(old.payload)) is None:
                return None
            return apply("call", *args, payload=make(own) if make else own)

        return rewrite(node, rule)

    with sharing_workers():
        for call in (one for one in walk(nodes) if one.op == "call" and one.payload.costly):
            arguments = np.array(Program([*map(replaced, call.args)], variables)(*x), dtype=float)
            fitted[call.payload] = _fitted_call(call.payload, arguments, rtol)
    plain, noisy = [*map(replaced, nodes)], [replaced(one, _WithMisses) for one in nodes]
    y, other = Program([plain[0], noisy[0]], variables)(*x)
    miss = float(np.sqrt(np.nanmean((other - y) ** 2) / np.nanvar(y)))
    runs, work = min(one.runs for one in fitted.values()), sum(f.work for f in fitted.values())
    return StandIns(plain, noisy, runs, work, miss)


def _fitted_call(call: Function, sample: Array, rtol: float) -> _FittedCall:
    """From the runs so far and ever more of a sample of the arguments, until it fits."""
    known, room = sample[:, :0], call.max_evaluations
    if isinstance(capped := call.whole if isinstance(call, Output) else call, Capped):
        # Runs that another output may yet need are left to it.
        known, room = capped.points, 0 if call.is_shared else room - capped.points.shape[1]
        # A model of one or two inputs has many runs far out in the tails.
        lo, hi = np.quantile(sample, [[0], [1]], axis=1).swapaxes(1, 2)
        known = known[:, ((known >= lo) & (known <= hi)).all(axis=0)]
    count = 0 if known.shape[1] >= FIRST_RUNS else FIRST_RUNS
    while True:
        found = _FittedCall(call, np.hstack([known, sample[:, : min(count, room)]]), rtol)
        if not moment_error(found.miss, found.runs) > rtol or count >= min(room, MAX_POINTS):
            return found
        count = min(max(4 * count, FIRST_RUNS), MAX_POINTS)
