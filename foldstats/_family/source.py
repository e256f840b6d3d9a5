"""Where the root of a family comes from."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np

from .._laws.interface import Law
from .._laws.report import Report
from .._maps.chain import Chain
from .._numerics import budget
from .._numerics.arrays import EPS, Array
from .._numerics.bounds import UNBOUNDED, Bounds

#: Names that no formula can hold, for the loc and scale of the base and for those of Y.
BASE_LOC, BASE_SCALE, LOC, SCALE = "base loc", "base scale", "Y loc", "Y scale"

# Nodes for `representatives`, in half interquartile ranges from the median.
_GRID = np.sinh(np.sinh(np.linspace(-3, 3, 121)))
# Further nodes, as shares of the way from a finite end of the support to the median.
_NEAR_END = np.append(0, np.geomspace(1e-9, 1, 40))
# Simpson's rule on the nodes is trusted if its total mass is this close to 1.
_MASS_ATOL = 2e-3


class Standardised(NamedTuple):
    """loc + scale · Z. Laws of Z with equal keys are equal."""

    key: Hashable
    law: Callable[[], Law]
    loc: float
    scale: float


class Source(ABC):
    """A law for each value of some parameters.

    Attributes
    ----------
    parameters
        The names of the free parameters.
    folds_identity
        Whether the law gains by being folded even under the identity, as scipy's do at their edges.
    is_reduced
        Whether the law comes from the reduction of a model. It may be slow to evaluate, so a map
        that has a closed form is not folded.
    method
        How the law is computed, in words.
    """

    parameters: tuple[str, ...] = ()
    folds_identity = is_reduced = False
    method: str | None = None
    _bound: Mapping[str, float] = {}

    @abstractmethod
    def _law(self, values: Mapping[str, float]) -> Law:
        """The law, given all the parameters that the source was made with."""

    def law(self, values: Mapping[str, float]) -> Law:
        """The law at values of the free parameters. `values` may hold other names too."""
        return self._law(self._all(values))

    def bounds(self, name: str) -> Bounds:
        """The range of a free parameter, and whether it must be an integer."""
        return UNBOUNDED

    def bind(self, values: Mapping[str, float]) -> Self:
        """This source with those of its free parameters fixed that are given."""
        bound = copy.copy(self)
        bound._bound = {**self._bound, **{n: values[n] for n in self.parameters if n in values}}
        bound.parameters = tuple(name for name in self.parameters if name not in values)
        return bound

    @property
    def rtol(self) -> float | None:
        """The error that the user accepts of an estimate, if there is one."""
        return None

    @property
    def work_share(self) -> float:
        """The share of their usual work that exact methods get, before an estimate answers."""
        return 1.0

    def with_rtol(self, rtol: float) -> Self:
        """The same variable with another tolerance, if it has one that can be chosen."""
        return self

    def estimated(self) -> Self | None:
        """The same variable with an estimated law, which is quicker to build on; or None."""
        return None

    def standardised(self, values: Mapping[str, float]) -> Standardised:
        """The law as loc + scale · Z."""
        return Standardised((self, *self._all(values).items()), lambda: self.law(values), 0.0, 1.0)

    def through(self, values: Mapping[str, float], chain: Chain) -> Law | None:
        """The law of a chain's values, if that is better found here than by folding this law."""
        return None

    def report(self, chain: Chain, at: float | None) -> Report | None:
        """How the law of a source without parameters is computed; None if the user gave it.

        The report covers the chain too, if that goes `through` the source. `at` is the value of
        the chain that is of interest, if not the bulk.
        """
        if self.method is None:
            return None
        error = budget.PROMISE * self.law({}).accuracy
        return Report(0, True, 0, EPS, 0.0, 0.0, (), self.method, error)

    def representatives(self, values: Mapping[str, float], shares: Array) -> Array:
        """A cheap stand-in for a sample: rough quantiles at evenly spread probabilities."""
        law = self.law(values)
        if len(law.bulk.atoms.values):
            return law.quantile(shares, False)
        first, median, third = law.quartiles
        ends = [end + (median - end) * _NEAR_END for end in law.support if np.isfinite(end)]
        x = np.concatenate([median + (third - first) / 2 * _GRID, *ends])
        x = np.sort(np.clip(x, *law.support))
        # Integrate the pdf by Simpson's rule: the cdf needs an audit per shape, and may be slow.
        nodes, middles = np.split(law.pdf(np.append(x, x[:-1] / 2 + x[1:] / 2)), [len(x)])
        cdf = np.append(0, np.cumsum(np.diff(x) * (nodes[:-1] + 4 * middles + nodes[1:]) / 6))
        cdf = cdf / cdf[-1] if abs(cdf[-1] - 1) < _MASS_ATOL else np.fmax.accumulate(law.cdf(x))
        return np.asarray(np.interp(shares, cdf, x))

    def _all(self, values: Mapping[str, float]) -> dict[str, float]:
        return {**self._bound, **{name: values[name] for name in self.parameters}}
