"""Sums of a random number of terms, against closed forms and a Fourier transform."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs
from foldstats._laws.arithmetic import repeated

T = fs.FoldedTransform


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 8, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_poisson_number_of_gamma_terms(rate):
    dist, n = T(stats.gamma(1.5)).sum_of(stats.poisson(rate)), np.arange(1, 5000)
    masses = stats.poisson.pmf(n, rate)
    y = dist.mean() + 10 * np.array([0, 1, 5]) + dist.std() * np.array([0, 3, 9])
    assert_allclose(dist.sf(y), stats.gamma.sf(y[:, None], 1.5 * n) @ masses, rtol=1e-9)
    y = max(dist.mean() - 8 * dist.std(), 0.01)
    assert_allclose(dist.pdf(y), stats.gamma.pdf(y, 1.5 * n) @ masses, rtol=1e-9)
    assert_allclose(dist.pmf(0), np.exp(-rate), rtol=1e-10)


@pytest.mark.slow
def test_a_count_that_is_nearly_poisson_is_taken_as_it_is():
    count, n = stats.nbinom(1e4, 1 - 1e-4), np.arange(1, 60)
    dist = T(stats.expon()).sum_of(count)
    assert_allclose(dist.sf(20), stats.gamma.sf(20, n) @ count.pmf(n), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "pgf"),
    [
        (stats.poisson(200), lambda z: np.exp(200 * (z - 1))),
        (stats.binom(12, 0.5), lambda z: (0.5 + z / 2) ** 12),
        pytest.param(stats.nbinom(12, 0.5), lambda z: (2 - z) ** -12, marks=pytest.mark.slow),
    ],
)
def test_a_layer_with_an_aggregate_cap(count, pgf):
    layer = T(stats.pareto(1.6, scale=0.2), "clip(x - 1, 0, 4)")
    cap, steps = 4 * round(2 + count.mean() / 20), 10_000
    year = layer.sum_of(count).transform(f"min(x, {cap})")
    # A claim on a grid, with the same mean in each step.
    x = np.linspace(0, 4, steps + 1)
    above = -np.diff(0.2**1.6 * (x + 1) ** -0.6 / 0.6) / x[1]
    claim = -np.diff(above, prepend=1, append=0)
    masses = np.fft.irfft(pgf(np.fft.rfft(claim, 50 * steps)))
    y = np.minimum(np.arange(len(masses)) * x[1], cap)
    assert_allclose(year.mean(), masses @ y, rtol=1e-8)
    assert_allclose(year.expect("max(x - 6, 0)"), masses @ np.maximum(y - 6, 0), rtol=1e-7)
    assert_allclose(year.pmf(0), pgf(1 - 0.2**1.6), rtol=1e-9)


def test_a_sum_is_found_once_for_all_its_maps(monkeypatch):
    total = T(stats.expon()).sum_of(2)
    monkeypatch.delattr(repeated, "random_sum")
    assert_allclose((total**2).cdf(9), stats.gamma.cdf(3, 2), rtol=1e-9)


def test_a_clipped_normal_and_a_count():
    dist = T(stats.norm(), "clip(x, -1, 1.5)") + stats.poisson(20)
    y, n = np.linspace(-2, 60, 249) + np.c_[[0, 0.1]], np.arange(200)
    x, masses = y[..., None] - n, stats.poisson.pmf(n, 20)
    above = np.where(x < -1, 1, stats.norm.sf(x) * (x < 1.5))
    assert_allclose(dist.sf(y), above @ masses, rtol=1e-10)
    density = stats.norm.pdf(x[1]) * (x[1] > -1) * (x[1] < 1.5)
    assert_allclose(dist.pdf(y[1]), density @ masses, rtol=1e-10)
