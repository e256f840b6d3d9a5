"""Values that stand for a family's law at many rows of shapes: quantiles of X, put through g."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ... import _scipy
from ..._batch.folded.formulas import ScipyFormulas
from ..._expression.graph import X, parameter
from ..._expression.program import Program
from ..._family.bases import ConstantSource
from ..._family.family import Family
from ..._family.mixture import MixtureSource
from ..._family.scipy_source import ScipySource
from ..._folding.pieces import Status
from ..._maps.map import Map
from ..._numerics.arrays import Array
from ..._numerics.cache import Cache
from ..objective.closed_likelihood import formulas_of
from ..objective.cost import NO_LAW

# The number of quantiles that stand for X.
BASE_NODES = 256
BASE_SHARES = (np.arange(BASE_NODES) + 0.5) / BASE_NODES
# Families whose quantiles scipy finds by a search, which is slow or warns at extreme shapes.
SLOW_QUANTILES = "invgauss", "ncf", "nct", "ncx2", "rice", "skewnorm", "wald"
# A golden-ratio permutation, for an independent variable: the pairs fill the square evenly.
SHUFFLED = BASE_SHARES[np.argsort(np.arange(BASE_NODES) * (np.sqrt(5) - 1) / 2 % 1)]


class Representatives:
    """No law is folded. A formula, a base's loc and scale, and a mixture take all rows at once.

    Parameters
    ----------
    covariates
        The parameters that differ from each row to the next.

    Attributes
    ----------
    conditions
        Whether NaN may stand for a value that is conditioned away. Else the row has no law.
    is_endless
        Whether inf may stand for a share that never fails. Else the row has no law.
    one_by_one
        The parameters of which each new value needs work of its own.
    """

    def __init__(self, family: Family, covariates: Collection[str] = ()) -> None:
        self._family, source, stages = family, family.source, family.chain.stages
        self.conditions = any(stage._void == Status.EXCLUDED for stage in stages)
        self._programs = {
            stage: Program([node], [X, *map(parameter, stage._parameters)])
            for stage in dict.fromkeys(stages)
            if stage._parameters and (node := stage._formula()) is not None
        }
        self._standard: dict[str, float] = {}
        self._members: list[Representatives] = []
        self._tables: Cache[Array] = Cache(BASE_NODES)
        self._formulas = formulas_of(source) if isinstance(source, ScipySource) else None
        if (own := self._formulas) and ("ppf" not in own.own or own.dist.name in SLOW_QUANTILES):
            self._formulas = None
        if isinstance(source, ScipySource) and source.domain is None:
            placement = {"base_loc": 0.0, "base_scale": 1.0}
            self._standard = {n: v for n, v in placement.items() if n in source.parameters}
        self._keys = slow = [name for name in source.parameters if name not in self._standard]
        # If the base's shapes are covariates, use scipy's ppf: a table per row costs far more.
        self._by_ppf = False
        if isinstance(source, ScipySource) and (source.domain is None or self._formulas):
            varies_by_row = not set(slow).isdisjoint(covariates)
            self._by_ppf = varies_by_row and _scipy.own_hook(source.dist, "ppf") is not None
        slow = [] if self._by_ppf else slow
        if isinstance(source, MixtureSource):
            self._members = [Representatives(one.family, covariates) for one in source.members]
            slow = [
                name
                for member, inner in zip(source.members, self._members, strict=True)
                for name, own in zip(member.names, member.family.parameters, strict=True)
                if own in inner.one_by_one
            ]
        is_never = isinstance(source, ConstantSource) and source.value == np.inf
        self.is_endless: bool = is_never or any(one.is_endless for one in self._members)
        opaque = (stage for stage in stages if stage not in self._programs)
        self.one_by_one: set[str] = {*slow, *(n for stage in opaque for n in stage._parameters)}

    def __call__(self, shapes: Array, shares: Array) -> Array:
        """Values in shape (rows, nodes), given rows of shapes and of probabilities of X."""
        named = dict(zip(self._family.parameters, shapes.T, strict=True))
        x = self._inputs(named, np.broadcast_to(shares, (len(shapes), shares.shape[-1])))
        for stage in self._family.chain.stages:
            if stage in self._programs:
                x = self._programs[stage](x, *(named[n][:, None] for n in stage._parameters))[0]
            else:
                x = _row_by_row(stage, named, x)
        return x

    def _inputs(self, named: Mapping[str, Array], shares: Array) -> Array:
        source = self._family.source
        if isinstance(source, MixtureSource):
            return self._mixed(source, source._all(named), shares)  # type: ignore[arg-type]
        if self._by_ppf and self._formulas:
            return self._by_formulas(self._formulas, named, np.clip(shares, *BASE_SHARES[[0, -1]]))
        if isinstance(source, ScipySource) and self._by_ppf:
            given = source.given({name: values[:, None] for name, values in named.items()})
            if _scipy.is_discrete(source.dist):
                del given["scale"]
            return np.asarray(source.dist.ppf(np.clip(shares, *BASE_SHARES[[0, -1]]), **given))
        keys, row = _distinct([named[name] for name in self._keys], len(shares))
        if self._formulas and self._keys:
            columns = dict(zip(self._keys, np.transpose(keys), strict=True))
            tables = self._by_formulas(self._formulas, columns | self._standard, BASE_SHARES)
        else:
            tables = np.array([self._tables.get(key, partial(self._table, key)) for key in keys])
        node = np.clip((shares * BASE_NODES).astype(int), 0, BASE_NODES - 1)
        x: Array = tables[row[:, None], node]
        if isinstance(source, ScipySource) and "base_scale" in self._standard:
            centre = source.fixed.get("loc", 0.0)
            x = centre + (x - centre) * named["base_scale"][:, None]
        return x + named["base_loc"][:, None] if "base_loc" in self._standard else x

    def _by_formulas(
        self, formulas: ScipyFormulas, named: Mapping[str, Any], shares: Array
    ) -> Array:
        """Quantiles of a scipy base within its domain, with a row for each row of parameters."""
        source = self._family.source
        assert isinstance(source, ScipySource)
        given = source.given(named)
        columns = np.broadcast_arrays(*(np.reshape(given[n], (-1, 1)) for n in given))
        given = dict(zip(given, columns, strict=True))
        loc, scale, shapes = given["loc"], given["scale"], [given[n] for n in source.shapes]
        least, most = formulas.dist.support(*shapes)

        def formula(name: str, z: Array, mask: Any) -> Array:
            z, mask, *own = np.broadcast_arrays(z, mask & (scale > 0) & (least < most), *shapes)
            found = np.full(z.shape, np.nan)
            with suppress(*NO_LAW):
                found[mask] = formulas(name, z[mask], [one[mask] for one in own])
            return found

        if source.domain is None:
            return np.asarray(loc + scale * formula("ppf", shares, True))
        ends = (np.array(source.domain) - loc) / scale
        cdf, sf = (formula(name, ends, (ends > least) & (ends < most)) for name in ("cdf", "sf"))
        cdf = np.where(ends <= least, 0.0, np.where(ends >= most, 1.0, cdf))
        sf = np.where(ends <= least, 1.0, np.where(ends >= most, 0.0, sf))
        upper = cdf[:, :1] > 0.5
        start, stop = np.hsplit(np.where(upper, sf, cdf), 2)
        p = np.where(start == stop, np.nan, start + shares * (stop - start))
        z = np.where(upper, formula("isf", p, upper & (p > 0)), formula("ppf", p, ~upper & (p > 0)))
        return np.asarray(loc + scale * z)

    def _table(self, key: tuple[float, ...]) -> Array:
        named = dict(zip(self._keys, key, strict=True)) | self._standard
        try:
            return self._family.source.representatives(named, BASE_SHARES)
        except (*NO_LAW, ArithmeticError):
            return np.full(BASE_NODES, np.nan)

    def _mixed(self, source: MixtureSource, named: Mapping[str, Array], shares: Array) -> Array:
        """Values of a mixture: each component takes a slice of (0, 1) as wide as its weight."""
        x, zeros = np.full(shares.shape, np.nan), np.zeros(len(shares))
        weights = source.weights(named, zeros)[..., None]
        for member, inner, weight in zip(source.members, self._members, weights, strict=True):
            shapes = np.reshape([named[name] + zeros for name in member.names], (-1, len(zeros)))
            x = np.where(shares >= 0, inner(shapes.T, np.nan_to_num(shares / weight, posinf=0)), x)
            shares = shares - weight
        return x


def _distinct(columns: list[Array], count: int) -> tuple[list[tuple[float, ...]], Array]:
    """The distinct rows of some columns, and which of them each row is."""
    if not columns:
        return [()], np.zeros(count, dtype=int)
    seen: dict[tuple[float, ...], int] = {}
    rows = zip(*(column.tolist() for column in columns), strict=True)
    labels = [seen.setdefault(row, len(seen)) for row in rows]
    return list(seen), np.array(labels)


def _row_by_row(stage: Map, named: Mapping[str, Array], x: Array) -> Array:
    keys, row = _distinct([named[name] for name in stage._parameters], len(x))
    y = np.full(x.shape, np.nan)
    for k, key in enumerate(keys):
        if (at := (row == k)[:, None] & ~np.isnan(x)).any():
            with suppress(*NO_LAW, ArithmeticError):
                y[at] = stage._bind(dict(zip(stage._parameters, key, strict=True)))._values(x[at])
    return y
