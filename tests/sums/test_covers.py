"""Functions of a sum, such as an aggregate cover."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs
from foldstats._laws.sums import methods

T = fs.FoldedTransform


@pytest.mark.parametrize(
    ("count", "pgf"),
    [
        (stats.poisson(200), lambda z: np.exp(200 * (z - 1))),
        (stats.binom(12, 0.5), lambda z: (0.5 + z / 2) ** 12),
        (stats.nbinom(12, 0.5), lambda z: (2 - z) ** -12),
    ],
)
@pytest.mark.slow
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
    monkeypatch.delattr(methods, "random_sum")
    assert_allclose((total**2).cdf(9), stats.gamma.cdf(3, 2), rtol=1e-9)
