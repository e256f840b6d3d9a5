"""Iterations that close in on a cycle, against every preimage found in multiple precision."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs
from foldstats._folding.polish import Refiner
from foldstats._laws.folded.layers import LayerSums


def iterated(r, n):
    return fs.FoldedTransform(stats.beta(2, 3), fs.IteratedMap(f"{r}*x*(1 - x)", n))


def exact(r, n, y):
    """The cdf and the pdf after n steps from beta(2, 3)."""
    with mpmath.workdps(30 + n):
        r, roots = mpmath.mpf(str(r)), [(mpmath.mpf(y), 1)]
        for _ in range(n):
            halves = [(mpmath.sqrt(0.25 - x / r), slope) for x, slope in roots if x < r / 4]
            roots = [(0.5 - s * d, 2 * r * s * d * slope) for d, slope in halves for s in (1, -1)]
        cdf = 1 + sum(mpmath.sign(s) * x**2 * (6 - 8 * x + 3 * x**2) for x, s in roots)
        return float(cdf), float(sum(12 * x * (1 - x) ** 2 / abs(s) for x, s in roots))


@pytest.mark.slow
def test_branches_that_leap_between_two_floats():
    dist, y = iterated(3.2, 60), np.array([0.3, 0.5125, 0.514, 0.6, 0.6875, 0.79, 0.7994])
    cdf, pdf = np.transpose([exact(3.2, 60, one) for one in y])
    assert_allclose(dist.cdf(y), cdf, rtol=1e-10)
    assert_allclose(dist.pdf(y), pdf, rtol=1e-10)


@pytest.mark.slow
def test_a_cycle_needs_no_multiple_precision(monkeypatch):
    dist, refined = iterated(3.2, 100), []
    monkeypatch.setattr(Refiner, "refine", lambda *args: refined.append(args))
    assert_allclose([dist.cdf(0.6), dist.pdf(0.6)], exact(3.2, 100, 0.6), rtol=1e-10)
    assert not refined


@pytest.mark.slow
def test_quantiles_and_moments_lie_on_the_cycle():
    r, dist = 3.2, iterated(3.2, 150)
    cycle = (r + 1 + np.array([-1, 1]) * np.sqrt((r - 3) * (r + 1))) / (2 * r)
    share = exact(r, 150, 0.6875)[0]
    assert_allclose(dist.ppf([0.3, 0.8]), cycle, rtol=1e-10)
    assert_allclose(dist.mean(), cycle @ [share, 1 - share], rtol=1e-10)


@pytest.mark.slow
def test_a_cycle_with_too_many_branches_takes_few_values(monkeypatch):
    sizes, tail = [], LayerSums.tail
    monkeypatch.setattr(
        LayerSums, "tail", lambda law, y, *rest: sizes.append(len(y)) or tail(law, y, *rest)
    )
    dist = iterated(3.5, 80)
    periodic = sum(sizes)
    iterated(3.9, 80)
    assert periodic < 3 * (sum(sizes) - periodic)
    x = stats.beta(2, 3).ppf((np.arange(10**6) + 0.5) / 10**6)
    y, values = np.array([0.45, 0.6, 0.85]), fs.IteratedMap("3.5*x*(1 - x)", 80)(x)
    assert_allclose(dist.cdf(y), (values <= y[:, None]).mean(axis=1), atol=3e-5, rtol=0)


@pytest.mark.slow
def test_steps_after_the_law_has_settled_on_a_fixed_point():
    Y = fs.FoldedTransform(stats.uniform(), fs.IteratedMap("2.6*x*(1 - x)", 1200))
    assert_allclose([Y.median(), Y.mean()], 8 / 13, rtol=1e-14)
    assert Y.cdf(0.7) == 1
