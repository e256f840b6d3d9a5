"""The result of `foldstats.fit`."""

from collections import namedtuple
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from ..._errors import FoldError, warn
from ..._laws.interface import Law
from ..._laws.tabulated import TabulatedLaw
from ..._numerics.arrays import Array, quietly
from ..._parallel import Parallel, Workers
from ..objective.cost import Estimate
from ..objective.terms import likelihood
from ..search.checks import unbounded
from ..search.identify import Flat
from . import intervals

_TITLES = {
    "MLE": "maximum likelihood",
    "MPS": "maximum product of spacings",
    "MM": "the method of moments",
}


class FitResult:
    """What `fit` found. It is not made directly.

    Attributes
    ----------
    params : named tuple
        The shapes, ``loc`` and ``scale``, fixed ones too; then ``noise_scale``, if the width of
        the noise was fitted.
    dist
        The distribution, frozen at the estimate. It is that of Y, without noise or rounding.
    data : ndarray or CensoredData
        The observations.
    method : {"MLE", "MPS", "MM"}
        The method that was used.
    loglik, aic : float or None
        The greatest log-likelihood, and Akaike's criterion. They are None if the likelihood was
        not maximised, or has no maximum.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> F = fs.FoldedTransform(stats.norm, "exp(x)", base_params="loc")
    >>> result = fs.fit(F, [0.5, 1, 2, 4, 8])
    >>> print(result.summary())
    Fit of FoldedTransform(norm, ...)
    to 5 observations by maximum likelihood
    log-likelihood -10.46, AIC 22.93
    <BLANKLINE>
    parameter  estimate  95% interval
    base_loc     0.6931  -0.1834 to 1.57
    loc               0  fixed
    scale             1  fixed
    """

    def __init__(self, family: Any, data: Any, found: Estimate, flat: Flat) -> None:
        self._family, self._data, self._found, self._flat = family, data, found, flat
        self._problem = found.objective.problem
        shapes, loc, scale = self._problem.split(found.point.theta)
        self._dist = family(*shapes, loc=loc, scale=scale)

    @property
    def params(self) -> Any:
        return namedtuple("FitParams", self._problem.names)(*self._found.point.theta.tolist())

    @property
    def dist(self) -> Any:
        return self._dist

    @property
    def data(self) -> Any:
        return self._data

    @property
    def method(self) -> str:
        return self._found.objective.method

    @property
    @quietly
    def loglik(self) -> float | None:
        if self.method != "MLE" or unbounded(self._found):
            return None
        law = self._problem.law(self._found.point.theta)
        terms = likelihood(law, self._problem.data)
        return float(terms.weights @ terms.logs)

    @property
    def aic(self) -> float | None:
        count, loglik = len(self._problem.free) - len(self._flat.surplus), self.loglik
        return None if loglik is None else 2 * count - 2 * loglik

    @property
    def _observed(self) -> Law:
        """The law of one observation: of Y plus the noise, if the fit had any."""
        return TabulatedLaw(quietly(self._problem.law)(self._found.point.theta))

    @cached_property
    def _errors(self) -> Array | None:
        return intervals.standard_errors(self._found, self._flat)

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        method: str | None = None,
        n_resamples: int = 199,
        rng: Any = 0,
        workers: Workers = 1,
        progress: bool = False,
    ) -> dict[str, tuple[float, float]]:
        """An interval (low, high) for each free parameter, by name.

        Parameters
        ----------
        confidence_level : float
            The probability with which each interval is to hold its parameter.
        method : {"information", "bootstrap"}, optional
            By default, the observed information if the likelihood was maximised and is smooth,
            with no estimate on a bound; otherwise a parametric bootstrap.
        n_resamples : int
            The number of the bootstrap's refits. Each starts from the estimate.
        rng : int or numpy Generator
            The bootstrap's seed.
        workers : int, map-like callable or Executor
            The processes that share the refits; -1 for one on each processor.
        progress : bool
            Whether to show a bar. It needs tqdm.

        Notes
        -----
        Intervals keep to the bounds. That of a confounded parameter is its whole range.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> F = fs.FoldedTransform(stats.norm, "exp(x)", base_params="loc")
        >>> fs.fit(F, [0.5, 1, 2, 4, 8]).confidence_interval(0.9)
        {'base_loc': (-0.042..., 1.428...)}
        """
        level, parallel = confidence_level, Parallel(workers, progress)
        if not 0 < level < 1:
            raise FoldError(f"confidence_level lies between 0 and 1, as 0.95 does; not {level}.")
        if method not in (None, "information", "bootstrap"):
            raise FoldError(f"method is 'information' or 'bootstrap', not {method!r}.")
        if not (isinstance(n_resamples, Integral) and n_resamples > 1):
            raise FoldError(f"n_resamples is a whole number above 1, not {n_resamples!r}.")
        if method != "bootstrap" and self._errors is not None:
            limits = intervals.wald(self._found, self._errors, level)
        elif method == "information":
            raise FoldError(
                "The observed information gives no intervals here: it needs a maximum of a smooth "
                "likelihood, inside the bounds. Leave method= out, to use the bootstrap."
            )
        else:
            if n_resamples < (needed := int(np.ceil(2 / (1 - level) - 1 - 1e-9))):
                warn(
                    f"{n_resamples} refits make too narrow an interval: it needs {needed} or more."
                )
            random = np.random.default_rng(rng)
            limits = intervals.bootstrap(self._found, level, n_resamples, random, parallel)
        problem = self._problem
        limits[:, self._flat.involved] = [[-np.inf], [np.inf]]
        low, high = np.clip(limits, problem.lo, problem.hi).tolist()
        return {problem.names[i]: (low[i], high[i]) for i in problem.free}

    def summary(self, intervals: Mapping[str, tuple[float, float]] | None = None) -> str:
        """The fit as a table.

        Parameters
        ----------
        intervals : dict, optional
            Intervals to show, from `confidence_interval`. By default those of 95% are shown if
            they need no bootstrap.
        """
        problem, heading = self._problem, "interval"
        lines = [
            f"Fit of {self._family!r}",
            f"to {problem.data.size} observations by {_TITLES[self.method]}",
        ]
        if self.loglik is not None:
            lines.append(f"log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}")
        if intervals is None and self._errors is not None:
            intervals, heading = self.confidence_interval(), "95% interval"
        rows = [("parameter", "estimate", heading if intervals else "")]
        for i, (name, value) in enumerate(self.params._asdict().items()):
            note, digits = "" if i in problem.free else "fixed", 6
            if i in self._flat.involved:
                note = "confounded"
            elif intervals and name in intervals:
                low, high = intervals[name]
                # Enough digits to tell the limits apart.
                digits = int(np.clip(3 + np.log10(1 + abs(value) / (high - low or np.inf)), 4, 15))
                note = f"{low:.{digits}g} to {high:.{digits}g}"
            rows.append((name, f"{value:.{digits}g}", note))
        left, middle = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines += ["", *(f"{a:<{left}}  {b:>{middle}}  {c}".rstrip() for a, b, c in rows)]
        if intervals is None:
            lines += ["", "Intervals need a bootstrap here: call confidence_interval()."]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"FitResult({self.method}: {self._problem.describe(self._found.point.theta)})"
