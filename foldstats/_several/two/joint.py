"""The joint law of the two inputs, as that of the outer one and that of the inner one given it."""

import numpy as np

from ..._laws.interface import Law
from ..._laws.intervals import endpoints, mass_between
from ..._laws.scipy.adapters import named_law
from ..._laws.wrappers.tabulated import tabulated
from ..._numerics.arrays import Array, Offset, take
from ..inputs import Inputs

# No normal score of a float's probability lies further out.
MAX_SCORE = 38.5


class Joint:
    """Two independent inputs. The outer one is t, and the inner one s."""

    def __init__(self, outer: Law, inner: Law) -> None:
        self.outer, self.inner = outer, inner

    def log_conditional(self, t: Array, dt: Offset, s: Array, ds: Offset) -> Array:
        """The logarithm of the density of s given t."""
        return self.inner.logpdf(s, ds)

    def mass(self, t: Array, dt: Offset, s: Array, ds: Array) -> Array:
        """The probability, given t, between the two rows of s + ds."""
        return _mass(self.inner, s, ds)

    def scale_ratio(self, t: Array, dt: Array, s: Array, ds: Array) -> Array | float:
        """The copula's factor on the ratio of the density's length scales in t and in s."""
        return 1.0


class LinkedJoint(Joint):
    """Two inputs with a copula, on whose scale s given t is a shifted and scaled normal or t."""

    def __init__(self, outer: Law, inner: Law, inputs: Inputs, row: int) -> None:
        super().__init__(outer, inner)
        self._inputs, self._row, self._link = inputs, row, inputs.links[0]
        self._marginal = self._conditional = named_law("norm")
        if (df := self._link.df) < np.inf:
            self._marginal, self._conditional = named_law("t", df), named_law("t", df + 1)

    def _scores(self, row: int, x: Array, dx: Offset) -> Array:
        if self._link.df < np.inf:
            return self._inputs.link_scores(self._link, row, x)
        return np.asarray(np.clip(self._inputs.scores[row].of(x, dx), -MAX_SCORE, MAX_SCORE))

    def _given(self, t: Array, dt: Offset) -> tuple[Array, Array]:
        """The location and the scale of the inner score."""
        r, df = self._link.correlation[0, 1], self._link.df
        u = self._scores(1 - self._row, t, dt)
        widening = np.hypot(np.sqrt(df), u) / np.sqrt(df + 1) if df < np.inf else np.ones(len(t))
        return r * u, np.sqrt((1 - r) * (1 + r)) * widening

    def log_conditional(self, t: Array, dt: Offset, s: Array, ds: Offset) -> Array:
        (loc, scale), u = self._given(t, dt), self._scores(self._row, s, ds)
        ratio = self._conditional.logpdf((u - loc) / scale) - self._marginal.logpdf(u)
        return np.asarray(self.inner.logpdf(s, ds) + ratio - np.log(scale))

    def mass(self, t: Array, dt: Offset, s: Array, ds: Array) -> Array:
        loc, scale = self._given(t, dt)
        z = (self._scores(self._row, s.ravel(), ds.ravel()).reshape(s.shape) - loc) / scale
        mass = _mass(self._conditional, z, 0 * ds)
        # If z's two ends are too close to subtract, use the marginal mass × the copula density.
        if len(at := np.flatnonzero(np.abs(z[1] - z[0]) < 1e-6)):
            middle = s[:, at].mean(axis=0), ds[:, at].mean(axis=0)
            given = t[at], dt[at] if isinstance(dt, np.ndarray) else dt
            ratio = self.log_conditional(*given, *middle) - self.inner.logpdf(*middle)
            close = _mass(self.inner, s[:, at], ds[:, at]) * np.exp(ratio)
            mass[at] = np.where(np.isfinite(close), close, mass[at])
        return mass

    def scale_ratio(self, t: Array, dt: Array, s: Array, ds: Array) -> Array:
        # A copula is singular at an input's ends, so near them prefer solving for the other input.
        return np.asarray(_room(self.outer, t, dt) / _room(self.inner, s, ds))


def _room(law: Law, x: Array, dx: Array) -> Array:
    """About the distance to an end other than 0, in spreads, and 1 far from such ends."""
    room, spread = np.ones(len(x)), law.quartiles[2] - law.quartiles[0]
    for end in law.support:
        if 0 < abs(end) < np.inf:
            distance = np.abs((x - end) + dx)
            room *= distance / (distance + spread)
    return np.asarray(np.maximum(room, 1e-300))


def joint_of(inputs: Inputs, inner: int) -> Joint:
    """The joint law, with the input of this index as the inner one."""
    laws = inputs.laws[1 - inner], inputs.laws[inner]
    return LinkedJoint(*laws, inputs, inner) if inputs.links else Joint(*laws)


def with_tables(inputs: Inputs) -> Inputs:
    """The same inputs, with tables in front of those whose values are slow to compute."""
    laws = [tabulated(law) if law.hints.cost > 1 else law for law in inputs.laws]
    return Inputs(inputs.names, laws, inputs.links)


def _mass(law: Law, x: Array, dx: Array) -> Array:
    ends, count = endpoints(law, x.ravel(), dx.ravel()), x.shape[1]
    return mass_between(law, take(ends, slice(count)), take(ends, slice(count, None)))
