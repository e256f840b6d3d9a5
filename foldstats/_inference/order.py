"""Signs that covariates or weights are not in the order which `CensoredData` gives its values."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._errors import muted, warn
from .._fitting.objective.cost import Optimum
from .._fitting.objective.regression import Regression
from .._fitting.search.descent import refit
from .._numerics.arrays import quietly

# Covariates that are unrelated to the data pass for related with about this probability.
CHANCE = 1e-3
# Counts in another order must gain this much log-likelihood to be the ones that were meant.
DECISIVE = 5.0

_ORDER = (
    "CensoredData puts uncensored values first, then the left-censored, the right-censored and the "
    "finite intervals"
)


@quietly
def check_order(found: Optimum) -> None:
    """Warn if a fit to `CensoredData` looks as it would with its rows mismatched."""
    problem, theta = found.objective.problem, found.point.theta
    data = problem.data
    kinds = np.isinf(data.low) + 2 * np.isinf(data.high) + 4 * (data.low < data.high)
    if (kinds == kinds[0]).all():
        return
    if isinstance(problem, Regression):
        order = np.random.default_rng(0).permutation(len(data.low))
        shuffled = replace(problem, covariates={i: v[order] for i, v in problem.covariates.items()})
        with muted():
            there, here = (
                replace(found.objective, problem=p, method="MLE").at(theta)
                for p in (shuffled, problem)
            )
        if there.cost - here.cost < stats.chi2.isf(CHANCE, len(problem.covariates)):
            warn(
                f"The covariates explain nothing of the censored data. {_ORDER}: check that the "
                "covariates are in that order too."
            )
    elif data.is_histogram and len(data.cells) == len(data.low) and np.ptp(data.weights):
        increasing = replace(problem, data=data.take(np.argsort(data.low), data.weights))
        if refit(found, increasing, theta).point.cost < found.point.cost - DECISIVE:
            warn(
                f"The weights fit better when taken from the lowest bin to the highest. {_ORDER}: "
                "give the weights in that order, with those of the open bins first."
            )
