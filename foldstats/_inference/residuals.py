"""Quantile residuals: each observation's own cdf value, as a normal score."""

import numpy as np
from scipy import special

from .._fitting.objective.data import ATOM_RTOL
from .._fitting.objective.problem import Problem
from .._numerics.arrays import TINY, Array, quietly


@quietly
def quantile_residuals(problem: Problem, theta: Array) -> Array:
    """The score of each row, drawn within its interval or point mass if it has one."""
    data = problem.data
    (least, most), is_tied = data.window, np.isin(data.low, data.values[data.counts > 1])
    reach = np.where(
        data.is_exact, ATOM_RTOL * (np.abs(data.low) + data.spread * is_tied) + TINY, 0
    )
    edges = np.clip([least, data.low - reach, data.high + reach, most], least, most)
    below, within, above = (problem.log_between(theta, *edges[k : k + 2]) for k in range(3))
    share = np.random.default_rng(0).random(len(reach))
    lower = np.logaddexp(below, within + np.log(share))
    upper = np.logaddexp(above, within + np.log1p(-share))
    # The smaller tail keeps the digits of an outlier on either side.
    score = special.ndtri_exp(np.minimum(lower, upper) - np.logaddexp(lower, upper))
    return np.asarray(np.where(lower < upper, score, -score))
