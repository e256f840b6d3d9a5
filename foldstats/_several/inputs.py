"""Random inputs with their parameters fixed: a law for each, and the links between them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from .._errors import FoldError
from .._laws.error_model import ErrorModel, combined
from .._laws.interface import Law, Random
from .._laws.scipy.adapters import named_law
from .._numerics.arrays import Array
from .._numerics.cache import lazy
from .scores import Scores

# A variance below this, of an input given the earlier ones, is zero.
SINGULAR = 1e-13


class Link(NamedTuple):
    """Inputs that depend on each other through a Gaussian copula, or a t copula if df is finite.

    An input's *link score* is its value on the scale of the copula's own marginal.
    """

    names: tuple[Any, ...]
    correlation: Array
    df: float = np.inf

    @property
    def factor(self) -> Array:
        """The Cholesky factor. It has a column of zeros for an input that the others determine."""
        factor = np.zeros(self.correlation.shape)
        for k in range(len(factor)):
            column = self.correlation[k:, k] - factor[k:, :k] @ factor[k, :k]
            factor[k:, k] = column / np.sqrt(column[0]) if column[0] > SINGULAR else 0.0
        return factor


class Inputs:
    """Inputs by name. Points have a row for each, in order. Inputs in no link are independent."""

    def __init__(
        self, names: Sequence[str], laws: Sequence[Law], links: Sequence[Link] = ()
    ) -> None:
        self.names, self.laws, self.links = tuple(names), tuple(laws), tuple(links)

    def __len__(self) -> int:
        return len(self.names)

    @lazy
    def scores(self) -> list[Scores]:
        """For each input, the map from its own normal score."""
        known = {law: Scores(law) for law in dict.fromkeys(self.laws)}
        return [known[law] for law in self.laws]

    @lazy
    def _conditionals(self) -> list[list[Scores]]:
        """For each t link: the standard laws of its inputs, each given the earlier ones."""
        counts = [(link.df, len(link.names) * (link.df < np.inf)) for link in self.links]
        return [[Scores(named_law("t", df + k)) for k in range(count)] for df, count in counts]

    def with_scores(self, make: Callable[[Law], Scores]) -> "Inputs":
        """The same inputs, with other maps from normal scores."""
        other, make = Inputs(self.names, self.laws, self.links), cache(make)
        other.scores = [*map(make, self.laws)]
        other._conditionals = [[make(one.law) for one in link] for link in self._conditionals]
        return other

    def _rows(self, link: Link) -> list[int]:
        return [self.names.index(name) for name in link.names]

    def from_scores(self, z: Array) -> Array:
        """The inputs at independent standard normal scores, one for each."""
        x, free = np.empty(z.shape), set(range(len(self)))
        for link, conditionals in zip(self.links, self._conditionals, strict=True):
            rows = self._rows(link)
            free, w, squares = free - set(rows), z[rows], np.zeros(z.shape[1])
            for k, standard in enumerate(conditionals):
                w[k] = standard(w[k]) * np.sqrt((link.df + squares) / (link.df + k))
                squares += w[k] ** 2
            for i, u in zip(rows, link.factor @ w, strict=True):
                if conditionals:
                    x[i] = self.scores[i].at_tails(special.stdtr(link.df, -np.abs(u)), u > 0)
                else:
                    x[i] = self.scores[i](u)
        for i in free:
            x[i] = self.scores[i](z[i])
        return x

    def errors(self) -> ErrorModel:
        """The errors that any function of the inputs inherits from their laws."""
        return combined(law.errors() for law in self.laws).anywhere()

    def sample(self, size: int, random: Random) -> Array:
        """Random points."""
        if self.links:
            return self.from_scores(random.standard_normal((len(self), size)))
        return np.array([law.sample(size, random) for law in self.laws])

    def link_scores(self, link: Link, row: int, x: Array) -> Array:
        """The values x of input `row`, on the scale of the copula's own marginal (normal or t)."""
        if link.df == np.inf:
            return self.scores[row].of(x)
        # The inputs of a t link are shifted and scaled t variables.
        _, median, third = self.laws[row].quartiles
        return np.asarray((x - median) / (third - median) * special.stdtrit(link.df, 0.75))

    def logpdf(self, x: Array) -> Array:
        """The logarithm of the joint density, for inputs without point masses."""
        logs = [law.logpdf(row) for law, row in zip(self.laws, x, strict=True)]
        return self.with_links(np.sum(logs, axis=0), x)

    def with_links(self, logs: Array, x: Array) -> Array:
        """The log joint density, given the sum of the inputs' marginal log densities."""
        for link in self.links:
            factor, count, df = link.factor, len(link.names), link.df
            if not np.diag(factor).all():
                raise FoldError("Some inputs determine another, so they have no joint density.")
            u = np.array([self.link_scores(link, i, x[i]) for i in self._rows(link)])
            white = linalg.solve_triangular(factor, u, lower=True, check_finite=False)
            squares = np.sum(white**2, axis=0)
            if df == np.inf:
                copula = (np.sum(u**2, axis=0) - squares) / 2
            else:
                marginals = stats.t.logpdf(u, df).sum(axis=0)
                copula = special.gammaln((df + count) / 2) - special.gammaln(df / 2)
                copula -= count / 2 * np.log(df * np.pi)
                copula -= (df + count) / 2 * np.log1p(squares / df) + marginals
            linked = logs + copula - np.log(np.diag(factor)).sum()
            logs = np.where(np.isfinite(copula), linked, np.minimum(logs, -np.inf))
        return logs
