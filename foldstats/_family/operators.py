"""Arithmetic and NumPy's ufuncs on random variables. One root is one draw; two are independent."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from .._expression.functions import FUNCTIONS
from .._expression.graph import apply, number
from .._folding.curve import Region
from .._folding.pieces import Pieces
from .._maps.blackbox.map import CallableMap
from .._maps.chain import Chain
from .._maps.coerce import is_formula
from .._maps.formula.map import IDENTITY, SymbolicMap
from .._maps.map import Map
from .._maps.several.coerce import function_of
from .._numerics.arrays import Array, quietly
from .._numerics.bounds import Bounds
from .bases import family_of, is_distribution
from .family import Family
from .model import Model, merged
from .model_source import ModelSource, is_model, model_of

_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**"}
# Total functions: the ufuncs that have a value wherever their operands have.
_TOTAL = np.add, np.subtract, np.multiply, np.negative, np.maximum, np.minimum
# A description of an operand is cut to this length, or it would double with every operation.
MAX_OPERAND_TEXT = 200


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Operand", *other: Any) -> Any:
        operands = (*other, self) if reflected else (self, *other)
        return self.__array_ufunc__(ufunc, "__call__", *operands)

    return method


class Operand:
    """Gives a distribution the operators of a number."""

    @abstractmethod
    def _as_family(self) -> Family:
        """The family of this variable."""

    @abstractmethod
    def _from_family(self, family: Family, wait: bool = False) -> Any:
        """A distribution for a family. Its law is computed now, or on first use if `wait`."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout != 1:
            return NotImplemented
        operands: list[Family | float] = []
        for one in inputs:
            if isinstance(one, Operand):
                operands.append(one._as_family())
            elif isinstance(one, numbers.Real) or (isinstance(one, np.ndarray) and not one.shape):
                operands.append(float(one))
            elif is_distribution(one):
                operands.append(family_of(one))
            else:
                return NotImplemented
        family = combine(ufunc, operands)
        # Without waiting, a running sum would compute the law of every partial sum.
        return self._from_family(family, wait=ufunc in _TOTAL and is_model(family))

    def __array_function__(self, function: Any, types: Any, args: Any, kwds: Any) -> Any:
        if function is np.where:
            raise TypeError(
                "np.where cannot take a random variable. Write the cases in a formula, as in "
                "Y.transform('where(x > 0, 1, 0)')."
            )
        return function._implementation(*args, **kwds)

    def __lt__(self, other: Any) -> NoReturn:
        raise TypeError(
            "A random variable cannot be compared. P(Y ≤ c) is Y.cdf(c), and P(Y > c) is Y.sf(c). "
            "To clip Y, use np.minimum and np.maximum; for cases, a formula with where()."
        )

    __le__ = __gt__ = __ge__ = __lt__
    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__ = _operator(np.absolute)


def combine(ufunc: np.ufunc, operands: Sequence[Family | float]) -> Family:
    """The family of a ufunc of numbers and of variables."""
    first, *others = (one for one in operands if isinstance(one, Family))
    if any(other.root != first.root for other in others):
        return _of_several(ufunc, operands)
    shared = first.root.depth
    for stage, *rest in zip(*(m.chain.stages[shared:] for m in (first, *others)), strict=False):
        if not all(s is stage or (s._formula() is stage._formula() is not None) for s in rest):
            break
        shared += 1
    parts = [
        Chain(one.chain.stages[shared:] or [IDENTITY]) if isinstance(one, Family) else one
        for one in operands
    ]
    last = _Combined(ufunc, parts)
    chain = first.chain.first(shared) if shared else Chain([IDENTITY])
    return Family(first.source, chain.then(last.simplest()), first.root)


def _of_several(ufunc: np.ufunc, operands: Sequence[Family | float]) -> Family:
    models = [
        model_of(one) if isinstance(one, Family) else Model(number(one), {}) for one in operands
    ]
    nodes = [model.node for model in models]
    if is_formula(ufunc):
        node = FUNCTIONS[ufunc.__name__](*nodes)
    else:
        names = [f"x{k}" for k in range(len(nodes))]
        node = apply("call", *nodes, payload=function_of(ufunc, names, by_position=True))
    texts = [shortened(repr(one)) if isinstance(one, Family) else f"{one:g}" for one in operands]
    return ModelSource(merged(node, models), _written(ufunc, texts)).family()


def _written(ufunc: np.ufunc, operands: list[str]) -> str:
    if sign := _SIGNS.get(ufunc.__name__):
        return f" {sign} ".join(f"({text})" if " " in text else text for text in operands)
    return f"{ufunc.__name__}({', '.join(operands)})"


class _Combined(Map):
    """A ufunc of numbers and of chains of one x. It is a black box if any of them is."""

    def __init__(self, ufunc: np.ufunc, parts: Sequence[Chain | float]) -> None:
        self._ufunc, self._parts = ufunc, parts
        self._chains = [part for part in parts if isinstance(part, Chain)]
        self._parameters = tuple(dict.fromkeys(n for c in self._chains for n in c._parameters))
        self._accuracy = max(one._accuracy for one in (self._black_box, *self._chains))
        self._costly = any(chain._costly for chain in self._chains)

    def __repr__(self) -> str:
        shown = [_shown(part) if isinstance(part, Chain) else f"{part:g}" for part in self._parts]
        return _written(self._ufunc, shown)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Combined, (self._ufunc, self._parts)

    def simplest(self) -> Map:
        """This map as one formula, if it is one."""
        neutral = -np.inf if self._ufunc is np.maximum else np.inf
        if self._ufunc in (np.maximum, np.minimum) and neutral in self._parts:
            return self._chains[0]
        nodes = [p._formula() if isinstance(p, Chain) else number(p) for p in self._parts]
        if None in nodes or not is_formula(self._ufunc):
            return self
        ranges = {name: self._bounds(name) for name in self._parameters}
        return SymbolicMap._of(FUNCTIONS[self._ufunc.__name__](*nodes), repr(self), ranges)

    @cached_property
    def _black_box(self) -> Map:
        return CallableMap(lambda x: self._values(np.ravel(x)).reshape(np.shape(x)))

    @quietly
    def _values(self, x: Array) -> Array:
        arguments = (p._values(x) if isinstance(p, Chain) else p for p in self._parts)
        return np.asarray(self._ufunc(*arguments), dtype=float)

    def _pieces(self, region: Region) -> Pieces:
        return self._black_box._pieces(region)

    def _bind(self, values: Mapping[str, float]) -> Map:
        if not self._parameters:
            return self
        parts = [p._bind(values) if isinstance(p, Chain) else p for p in self._parts]
        return _Combined(self._ufunc, parts)

    def _bounds(self, name: str) -> Bounds:
        return Chain(self._chains)._bounds(name)


def _shown(chain: Chain) -> str:
    """A chain as a function of x, for people."""
    stages = [str(s._shown) if isinstance(s, SymbolicMap) else repr(s) for s in chain.stages]
    return shortened(" then ".join(stages))


def shortened(text: str) -> str:
    """A description, cut to a length that can be read."""
    return text if len(text) <= MAX_OPERAND_TEXT else text[: MAX_OPERAND_TEXT - 1] + "…"
