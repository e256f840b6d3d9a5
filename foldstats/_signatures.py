"""Classes that only carry types. `_signatures.pyi` has what type checkers and editors see."""

from typing import Generic, TypeVar

from scipy import stats

from . import _scipy

T_co = TypeVar("T_co", covariant=True)

ScipyContinuous = stats.rv_continuous
ScipyFrozen = _scipy.rv_continuous_frozen


class Unfrozen:
    """The types of the methods of a distribution, which take its shapes."""


class Frozen(Generic[T_co]):
    """The types of the methods of a frozen distribution."""
