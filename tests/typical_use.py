"""Typical use, with the types that an editor should show. mypy checks it, and a test runs it."""

from typing import TYPE_CHECKING, assert_type

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import foldstats as fs

Floats = NDArray[np.float64]
Y = fs.FoldedTransform(stats.norm(), "x^2")
F = fs.FoldedTransform(stats.norm(), "a*x")

# Numbers give numbers, and arrays give arrays.
assert_type(Y.cdf(1), np.float64)
assert_type(Y.pdf([1, 2]), Floats)
assert_type(Y.ppf(q=np.linspace(0.1, 0.9, 3)), Floats)
assert_type(Y.pmf(Y.median()), np.float64)
assert_type(Y.mean(), np.float64)
assert_type(Y.interval(0.9), tuple[np.float64, np.float64])
assert_type(Y.support(), tuple[np.float64, np.float64])
assert_type(Y.stats(), tuple[np.float64, ...])
assert_type(Y.stats(moments="s"), np.float64)
assert_type(Y.tail_mean(0.9, upper=False), np.float64)
assert_type(Y.rvs(), np.float64)
assert_type(Y.rvs(size=(2, 3), random_state=0), Floats)
assert_type(F.sf(1, a=2), np.float64)
assert_type(F.sf(1, a=[2, 3]), Floats)
assert_type(F.std([2, 3]), Floats)
assert_type(F.shapes, str | None)
mean, variance = Y.stats("mv")

# Frozen distributions.
assert_type(F(2).cdf(1), np.float64)
assert_type(F(a=2, loc=1).var(), np.float64)
assert_type(F(2).rvs(5, random_state=0), Floats)
assert_type(F([2, 3]).cdf(1), Floats)
assert_type(F([2, 3]).mean(), Floats)
assert_type(F(2).report(), fs.Report)

# New random variables.
assert_type(2 * Y + 1, fs.FoldedTransform)
assert_type(-(abs(1.5 - F(2)) ** 2), fs.FoldedTransform)
assert_type(Y + stats.expon(), fs.FoldedTransform)
assert_type(Y.truncate(0, None), fs.FoldedTransform)
assert_type(F(2).truncate(None, 1, closed="left").transform(np.exp), fs.FoldedTransform)
assert_type(Y.order_statistic(1, 3), fs.FoldedTransform)
assert_type(Y.posterior((1, None)), fs.FoldedTransform)
assert_type(fs.mixture([0, Y], [0.7, 0.3]), fs.FoldedTransform)
assert_type(Y.folding(), fs.Folding)
assert_type(Y.sensitivity(), fs.Sensitivity)

# Maps.
assert_type(fs.SymbolicMap("a*x")(2, a=3), np.float64)
assert_type(fs.IteratedMap("x^2", 2)([1, 2]), Floats)
assert_type(fs.SampledMap([0, 1, 2], [0, 1, 4])(0.5), np.float64)
assert_type(fs.CallableMap(np.sin)(np.ones(2)), Floats)

# Fits.
result = fs.fit(fs.FoldedTransform(stats.norm, "exp(x)", base_params="loc"), [0.5, 1, 2, 4, 8])
assert_type(result, fs.FitResult)
assert_type(result.aic, float | None)
assert_type(result.confidence_interval()["base_loc"], tuple[float, float])
assert_type(result.dist.cdf([1, 2]), Floats)
assert_type(fs.__version__, str)

if TYPE_CHECKING:
    # These take too long to run.
    assert_type(F(a=stats.gamma(2)), fs.FoldedTransform)
    assert_type(Y.sum_of(stats.poisson(3)) / F(2), fs.FoldedTransform)
    joint = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a + b", "a*b"])
    assert_type(joint.marginal(0).cdf(0), np.float64)
    stats.fit(F, [1, 2, 3], {"a": (0.1, 9)})
    classic: stats.rv_continuous = Y
    assert_type(result.dist.truncate(0, 1), fs.FoldedTransform)
    stats.kstest([1, 2, 3], Y.cdf)

    # Each of these is a mistake, and a strict checker objects to a comment that silences none.
    Y.cfd(1)  # type: ignore[attr-defined]
    Y.truncate(0, 1, closed="open")  # type: ignore[arg-type]
    _ = Y + "1"  # type: ignore[operator]
    F(2).mean(3)  # type: ignore[call-arg]
