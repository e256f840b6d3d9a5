"""A distribution from its mean and deviation, or from its quantiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from . import _scipy
from ._errors import FoldError, muted
from ._fitting.arguments import number
from ._labels import by_label
from ._numerics.arrays import EPS, Array, quietly
from ._numerics.bounds import UNBOUNDED, Bounds

# A condition is met to this share of the spread. Some of scipy's moments have no more digits.
CONDITION_RTOL = 1e-7
# Points of the scan for each free shape, how far they reach, and how many of the best are refined.
MATCH_SCAN, MATCH_REACH, MATCH_STARTS = 16, 4.0, 4
# The residual of shapes at which a condition has no value.
NO_MATCH = 1e3


class _Condition(NamedTuple):
    """A mean, a standard deviation, or the quantile at `p`."""

    kind: str
    value: float
    p: float = np.nan

    def __str__(self) -> str:
        name = self.kind if self.kind != "quantile" else f"the quantile at {self.p:g}"
        return f"{name} = {self.value:.10g}"


def matching(
    family: Any,
    *,
    mean: float | None = None,
    std: float | None = None,
    quantiles: Mapping[float, float] | None = None,
    **fixed: float,
) -> Any:
    """A family, frozen so that it has this mean, standard deviation or quantiles.

    Of the parameters that are not fixed, as many are solved for as there are conditions: first the
    shapes, then ``scale``, then ``loc``.

    Parameters
    ----------
    family : scipy.stats.rv_continuous, rv_discrete or FoldedTransform
        Not frozen.
    mean, std : float, optional
    quantiles : dict, optional
        The value at each of some probabilities.
    **fixed : float
        Parameters that are given, by name.

    Returns
    -------
    frozen distribution

    Raises
    ------
    FoldError
        If no parameters are found that meet the conditions.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> strength = fs.matching(stats.lognorm, mean=350, std=25)
    >>> print(f"{strength.kwds['s']:.5f} {strength.ppf(0.05):.1f}")
    0.07134 310.5
    >>> print(f"{fs.matching(stats.gumbel_r, quantiles={0.5: 20, 0.98: 31}).mean():.3f}")
    20.656
    """
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            "matching takes a family that is not frozen, such as stats.lognorm or a "
            f"FoldedTransform with shapes; not {type(family).__name__}."
        )
    conditions, bounds = _conditions(mean, std, quantiles), _scipy.shape_bounds(family)
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, *["scale"] * isinstance(family, stats.rv_continuous), "loc"]
    if unknown := [name for name in fixed if name not in names]:
        raise FoldError(f"{unknown[0]!r} is not among the parameters: {', '.join(names)}.")
    given = {name: number(value, name, finite=False) for name, value in fixed.items()}
    unfixed = [name for name in names if name not in given]
    free, rest = unfixed[: len(conditions)], unfixed[len(conditions) :]
    if len(free) < len(conditions):
        raise FoldError(
            f"{len(conditions)} conditions are too many for the parameters that are not fixed: "
            f"{', '.join(free) or 'there is none'}."
        )
    whole = [name for name in free if bounds.get(name, UNBOUNDED)[2]]
    if needed := whole + [name for name in rest if name in shapes]:
        why = "It is an integer" if whole else "There are more shapes than conditions"
        raise FoldError(f"{needed[0]} cannot be solved for. {why}: fix it, as in {needed[0]}=2.")
    varied = {name: bounds.get(name, UNBOUNDED) for name in free if name in shapes}
    with muted():
        found, miss = _Match(family, conditions, given, free, varied).best()
    if isinstance(family, stats.rv_discrete) and miss <= CONDITION_RTOL:
        miss = _miss_of_count(family, found, conditions, "loc" in free)
    if not (miss <= CONDITION_RTOL and found.get("scale", 1) > 0):
        raise FoldError(
            f"No {' and '.join(free)} of {family.name} were found that give "
            f"{' and '.join(map(str, conditions))}. Check that the family can have those, or fix "
            "a parameter, so that another is solved for."
        )
    return family(**found)


def _miss_of_count(
    family: Any, found: dict[str, float], conditions: list[_Condition], is_shifted: bool
) -> float:
    """The search took a count for continuous. Round a `loc` that it found, and give the miss."""
    miss = 0.0
    if is_shifted:
        miss, found["loc"] = abs(found["loc"] - round(found["loc"])), round(found["loc"])
    frozen = family(**found)
    misses = (abs(frozen.ppf(one.p) - one.value) for one in conditions if one.kind == "quantile")
    return float(max([miss, *misses]))


def _conditions(mean: Any, std: Any, quantiles: Any) -> list[_Condition]:
    moments = {"mean": mean, "std": std}
    found = [_Condition(k, number(v, k)) for k, v in moments.items() if v is not None]
    if std is not None and not found[-1].value > 0:
        raise FoldError(f"std must be positive, not {std}.")
    if quantiles is not None:
        quantiles = by_label(quantiles, getattr(quantiles, "keys", tuple)())
        if not isinstance(quantiles, Mapping):
            raise TypeError("quantiles is a dict from probabilities to values: {0.05: 310}.")
        pairs = sorted(
            (number(p, "A probability"), number(y, "A quantile")) for p, y in quantiles.items()
        )
        if not all(0 <= p <= 1 for p, _ in pairs) or (np.diff([y for _, y in pairs]) <= 0).any():
            raise FoldError(
                "quantiles needs probabilities from 0 to 1 as its keys, and values that rise with "
                f"them; not {dict(pairs)}."
            )
        found += [_Condition("quantile", y, p) for p, y in pairs]
    if not found:
        raise FoldError("There is nothing to match. Give mean=, std= or quantiles=.")
    return found


class _Match:
    """The search among the shapes. Every condition is linear in loc and scale."""

    def __init__(
        self,
        family: Any,
        conditions: list[_Condition],
        given: dict[str, float],
        free: list[str],
        varied: dict[str, Bounds],
    ) -> None:
        self._family, self._conditions = family, conditions
        self._given, self._varied = given, varied
        self._placing = [name for name in free if name not in varied]
        self._targets = values = np.array([one.value for one in conditions])
        self._shifts = np.array([one.kind != "std" for one in conditions])
        places, deviations = values[self._shifts], values[~self._shifts]
        spread = max([np.ptp(places) if len(places) else 0.0, *deviations])
        units = np.fmin(np.where(values, np.abs(values), np.nan), spread or np.nan)
        self._units = np.nan_to_num(units, nan=1.0) + 8 * EPS / CONDITION_RTOL * np.abs(values)

    @quietly
    def best(self) -> tuple[dict[str, float], float]:
        """The parameters that come nearest, and their greatest relative miss."""
        best = self._refined(np.full(len(self._varied), 0.5))
        if self._varied and best[1] > CONDITION_RTOL:
            count = len(self._varied)
            shares = stats.qmc.Halton(count, seed=0).random(MATCH_SCAN * count**2)
            scan = sorted(MATCH_REACH * special.ndtri(shares), key=self._miss)
            for start in scan[:MATCH_STARTS]:
                best = min(best, self._refined(start), key=lambda one: one[1])
                if best[1] <= CONDITION_RTOL:
                    break
        return best

    def _misses(self, u: Array) -> Array:
        return self._at(u)[1]

    def _miss(self, u: Array) -> float:
        return float(np.abs(self._misses(u)).max())

    def _refined(self, u: Array) -> tuple[dict[str, float], float]:
        if len(u):
            u = optimize.least_squares(
                self._misses, u, xtol=EPS, ftol=1e-14, gtol=None, max_nfev=100
            ).x
        return self._at(u)[0], self._miss(u)

    def _at(self, u: Array) -> tuple[dict[str, float], Array]:
        """The parameters at a point of the search, with the best loc and scale; and the misses."""
        tried = map(_within, u, self._varied.values())
        values = self._given | dict(zip(self._varied, tried, strict=True))
        shapes = {name: value for name, value in values.items() if name not in ("loc", "scale")}
        columns = {"scale": self._standard(shapes), "loc": self._shifts * 1.0}
        if not np.isfinite(columns["scale"]).all():
            return values, np.full(len(self._units), NO_MATCH)
        placement = {"scale": values.get("scale", 1.0), "loc": values.get("loc", 0.0)}
        if self._placing:
            rest = sum(placement[n] * columns[n] for n in columns if n not in self._placing)
            matrix = np.transpose([columns[name] / self._units for name in self._placing])
            sizes = np.fmax(np.abs(matrix).max(axis=0), 1e-300)
            matrix, wanted = matrix / sizes, (self._targets - rest) / self._units
            solved = (inverse := np.linalg.pinv(matrix)) @ wanted
            # A second pass recovers the digits of a scale that is small beside loc.
            solved += inverse @ (wanted - matrix @ solved)
            values |= dict(zip(self._placing, (solved / sizes).tolist(), strict=True))
            placement |= {name: values[name] for name in self._placing}
        got = max(placement["scale"], 0) * columns["scale"] + placement["loc"] * columns["loc"]
        misses = np.arcsinh((got - self._targets) / self._units)
        return values, np.clip(np.nan_to_num(misses, nan=NO_MATCH), -NO_MATCH, NO_MATCH)

    def _standard(self, shapes: dict[str, float]) -> Array:
        """What each condition is about, at loc 0 and scale 1; NaN if there is no such law."""
        try:
            frozen = self._family(**shapes)
            return np.array([_value_of(frozen, one) for one in self._conditions], dtype=float)
        except (FoldError, OverflowError):
            return np.full(len(self._conditions), np.nan)


def _value_of(frozen: Any, condition: _Condition) -> Any:
    if condition.kind != "quantile":
        return getattr(frozen, condition.kind)()
    y = frozen.ppf(condition.p)
    if isinstance(frozen.dist, stats.rv_discrete):
        # Spread over its step, a count's quantile moves steadily. It is met in the step's middle.
        return y + 0.5 - (frozen.cdf(y) - condition.p) / frozen.pmf(y)
    return y


def _within(u: float, bounds: Bounds) -> float:
    """A map from the real line onto a shape's range, on which it takes values of any size."""
    lo, hi, _ = bounds
    if np.isfinite(hi - lo):
        return float(lo + (hi - lo) * special.expit(u))
    if np.isfinite(lo) or np.isfinite(hi):
        return float(lo + np.exp(u) if np.isfinite(lo) else hi - np.exp(u))
    return float(np.sinh(u))
