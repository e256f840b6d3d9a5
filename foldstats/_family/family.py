"""A family of laws: a source of bases, a chain, and their parameters."""

import keyword
import re
import unicodedata
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import FoldError, ParameterError, UndefinedError, is_muted, muted
from .._expression.graph import X
from .._laws.answers import warn_of_overall_errors
from .._laws.folded.transform import TransformedLaw
from .._laws.image import image_with_folds
from .._laws.interface import Law
from .._laws.wrappers.bounded import BoundedLaw
from .._laws.wrappers.tabulated import tabulated
from .._maps.chain import Chain, MovingChain
from .._maps.formula.map import SymbolicMap
from .._maps.map import Map
from .._maps.restriction import Restriction
from .._numerics.arrays import Array, quietly
from .._numerics.bounds import Bounds
from .._numerics.cache import Cache
from .._several.closed_forms import closed_form
from .source import Source

# Size of a family's cache of laws. A law takes 100 kB or more, and megabytes with tables.
CACHED = 64
# Names that clash with the arguments of scipy's methods.
RESERVED = re.compile(
    "loc|scale|size|self|moments|x|q|dist|order|confidence|random_state|discrete|method|tol"
    "|args|kwds|func|lb|ub|conditional|optimizer|data"
)


class Root(NamedTuple):
    """Which random variable a family is a function of.

    Attributes
    ----------
    key
        New for each wrapping of a base and each conditioning.
    depth
        The number of stages that it takes to make the variable.
    values
        The parameters of the variable that have been fixed since.
    """

    key: uuid.UUID
    depth: int = 0
    values: tuple[tuple[str, float], ...] = ()


@dataclass
class _Built:
    """A law at fixed parameters: tabulated, untabulated, and its `TransformedLaw`, if any."""

    tabulated: Law
    exact: Law
    folded: TransformedLaw | None
    has_warned: bool = False

    def handed_out(self) -> Law:
        """The tabulated law. The first call that is not muted warns of any overall inaccuracy."""
        if not (self.has_warned or is_muted()):
            warn_of_overall_errors(self.exact)
            self.has_warned = True
        return self.tabulated


class Family:
    """All that defines a `FoldedTransform`. Frozen and derived objects share it, or parts of it.

    Attributes
    ----------
    parameters, shapes
        The free parameters, as the user wrote them and as scipy knows them.
    """

    def __init__(self, source: Source, chain: Chain, root: Root | None = None) -> None:
        self.source, self.chain, self.root = source, chain, root or Root(uuid.uuid4())
        self.parameters = tuple(dict.fromkeys(source.parameters + chain._parameters))
        self.shapes = tuple(map(shape_name, self.parameters))
        if len(set(self.shapes)) < len(self.shapes):
            clash = max(self.shapes, key=self.shapes.count)
            raise FoldError(
                f"Two parameters would both be the shape {clash!r}. Rename one of them."
            )
        self._chains: Cache[Chain] = Cache(CACHED)
        self._laws: Cache[_Built | FoldError] = Cache(CACHED)

    def __repr__(self) -> str:
        return f"{self.source!r}" + f", {self.chain!r}" * (not self.chain._is_identity)

    def bounds(self) -> list[Bounds]:
        """For each parameter: its closed range, and whether it must be an integer."""
        source, chain, names = self.source, self.chain, self.parameters
        return [source.bounds(n) if n in source.parameters else chain._bounds(n) for n in names]

    def law(self, values: Sequence[float] = ()) -> Law:
        """The law at these values of the parameters, with tables for large calls.

        Raises
        ------
        ParameterError, UndefinedError
            If there is none.
        """
        return self._found(values).handed_out()

    def exact(self, values: Sequence[float] = ()) -> Law:
        """The law without tables, and without any warning: for other laws to be built on."""
        return self._found(values).exact

    def folded(self) -> TransformedLaw | None:
        """The law of a family without parameters, if it is found from one set of folds."""
        return self._found(()).folded

    @quietly
    def plain(self, values: Sequence[float] = ()) -> Law:
        """The `exact` law or, if the map is the identity, the source's law, which is cheaper."""
        if not self.chain._is_identity:
            return self.exact(values)
        return self.source.law(dict(zip(self.parameters, values, strict=True)))

    def representatives(self, values: Sequence[float], shares: Array) -> Array:
        """A cheap stand-in for a sample: g at rough quantiles of X, at probabilities `shares`."""
        named = dict(zip(self.parameters, values, strict=True))
        return self._chain(named)._values(self.source.representatives(named, shares))

    def valid(self, values: Sequence[float]) -> Law | None:
        """The law at these values, or None if it has none. Without parameters, raise instead."""
        if not self.parameters:
            return self.law()
        found = self._laws.get(tuple(values), lambda: self._build(values))
        return None if isinstance(found, FoldError) else found.handed_out()

    def _found(self, values: Sequence[float]) -> _Built:
        found = self._laws.get(tuple(values), lambda: self._build(values))
        if isinstance(found, FoldError):
            raise type(found)(*found.args)
        return found

    @quietly
    def _build(self, values: Sequence[float]) -> _Built | FoldError:
        named = dict(zip(self.parameters, values, strict=True))
        try:
            chain, folded = self._chain(named), None
            if (law := self.source.through(named, chain)) is None:
                law = self.source.law(named)
                if not chain._is_identity or (self.source.folds_identity and law.has_density):
                    direct = closed_form if self.source.is_reduced else None
                    law, folded = image_with_folds(law, chain, direct)
        except (ParameterError, UndefinedError) as error:
            return error.with_traceback(None)
        handed_out = tabulated(law)
        if self.source.is_reduced and (other := self.estimated()):
            estimate, source = muted()(partial(other.exact, values)), self.source
            handed_out = BoundedLaw(handed_out, estimate, source.rtol, source.work_share)
        return _Built(handed_out, law, folded)

    def estimated(self) -> "Family | None":
        """The family with its models estimated; or None if it has none that could be."""
        source = self.source.estimated()
        return None if source is None else Family(source, self.chain, self.root)

    def _kept(self, chain: Chain) -> Chain:
        """The chain to cache: a `MovingChain` if the base has free parameters."""
        return MovingChain._like(chain) if self.source.parameters else chain

    def _chain(self, named: dict[str, float]) -> Chain:
        """The chain with its parameters fixed. It keeps its folding while only the base changes."""
        for name in self.chain._parameters:
            check_value(name, named[name], self.chain._bounds(name))
        key = tuple(named[name] for name in self.chain._parameters)
        return self._chains.get(key, lambda: self._kept(self.chain._bind(named)))

    def bind(self, values: Sequence[float], loc: float = 0.0, scale: float = 1.0) -> "Family":
        """The family with its parameters fixed, and its values scaled and shifted."""
        named = dict(zip(self.parameters, values, strict=True)) if self.parameters else {}
        family = self.fixing(named)
        if (loc, scale) == (0, 1):
            return family
        check_loc_and_scale(loc, scale)
        return family.then(SymbolicMap._of(X * scale + loc, f"{scale:g}*x + {loc:g}", {}))

    def fixing(self, named: dict[str, float]) -> "Family":
        """The family with any of the source's parameters fixed, and all or none of the rest."""
        if not named:
            return self
        early = [n for stage in self.chain.stages[: self.root.depth] for n in stage._parameters]
        fixed = {name: named[name] for name in (*self.source.parameters, *early) if name in named}
        root = self.root._replace(values=self.root.values + tuple(fixed.items()))
        whole = named.keys() >= set(self.chain._parameters)
        return Family(self.source.bind(named), self._chain(named) if whole else self.chain, root)

    def then(self, following: Map) -> "Family":
        """The family of a function of this one."""
        chain = self.chain.then(following)
        return self if chain is self.chain else Family(self.source, chain, self.root)

    def given(self, lo: float, hi: float, closed: str = "both") -> "Family":
        """The family conditioned on lo ≤ Y ≤ hi, which is a new random variable."""
        return self.then(Restriction(lo, hi, closed)).with_new_root()

    def with_new_root(self) -> "Family":
        """An independent copy."""
        depth = 0 if self.chain._is_identity else len(self.chain.stages)
        return Family(self.source, self.chain, Root(uuid.uuid4(), depth))


def check_loc_and_scale(loc: float, scale: float) -> None:
    """Refuse a shift or a scale that is out of its range."""
    if not (np.isfinite(loc) and 0 < scale < np.inf):
        raise ParameterError(f"loc must be finite and scale positive, not {loc:g} and {scale:g}.")


def check_value(name: str, value: float, bounds: Bounds) -> None:
    """Refuse a parameter that is out of its range."""
    lo, hi, integer = bounds
    if not (np.isfinite(value) and lo <= value <= hi) or (integer and value % 1):
        kind = "an integer" if integer else "a finite number"
        raise ParameterError(f"{name} must be {kind} in [{lo:g}, {hi:g}], not {value:g}.")


def shape_name(name: str) -> str:
    """A parameter's name as a shape: Greek letters spelt out, other marks dropped, and an
    underscore after a name that Python or scipy has taken. scipy passes shapes to `exec`.

    >>> [shape_name(name) for name in ("v", "α", "λ", "a_{1}", "_k", "scale")]
    ['v', 'alpha', 'lambda_', 'a_1', 'k', 'scale_']
    """
    spelt = "".join(map(_spelt, unicodedata.normalize("NFKD", name)))
    plain = re.sub(r"\W", "", spelt, flags=re.ASCII).lstrip("_")
    if not plain[:1].isalpha():
        plain = "p" + plain
    return plain + "_" if keyword.iskeyword(plain) or RESERVED.fullmatch(plain) else plain


def _spelt(letter: str) -> str:
    words = unicodedata.name(letter, "").split()
    if words[:1] != ["GREEK"]:
        return letter
    name = words[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if "CAPITAL" in words else name
