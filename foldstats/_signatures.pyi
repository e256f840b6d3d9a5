# A number is array-like too, and the first overload that fits is the one that is meant.
# The declarations replace looser ones.
# mypy: disable-error-code="overload-overlap, override"
"""The types of a distribution's methods and operators.

Numbers give a number, and an array among the arguments gives an array. `_D` is the class of a new
random variable. It is always `FoldedTransform`, which inherits from these classes.
"""

from abc import ABCMeta
from collections.abc import Callable, Sequence
from typing import Any, Generic, Literal, Protocol, SupportsIndex, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._extra_methods import ExtraMethods

_T = TypeVar("_T")
_T_co = TypeVar("_T_co", covariant=True)
_D = TypeVar("_D", covariant=True)

Real: TypeAlias = float | np.floating[Any] | np.integer[Any]
Floats: TypeAlias = NDArray[np.float64]
Pair: TypeAlias = tuple[_T, _T]
Size: TypeAlias = SupportsIndex | Sequence[SupportsIndex]
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | np.random.RandomState | None
Closed: TypeAlias = Literal["both", "left", "right", "neither"]
OneMoment: TypeAlias = Literal["m", "v", "s", "k"]
Operand: TypeAlias = Real | Distribution
Shape: TypeAlias = ArrayLike | Distribution

class Distribution(Protocol):
    """Any of scipy's distributions, classic or newer, or one of this package's."""

    @property
    def cdf(self) -> Callable[..., Any]: ...

class _OfValue(Protocol):
    @overload
    def __call__(self, x: Real, *shapes: Real, **named: Real) -> np.float64: ...
    @overload
    def __call__(self, x: ArrayLike, *shapes: ArrayLike, **named: ArrayLike) -> Floats: ...

class _OfProbability(Protocol):
    @overload
    def __call__(self, q: Real, *shapes: Real, **named: Real) -> np.float64: ...
    @overload
    def __call__(self, q: ArrayLike, *shapes: ArrayLike, **named: ArrayLike) -> Floats: ...

class _Summary(Protocol):
    @overload
    def __call__(self, *shapes: Real, **named: Real) -> np.float64: ...
    @overload
    def __call__(self, *shapes: ArrayLike, **named: ArrayLike) -> Floats: ...

class _Interval(Protocol):
    @overload
    def __call__(self, confidence: Real, *shapes: Real, **named: Real) -> Pair[np.float64]: ...
    @overload
    def __call__(
        self, confidence: ArrayLike, *shapes: ArrayLike, **named: ArrayLike
    ) -> Pair[Floats]: ...

class _FrozenOfValue(Protocol[_T_co]):
    @overload
    def __call__(self, x: Real) -> _T_co: ...
    @overload
    def __call__(self, x: ArrayLike) -> Floats: ...

class _FrozenOfProbability(Protocol[_T_co]):
    @overload
    def __call__(self, q: Real) -> _T_co: ...
    @overload
    def __call__(self, q: ArrayLike) -> Floats: ...

class _FrozenInterval(Protocol[_T_co]):
    @overload
    def __call__(self, confidence: Real) -> Pair[_T_co]: ...
    @overload
    def __call__(self, confidence: ArrayLike) -> Pair[Floats]: ...

class _Freeze(Protocol[_D]):
    @overload
    def __call__(self, *shapes: Real, **named: Real) -> Frozen[np.float64, _D]: ...
    @overload
    def __call__(self, *shapes: ArrayLike, **named: ArrayLike) -> Frozen[Floats, _D]: ...
    @overload
    def __call__(self, *shapes: Shape, **named: Shape) -> _D: ...

class _Variable(Generic[_D]):
    """What gives a new random variable."""

    def __add__(self, other: Operand, /) -> _D: ...
    def __radd__(self, other: Operand, /) -> _D: ...
    def __sub__(self, other: Operand, /) -> _D: ...
    def __rsub__(self, other: Operand, /) -> _D: ...
    def __mul__(self, other: Operand, /) -> _D: ...
    def __rmul__(self, other: Operand, /) -> _D: ...
    def __truediv__(self, other: Operand, /) -> _D: ...
    def __rtruediv__(self, other: Operand, /) -> _D: ...
    def __floordiv__(self, other: Operand, /) -> _D: ...
    def __rfloordiv__(self, other: Operand, /) -> _D: ...
    def __mod__(self, other: Operand, /) -> _D: ...
    def __rmod__(self, other: Operand, /) -> _D: ...
    def __pow__(self, other: Operand, /) -> _D: ...
    def __rpow__(self, other: Operand, /) -> _D: ...
    def __neg__(self) -> _D: ...
    def __pos__(self) -> _D: ...
    def __abs__(self) -> _D: ...
    def transform(self, g: Any, /, *shapes: Real, **named: Real) -> _D:
        """The distribution of g(Y)."""
    def truncate(
        self,
        a: Real | None,
        b: Real | None,
        /,
        *shapes: Real,
        closed: Closed = "both",
        **named: Real,
    ) -> _D:
        """The distribution of Y given that it lies between a and b; None for no bound."""
    def order_statistic(self, r: int, n: int, /, *shapes: Real, **named: Real) -> _D:
        """The distribution of the r-th least of n independent copies."""
    def sum_of(self, n: SupportsIndex | Distribution, /, *shapes: Real, **named: Real) -> _D:
        """The distribution of the sum of n independent copies."""
    def posterior(
        self,
        y: Real | Sequence[Real | None],
        /,
        *shapes: Real,
        noise: Any = None,
        of: Any = None,
        **named: Real,
    ) -> _D:
        """The distribution of X, or of one of several inputs, given what was seen of Y."""

class Unfrozen(_Variable[_D]):
    shapes: str | None
    pdf: _OfValue
    """The density."""
    logpdf: _OfValue
    """The logarithm of the density."""
    cdf: _OfValue
    """P(Y ≤ y), point masses included."""
    logcdf: _OfValue
    """log P(Y ≤ y)."""
    sf: _OfValue
    """P(Y > y)."""
    logsf: _OfValue
    """log P(Y > y)."""
    pmf: _OfValue
    """P(Y = y), the point mass at y."""
    logprob: _OfValue
    """log `pmf` on a point mass, else `logpdf`."""
    ppf: _OfProbability
    """The least y with P(Y ≤ y) ≥ q."""
    isf: _OfProbability
    """The least y with P(Y > y) ≤ q."""
    mean: _Summary
    """The mean; inf or nan if there is none."""
    median: _Summary
    """The median."""
    var: _Summary
    """The variance; inf or nan if there is none."""
    std: _Summary
    """The standard deviation."""
    entropy: _Summary
    """−∫ p log p dy, or −inf if there is a point mass."""
    mode: _Summary
    """The heaviest point mass if there is one, else the highest peak of the density."""
    interval: _Interval
    """The ends of the interval with this probability, and equal tails."""
    shortest_interval: _Interval
    """The ends of the shortest closed interval with at least this probability."""
    __call__: _Freeze[_D]
    """Fix the shapes, loc and scale. A distribution in place of one is drawn first."""
    @overload
    def support(self, *shapes: Real, **named: Real) -> Pair[np.float64]: ...
    @overload
    def support(self, *shapes: ArrayLike, **named: ArrayLike) -> Pair[Floats]: ...
    @overload
    def moment(self, order: int, *shapes: Real, **named: Real) -> np.float64: ...
    @overload
    def moment(self, order: int, *shapes: ArrayLike, **named: ArrayLike) -> Floats: ...
    @overload
    def tail_mean(
        self, q: Real, /, *shapes: Real, upper: bool = True, **named: Real
    ) -> np.float64: ...
    @overload
    def tail_mean(
        self, q: ArrayLike, /, *shapes: ArrayLike, upper: bool = True, **named: ArrayLike
    ) -> Floats: ...
    @overload
    def stats(self, *shapes: Real, moments: OneMoment, **named: Real) -> np.float64: ...
    @overload
    def stats(self, *shapes: ArrayLike, moments: OneMoment, **named: ArrayLike) -> Floats: ...
    @overload
    def stats(
        self, *shapes: Real, moments: str = "mv", **named: Real
    ) -> tuple[np.float64, ...]: ...
    @overload
    def stats(
        self, *shapes: ArrayLike, moments: str = "mv", **named: ArrayLike
    ) -> tuple[Floats, ...]: ...
    @overload
    def stats(self, *shapes_and_moments: ArrayLike, **named: ArrayLike) -> Any: ...
    @overload
    def rvs(
        self, *shapes: ArrayLike, size: Size, random_state: Seed = None, **named: ArrayLike
    ) -> Floats: ...
    @overload
    def rvs(self, *, size: None = None, random_state: Seed = None, **named: Real) -> np.float64: ...
    # An integer by position may be a shape or the size, and only the distribution knows which.
    @overload
    def rvs(
        self, *shapes: ArrayLike, size: None = None, random_state: Seed = None, **named: ArrayLike
    ) -> Any: ...

class Frozen(_Variable[_D], ExtraMethods, Generic[_T_co, _D], metaclass=ABCMeta):
    """A frozen distribution. Its summaries are numbers, or arrays if its shapes are."""

    dist: _D
    args: tuple[Any, ...]
    kwds: dict[str, Any]
    random_state: Any
    a: _T_co
    b: _T_co
    pdf: _FrozenOfValue[_T_co]
    """The density."""
    logpdf: _FrozenOfValue[_T_co]
    """The logarithm of the density."""
    cdf: _FrozenOfValue[_T_co]
    """P(Y ≤ y), point masses included."""
    logcdf: _FrozenOfValue[_T_co]
    """log P(Y ≤ y)."""
    sf: _FrozenOfValue[_T_co]
    """P(Y > y)."""
    logsf: _FrozenOfValue[_T_co]
    """log P(Y > y)."""
    pmf: _FrozenOfValue[_T_co]
    """P(Y = y), the point mass at y."""
    logprob: _FrozenOfValue[_T_co]
    """log `pmf` on a point mass, else `logpdf`."""
    ppf: _FrozenOfProbability[_T_co]
    """The least y with P(Y ≤ y) ≥ q."""
    isf: _FrozenOfProbability[_T_co]
    """The least y with P(Y > y) ≤ q."""
    mean: Callable[[], _T_co]
    """The mean; inf or nan if there is none."""
    median: Callable[[], _T_co]
    """The median."""
    var: Callable[[], _T_co]
    """The variance; inf or nan if there is none."""
    std: Callable[[], _T_co]
    """The standard deviation."""
    entropy: Callable[[], _T_co]
    """−∫ p log p dy, or −inf if there is a point mass."""
    mode: Callable[[], _T_co]
    """The heaviest point mass if there is one, else the highest peak of the density."""
    interval: _FrozenInterval[_T_co]
    """The ends of the interval with this probability, and equal tails."""
    shortest_interval: _FrozenInterval[_T_co]
    """The ends of the shortest closed interval with at least this probability."""
    def support(self) -> Pair[_T_co]: ...
    def moment(self, order: int) -> _T_co: ...
    def expect(
        self,
        func: Any = None,
        lb: Real | None = None,
        ub: Real | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> Any: ...
    @overload
    def tail_mean(self, q: Real, /, *, upper: bool = True) -> _T_co: ...
    @overload
    def tail_mean(self, q: ArrayLike, /, *, upper: bool = True) -> Floats: ...
    @overload
    def stats(self, moments: OneMoment) -> _T_co: ...
    @overload
    def stats(self, moments: str = "mv") -> tuple[_T_co, ...]: ...
    @overload
    def rvs(self, size: None = None, random_state: Seed = None) -> _T_co: ...
    @overload
    def rvs(self, size: Size, random_state: Seed = None) -> Floats: ...
