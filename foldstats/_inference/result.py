"""The result of `foldstats.fit`."""

from collections import namedtuple
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from .._distribution import FoldedTransform
from .._errors import FoldError, warn
from .._family.bases import family_of
from .._fitting.objective.cost import Optimum, Point
from .._fitting.objective.data import Data
from .._fitting.observations import real_numbers
from .._fitting.search.checks import unbounded
from .._fitting.search.identify import Flat
from .._laws.interface import Law, as_generator
from .._laws.wrappers.tabulated import TabulatedLaw
from .._numerics.arrays import Array, quietly
from .._numerics.cache import lazy
from .._parallel import Parallel, Workers
from .._signatures import Frozen
from .._text import as_table
from . import intervals
from .covariates import checked_for_prediction
from .profile import Profile
from .residuals import quantile_residuals

# The refits behind a covariance. They give a standard error to about 7%.
COVARIANCE_REFITS = 99
# A default profile's number of values, and the confidence level of the interval that they span.
PROFILE_VALUES, PROFILE_LEVEL = 21, 0.997
# A profile that gains this much log-likelihood on the estimate has found another optimum.
BETTER = 0.5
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
        the noise was fitted. Covariates are not among them.
    dist
        The distribution, frozen at the estimate. It is that of Y, without noise or rounding. In
        a regression its shapes are arrays, with the covariates of each observation.
    data : ndarray or CensoredData
        The observations.
    method : {"MLE", "MPS", "MM"}
        The method that was used.
    loglik, aic, bic : float or None
        The greatest log-likelihood, and the criteria of Akaike and of Schwarz. They are None if
        the likelihood was not maximised, or has no maximum.
    cov : ndarray
        The covariance of the free parameters, in the order of `params`. It is the inverse of the
        observed information where `confidence_interval` uses that, and else comes from the first
        99 refits of its default bootstrap. A confounded parameter has an infinite variance.
    stderr : dict
        The standard error of each free parameter, from `cov`.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> F = fs.FoldedTransform(stats.norm, "exp(x)", base_params="loc")
    >>> result = fs.fit(F, [0.5, 1, 2, 4, 8])
    >>> print(result.summary(stderr=True))
    Fit of FoldedTransform(norm, ...)
    to 5 observations by maximum likelihood
    log-likelihood -10.46, AIC 22.93
    <BLANKLINE>
    parameter  estimate  std. error  95% interval
    base_loc     0.6931       0.447  -0.1834 to 1.57
    loc               0              fixed
    scale             1              fixed
    """

    def __init__(
        self,
        family: FoldedTransform,
        data: Any,
        found: Optimum,
        flat: Flat,
        covariates: Mapping[str, Array],
        rows: Data,
    ) -> None:
        self._family, self._data, self._found, self._flat = family, data, found, flat
        self._problem, self._covariates, self._rows = found.problem, covariates, rows
        self._bootstrap = intervals.Bootstrap(found)
        self._dist = self._frozen(covariates)

    def _frozen(self, covariates: Mapping[str, Array]) -> Frozen[Any, FoldedTransform]:
        named = self._estimates | {n: v if v.ndim else float(v) for n, v in covariates.items()}
        shapes = [named[name] for name in self._problem.family.shapes]
        return self._family(*shapes, loc=named["loc"], scale=named["scale"])

    @property
    def _estimates(self) -> dict[str, float]:
        pairs = zip(self._problem.names, self._found.point.theta.tolist(), strict=True)
        return {name: value for name, value in pairs if name not in self._covariates}

    @property
    def params(self) -> Any:
        return namedtuple("FitParams", self._estimates)(**self._estimates)

    @property
    def dist(self) -> Frozen[Any, FoldedTransform]:
        return self._dist

    def predict(self, covariates: Any) -> Frozen[Any, FoldedTransform]:
        """The distribution, frozen at the estimate and at these covariates.

        Parameters
        ----------
        covariates : dict or DataFrame
            A number or an array for each covariate of the fit. They broadcast.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> F = fs.FoldedTransform(stats.expon(), "b*z*x")
        >>> result = fs.fit(F, [1, 6, 8], covariates={"z": [1, 2, 4]})
        >>> result.predict({"z": [1, 10]}).mean().round(3)
        array([ 2., 20.])
        """
        family, names = self._problem.family, list(self._covariates)
        return self._frozen(checked_for_prediction(covariates, family, names))

    @property
    def data(self) -> Any:
        return self._data

    @property
    def method(self) -> str:
        return self._found.objective.method

    @property
    def loglik(self) -> float | None:
        return self._loglik

    @lazy
    def _loglik(self) -> float | None:
        if self.method != "MLE" or unbounded(self._found):
            return None
        return self._objective_at(self._found.point)

    @property
    def aic(self) -> float | None:
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        return self._criterion(float(np.log(self._size)))

    def _criterion(self, price: float) -> float | None:
        count, loglik = len(self._problem.free) - len(self._flat.surplus), self.loglik
        return None if loglik is None else price * count - 2 * loglik

    @property
    def _size(self) -> float:
        return self._problem.data.size * self._problem.data.unit

    @quietly
    def _objective_at(self, point: Point) -> float:
        """What the method maximises, without the units that the search gives to densities."""
        if point.unexplained or point.terms is None:
            return -np.inf if point.unexplained else -point.cost * self._problem.data.unit
        terms = self._found.objective.terms(point.theta, 1.0)
        return float(terms.weights @ terms.logs) * self._problem.data.unit

    @property
    def cov(self) -> Array:
        if (cov := self._information_cov) is None:
            random, parallel = np.random.default_rng(0), Parallel(1, False)
            fits = self._bootstrap.fits(COVARIANCE_REFITS, random, parallel, reuse=True)
            cov = np.cov(fits, rowvar=False)
        cov, unknown = cov.copy(), self._flat.involved
        cov[unknown] = cov[:, unknown] = np.nan
        cov[unknown, unknown] = np.inf
        return np.asarray(cov[np.ix_(self._problem.free, self._problem.free)])

    @property
    def stderr(self) -> dict[str, float]:
        names = (self._problem.names[i] for i in self._problem.free)
        return dict(zip(names, np.sqrt(np.diag(self.cov)).tolist(), strict=True))

    def residuals(self) -> Array:
        """Each observation's own cdf value, as a normal score: standard normal under the model.

        The cdf includes any noise and truncation. An observation that is censored, rounded or on a
        point mass is placed at random within its probability, with a fixed seed. These are the
        quantile residuals of Dunn and Smyth (1996).

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> F = fs.FoldedTransform(stats.norm, "exp(x)", base_params="loc")
        >>> fs.fit(F, [8, 1, 0.5]).residuals().round(3)
        array([ 1.617, -0.462, -1.155])
        """
        columns = {self._problem.names.index(n): v for n, v in self._covariates.items()}
        every = replace(self._problem, data=self._rows, covariates=columns)
        return quantile_residuals(every, self._found.point.theta)

    @property
    def _is_drawn_as_residuals(self) -> bool:
        data = self._problem.data
        return bool(self._covariates) or data.censored or data.truncation is not None

    def _observed(self, residuals: bool) -> Law:
        """The law of the residuals, or of Y plus any noise."""
        if residuals:
            return family_of(stats.norm()).law()
        return TabulatedLaw(quietly(self._problem.law)(self._found.point.theta))

    def _drawn(self) -> tuple[Array, Array]:
        """The values that a plot shows, and their weights."""
        problem, data = self._problem, self._problem.data
        if self._is_drawn_as_residuals:
            return quantile_residuals(problem, self._found.point.theta), data.weights
        return data.typical, data.weights

    @lazy
    def _information_cov(self) -> Array | None:
        return intervals.covariance(self._found, self._flat)

    def profile(self, name: str, values: Any = None) -> tuple[Array, Array]:
        """The best fit of the other parameters, at each of some values of one.

        Parameters
        ----------
        name : str
            A free parameter.
        values : array_like, optional
            By default 21, which reach about three standard errors from the estimate.

        Returns
        -------
        values, objective : ndarray
            The objective is what the method maximises: the log-likelihood, the logarithm of the
            product of spacings, or minus the squared errors of the moments. It is −inf where the
            data cannot be explained.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> F = fs.FoldedTransform(stats.norm, "exp(x)", base_params=("loc", "scale"))
        >>> fs.fit(F, [0.5, 1, 2, 4, 8]).profile("base_loc", [0, 1])[1].round(2)
        array([-11.47, -10.69])
        """
        problem = self._problem
        if name not in (free := [problem.names[i] for i in problem.free]):
            raise FoldError(f"{name!r} is not among the free parameters: {', '.join(free)}.")
        i, pins = problem.names.index(name), self._found.objective.pins
        if pins is not None and i in pins.spent:
            raise FoldError(f"{name} holds a point mass on tied data, so it has no profile.")
        profile, centre = Profile(self._found, i), self._found.point.theta[i]
        if values is None:
            ends = np.array(profile.limits(PROFILE_LEVEL))
            # A profile that never falls is shown near the estimate.
            reach = max(abs(centre), 10 * self._found.objective.sizes[i])
            ends = np.where(np.isinf(ends), centre + np.sign(ends) * reach, ends)
            places = np.linspace(-1, 1, PROFILE_VALUES)
            values = np.interp(places, [-1, 0, 1], [ends[0], centre, ends[1]])
            values = np.unique(np.round(values) if problem.integer[i] else values)
        values = np.atleast_1d(real_numbers(values, "values"))
        allowed = np.isfinite(values) & (problem.lo[i] <= values) & (values <= problem.hi[i])
        if not (allowed.all() and not (problem.integer[i] and (values % 1).any())):
            kind = "integers" if problem.integer[i] else "finite numbers"
            raise FoldError(
                f"The values of {name} must be {kind} in [{problem.lo[i]:g}, {problem.hi[i]:g}]."
            )
        best = np.empty(values.shape)
        for k in np.argsort(np.abs(values - centre), axis=None):
            best.flat[k] = self._objective_at(profile.at(float(values.flat[k])))
        self._warn_if_beaten(profile)
        return values, best

    def _warn_if_beaten(self, profile: Profile) -> None:
        if (best := profile.best()).cost < self._found.point.cost - BETTER:
            warn(
                f"The profile has met a better fit than the estimate: "
                f"{self._problem.describe(best.theta)}. Fit again, with that as the guess."
            )

    def _profile_limits(self, level: float) -> Array:
        if self.method == "MM" or not self._found.smooth:
            raise FoldError(
                "A profile gives no intervals here: it needs likelihood or spacings, and no fold "
                "or end that moves. Leave method= out, to use the bootstrap."
            )
        problem, objective = self._problem, self._found.objective
        limits = np.tile(self._found.point.theta, (2, 1))
        for i in np.setdiff1d(problem.free, self._flat.involved):
            if objective.pins is None or i not in objective.pins.spent:
                limits[:, i] = (profile := Profile(self._found, i)).limits(level)
                self._warn_if_beaten(profile)
        return limits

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
        method : {"information", "profile", "bootstrap"}, optional
            By default, the observed information if the likelihood was maximised and is smooth,
            with no estimate on a bound; otherwise a parametric bootstrap. A profile holds the
            values that a likelihood-ratio test accepts, and need not be symmetric.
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
        if method not in (None, "information", "profile", "bootstrap"):
            raise FoldError(f"method is 'information', 'profile' or 'bootstrap', not {method!r}.")
        if not (isinstance(n_resamples, Integral) and n_resamples > 1):
            raise FoldError(f"n_resamples is a whole number above 1, not {n_resamples!r}.")
        if method == "profile":
            limits = self._profile_limits(level)
        elif method != "bootstrap" and self._information_cov is not None:
            limits = intervals.wald(self._found, self._information_cov, level)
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
            fits = self._bootstrap.fits(n_resamples, as_generator(rng), parallel)
            limits = intervals.from_refits(self._found, fits, level)
        problem = self._problem
        limits[:, self._flat.involved] = [[-np.inf], [np.inf]]
        low, high = np.clip(limits, problem.lo, problem.hi).tolist()
        return {problem.names[i]: (low[i], high[i]) for i in problem.free}

    def summary(
        self, intervals: Mapping[str, tuple[float, float]] | None = None, *, stderr: bool = False
    ) -> str:
        """The fit as a table.

        Parameters
        ----------
        intervals : dict, optional
            Intervals to show, from `confidence_interval`. By default those of 95% are shown if
            they need no bootstrap.
        stderr : bool, optional
            Whether to add a column of the standard errors, which may take a bootstrap.
        """
        problem, heading = self._problem, "interval"
        lines = [
            f"Fit of {self._family!r}",
            f"to {self._size:.10g} observations by {_TITLES[self.method]}",
        ]
        if self.loglik is not None:
            lines.append(f"log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}")
        if intervals is None and self._information_cov is not None:
            intervals, heading = self.confidence_interval(), "95% interval"
        errors = self.stderr if stderr else {}
        rows = [("parameter", "estimate", *["std. error"] * stderr, heading if intervals else "")]
        for name, value in self._estimates.items():
            i = problem.names.index(name)
            note, digits = "" if i in problem.free else "fixed", 6
            if i in self._flat.involved:
                note = "confounded"
            elif intervals and name in intervals:
                low, high = intervals[name]
                # Enough digits to tell the limits apart.
                digits = int(np.clip(3 + np.log10(1 + abs(value) / (high - low or np.inf)), 4, 15))
                note = f"{low:.{digits}g} to {high:.{digits}g}"
            error = f"{errors[name]:.3g}" if name in errors else ""
            rows.append((name, f"{value:.{digits}g}", *[error] * stderr, note))
        lines += ["", *as_table(rows, "<>><" if stderr else "<><")]
        if intervals is None:
            lines += ["", "Intervals need a bootstrap here: call confidence_interval()."]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"FitResult({self.method}: {self._problem.describe(self._found.point.theta)})"
