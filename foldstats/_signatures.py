"""Classes that only carry types. `_signatures.pyi` has what type checkers and editors see."""

from typing import Generic, TypeVar

_Result_co = TypeVar("_Result_co", covariant=True)
_Derived_co = TypeVar("_Derived_co", covariant=True)


class Unfrozen(Generic[_Derived_co]):
    """The types of the methods of a distribution, which take its shapes."""


class Frozen(Generic[_Result_co, _Derived_co]):
    """The types of the methods of a frozen distribution."""
