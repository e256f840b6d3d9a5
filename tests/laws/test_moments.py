"""Moments that quadrature could get wrong: singular ends, distant mass, far windows and poles."""

import re
import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs
from foldstats import FoldedTransform as Folded
from foldstats._folding.polish import Refiner


def assert_right_or_bounded(moment, right):
    """Within tolerance, or with a warning that states no less than the true error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = abs(moment() - right)
    stated = [float(re.search(r"off by (\S+):", str(one.message))[1]) for one in caught]
    assert error <= max(stated, default=1e-10 * abs(right))


class TestSingularEnds:
    @pytest.mark.parametrize("shapes", [(2, 0.1), (0.5, 0.5), (0.1, 0.2)])
    def test_logit_of_a_beta(self, shapes):
        dist = Folded(stats.beta(*shapes), "log(x/(1 - x))")
        right = -np.diff(special.psi(shapes))[0], special.polygamma(1, shapes).sum()
        assert_allclose(dist.stats(), right, rtol=1e-10, atol=1e-10)

    def test_the_same_as_a_callable(self):
        right = special.psi(3) - special.psi(0.3), special.polygamma(1, [3, 0.3]).sum()
        assert_allclose(Folded(stats.beta(3, 0.3), lambda x: special.logit(x)).stats(), right, 1e-7)

    def test_odds_that_barely_have_a_variance(self):
        dist = Folded(stats.beta(2, 2.1), "x/(1 - x)")
        assert_allclose(dist.stats(), stats.betaprime.stats(2, 2.1), rtol=1e-10)

    @pytest.mark.parametrize("skew", [2.5, -3, 5])
    def test_an_end_that_the_base_does_not_declare(self, skew):
        assert_allclose(Folded(stats.pearson3(skew, 1, 2)).stats("mvs"), [1, 4, skew], rtol=1e-10)


class TestBeyondTheFloats:
    @pytest.mark.parametrize("ask", ["mean", "var", "median"])
    def test_is_loud_without_a_search_for_lost_roots(self, ask, monkeypatch):
        dist, refined = Folded(stats.gamma(0.0005), "log(x)"), []
        monkeypatch.setattr(Refiner, "refine", lambda *args: refined.append(args))
        with pytest.warns(fs.FoldWarning, match="beyond the range of floats"):
            getattr(dist, ask)()
        assert len(refined) < 20

    def test_is_loud_in_a_mixture(self):
        with pytest.warns(fs.FoldWarning, match="beyond the range of floats") as caught:
            Folded(fs.mixture([1, stats.gamma(0.001)]), "log(x)").mean()
        assert "The mean may be wrong" in str(caught[-1].message)

    def test_an_order_statistic_of_values_that_overflow(self):
        least = Folded(stats.uniform(), "x^-50").order_statistic(1, 51)
        assert_allclose(least.mean(), 51, rtol=1e-10)

    def test_a_power_tail_that_underflows(self):
        y = np.array([1e200, 1e285, 1e295])
        assert_allclose(Folded(stats.cauchy()).logsf(y), -np.log(np.pi * y), rtol=1e-10)
        assert Folded(stats.cauchy()).order_statistic(2, 3).var() == np.inf


class TestFewDigits:
    @pytest.mark.parametrize("a", [30, 100, 1e4])
    def test_variance_in_a_far_window(self, a):
        with mpmath.workdps(60):
            hazard = mpmath.npdf(a) / mpmath.ncdf(-a)
            right = float(1 + a * hazard - hazard**2)
        assert_right_or_bounded(Folded(stats.norm(), domain=(a, a + 15)).var, right)
        assert_right_or_bounded(Folded(stats.norm()).truncate(a, a + 15).var, right)

    @pytest.mark.parametrize("shape", [1e6, 1e8, 1e11])
    def test_a_warning_does_not_understate(self, shape):
        assert_right_or_bounded(Folded(stats.gamma(shape)).mean, shape)
        assert_right_or_bounded(Folded(stats.gamma(shape)).var, shape)


class TestDistantMass:
    def test_a_component_of_scipys_mixture(self):
        parts = [stats.Normal(), stats.Normal(mu=1e7, sigma=0.01)]
        base = stats.Mixture(parts, weights=[1 - 1e-6, 1e-6])
        assert_allclose(Folded(base, "x^2").mean(), 1 - 1e-6 + 1e8, rtol=1e-10)

    def test_a_component_of_a_mixture(self):
        dist = fs.mixture([0, stats.norm(), stats.norm(1000, 1e-3)], [0.5, 0.4, 0.1])
        assert_allclose(dist.stats(), [100, 0.4 + 0.1 * (1e6 + 1e-6) - 1e4], rtol=1e-10)

    def test_an_outlier_in_a_kde(self):
        data = np.append(np.random.default_rng(0).normal(size=20), 1e4)
        kde = stats.gaussian_kde(data, 1e-3)
        right = data.mean(), data.var() + kde.covariance[0, 0]
        assert_allclose(Folded(kde).stats(), right, rtol=1e-10)


class TestRemotePoles:
    @staticmethod
    def principal_value(mean):
        """Of 1/X, for a normal X of unit variance."""
        return np.sqrt(2) * special.dawsn(mean / np.sqrt(2))

    @pytest.mark.parametrize("others", [[], [1]])
    def test_one_out_of_reach_is_left_out_and_reported(self, others):
        dist = Folded(fs.mixture([stats.norm(40), *others]), "1/x")
        assert_allclose(dist.mean(), np.mean([self.principal_value(40), *others]), rtol=1e-10)
        assert "leave out the pole x = 0" in str(dist.report())

    @pytest.mark.parametrize("others", [[], [1]])
    def test_a_nearer_one_gives_the_value_without_it(self, others):
        with pytest.warns(fs.FoldWarning, match="pole x = 0") as caught:
            assert np.isnan(Folded(fs.mixture([stats.norm(30), *others]), "1/x").mean())
        stated = float(re.search(r"it is (\S+)\. ", str(caught[0].message))[1])
        assert_allclose(stated, np.mean([self.principal_value(30), *others]), rtol=1e-10)
