"""The choice of a method for the sum of a fixed or random number of independent copies."""

from ..._numerics.arrays import quietly
from ..arithmetic import repeated
from ..interface import Law
from ..wrappers.affine import affine
from .law import TotalLaw, on_lattice
from .summand import Summand


@quietly
def random_sum(term: Law, count: Law, rtol: float | None = None) -> Law:
    """The sum of N copies: Σ P(N = n) X*ⁿ."""
    n, most = count.support
    if n == most == 1:
        return term
    if n == most > 0 and not n % 1 and term.hints.normal:
        return affine(term, (n - n**0.5) * term.hints.normal[0], n**0.5)
    summand = Summand.of(term, count)
    return on_lattice([summand], rtol) or repeated.random_sum(term, count)
