"""Names that mean something else after a module's prefix than they do alone."""

from .._errors import FoldError
from .functions import FUNCTIONS, Builder
from .graph import ONE, PI, ZERO, Node, compare, where

_MPMATH, _SYMPY, _SCIPY = ("mp", "mpmath"), ("sym", "sympy"), ("scipy", "special", "sc")


def _gamma_integral(z: Node, a: Node = ZERO, b: Node | None = None) -> Node:
    """mpmath's gammainc: the integral from a to b, which is not divided by Γ(z)."""
    if b is None:
        return FUNCTIONS["gamma"](z) if a is ZERO else FUNCTIONS["uppergamma"](z, a)
    if a is ZERO:
        return FUNCTIONS["lowergamma"](z, b)
    return FUNCTIONS["uppergamma"](z, a) - FUNCTIONS["uppergamma"](z, b)


_MEANINGS: list[tuple[tuple[str, ...], str, Builder]] = [
    (("math",), "remainder", lambda a, b: a - b * FUNCTIONS["round"](a / b)),
    (("np", "numpy", *_SCIPY), "sinc", lambda u: FUNCTIONS["sinc"](PI * u)),
    (_SCIPY, "factorial", lambda u: where(compare(u, "<", 0), 0, FUNCTIONS["factorial"](u))),
    # The principal root, which is not real for a negative number.
    (_MPMATH + _SYMPY, "cbrt", lambda u: u ** (ONE / 3)),
    (_MPMATH, "fmod", FUNCTIONS["mod"]),
    (_MPMATH, "gammainc", _gamma_integral),
    (_MPMATH, "psi", FUNCTIONS["polygamma"]),
]
_DIALECTS = {(module, name): how for modules, name, how in _MEANINGS for module in modules}
# These work on whole expressions or polynomials, and not on numbers.
_NOT_NUMERIC = {"maximum": "Max", "minimum": "Min", "trunc": "trunc"}


def in_module(module: str, name: str) -> Builder | None:
    """The function of a name in a module, if it differs from that of the name alone."""
    if module in _SYMPY and name in _NOT_NUMERIC:
        raise FoldError(f"sympy's {name} is no function of numbers. Write {_NOT_NUMERIC[name]}.")
    return _DIALECTS.get((module, name))
