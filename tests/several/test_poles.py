"""Every expectation treats a pole of a step alike, whatever is built on that step."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()
NODES, WEIGHTS = special.roots_hermitenorm(16)


def over_denominator(f, mean, std):
    """E f(c) for a normal c, by a rule that comes nowhere near the pole."""
    return WEIGHTS @ f(mean + std * NODES) / WEIGHTS.sum()


def excess(y, mean, std):
    """E max(a/c − y, 0), for an a that is norm(5, 1)."""
    return over_denominator(
        lambda c: (N.pdf(y * c - 5) - (y * c - 5) * N.sf(y * c - 5)) / c, mean, std
    )


def test_a_remote_pole_is_left_out_of_every_expectation():
    dist = T({"a": stats.norm(5, 1), "c": stats.norm(100, 0.5)}, "a/c")
    mean, square = (over_denominator(lambda c, k=k: c**-k, 100, 0.5) for k in (1, 2))
    edge = dist.ppf(0.9)
    assert_allclose([dist.moment(2), dist.expect(np.square)], 26 * square, rtol=1e-9)
    assert_allclose(fs.mixture([dist, 0]).mean(), 2.5 * mean, rtol=1e-9)
    found = dist.tail_mean(0.9), dist.truncate(edge, None).mean()
    assert_allclose(found, edge + excess(edge, 100, 0.5) / 0.1, rtol=1e-9)
    assert_allclose(dist.transform("max(x - 0.06, 0)").mean(), excess(0.06, 100, 0.5), rtol=1e-9)
    assert "leave out the pole" in str(dist.report())


def test_one_behind_a_count_or_a_maximum():
    c, mean = stats.norm(5, 0.02), over_denominator(np.reciprocal, 5, 0.02)
    dist = T({"a": stats.uniform(), "b": stats.randint(1, 7), "c": c}, "a + 0.5*(b/c)")
    assert_allclose(dist.mean(), 0.5 + 1.75 * mean, rtol=1e-9)
    right = over_denominator(lambda c: (1 + c**-2) / 2, 5, 0.02)
    assert_allclose(T({"a": stats.uniform(), "c": c}, "max(1/c, a)").mean(), right, rtol=1e-9)


def test_the_warning_for_a_faint_pole_quotes_the_answer_without_it():
    dist = T({"a": stats.norm(5, 1), "c": stats.norm(10, 1)}, "a/c")
    edge = dist.ppf(0.9)
    right = edge + excess(edge, 10, 1) / 0.1
    with pytest.warns(fs.FoldWarning, match="mean of the tail does not exist") as caught:
        assert dist.tail_mean(0.9) == np.inf
    quoted = str(caught[0].message).split("it is ")[1].split(". ")[0]
    assert_allclose(float(quoted), right, rtol=1e-7)
    inputs = {"a": stats.norm(5, 1), "c": stats.norm(10, 1)}
    assert_allclose(T(inputs, "a/c", domain={"c": (1, None)}).tail_mean(0.9), right, rtol=1e-7)


def test_a_pole_that_has_mass_is_not_left_out():
    assert T({"a": stats.gamma(2), "b": stats.expon()}, "a/b").tail_mean(0.5) == np.inf
    assert T({"a": stats.gamma(2), "b": stats.expon()}, "(a + b^2)/b + a").mean() == np.inf


def test_a_pole_that_the_density_outruns():
    inputs = {"a": stats.lognorm(0.8), "b": stats.lognorm(1.2, 0, 3)}
    dist = T(inputs, "a/b", correlation={("a", "b"): -0.5})
    right = stats.lognorm(np.sqrt(0.8**2 + 1.2**2 + 0.8 * 1.2), 0, 1 / 3)
    assert_allclose(dist.stats(), right.stats(), rtol=1e-8)


@pytest.mark.slow
def test_a_function_of_two_tangled_inputs_is_averaged_over_them():
    dist = T({"a": N, "b": N}, "a*b/sqrt(a^2 + b^2)")
    assert_allclose(dist.truncate(0, None).mean(), stats.halfnorm(0, 0.5).mean(), rtol=1e-8)
    assert_allclose(dist.transform("x^2").var(), 2 / 16, rtol=1e-8)


def test_a_pole_whose_curve_runs_off_to_infinity():
    """The tangent of a difference of two uniform angles is Cauchy again."""
    dist = fs.FoldedTransform({"a": stats.cauchy(), "b": stats.cauchy()}, "(a - b)/(1 + a*b)")
    y = np.array([0.3, 100, 3e6, 1e9])
    assert_allclose([dist.sf(y), dist.cdf(-y)], [stats.cauchy.sf(y)] * 2, rtol=1e-8)


def test_the_density_goes_on_falling_beside_a_pole():
    dist = fs.FoldedTransform({"a": stats.uniform(2, 3), "c": stats.norm(0, 0.1)}, "a/(a - c)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.FoldWarning)
        near, far = dist.logpdf([1e8, 1e20])
    assert_allclose(far - near, -2 * np.log(1e12), rtol=1e-5)


def test_a_remote_pole_in_the_cases_of_a_count_is_left_out():
    a, b = stats.norm(100, 0.5), stats.poisson(40)
    Y = fs.FoldedTransform({"a": a, "b": b}, "(exp(a/200) + 3*b)/(a + b)")
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    x, k = 100 + z[:, None] / 2, np.arange(200)
    y = (np.exp(x / 200) + 3 * k) / (x + k)
    moments = [weights @ y**n @ b.pmf(k) / weights.sum() for n in (1, 2)]
    assert_allclose([Y.mean(), Y.moment(2)], moments, rtol=1e-9)
    assert Y.mean() < Y.tail_mean(0.9) < 2


def test_a_remote_pole_is_left_out_where_only_one_tail_counts():
    count, f = stats.binom(10, 0.3), np.sin(np.pi * (np.arange(50) + 0.5) / 100) ** 2
    inputs = {"a": stats.norm(20, 2), "c": count, "d": stats.norm(100, 0.5)}
    dist = T({**inputs, "f": stats.beta(0.5, 0.5)}, "a*c/(d - f)")
    y, (z, weights) = dist.ppf(0.9), np.polynomial.hermite_e.hermegauss(20)
    c = np.arange(1, 11)[:, None, None]
    scale = 2 * c / (100 + 0.5 * z[:, None] - f)
    u = 10 - y / scale
    excess = count.pmf(c) * scale * (u * stats.norm.cdf(u) + stats.norm.pdf(u))
    right = y + excess.mean(axis=2).sum(axis=0) @ weights / weights.sum() / 0.1
    assert_allclose(dist.tail_mean(0.9), right, rtol=1e-9)


def test_the_value_without_a_pole_under_a_heavy_tail():
    inputs = {"a": stats.t(5), "c": stats.gamma(2)}
    right = T(inputs | {"d": stats.truncnorm(-20, 20, 10, 0.375)}, "abs(c/d + a)").mean()
    with pytest.warns(fs.FoldWarning, match=f"negligible mass, it is {str(right)[:9]}"):
        assert T(inputs | {"d": stats.norm(10, 0.375)}, "abs(c/d + a)").mean() == np.inf


def test_a_sum_of_copies_names_the_pole_of_its_term():
    term = T({"a": stats.uniform(1), "b": stats.expon()}, "a/b")
    with pytest.warns(fs.FoldWarning, match="pole"):
        assert term.sum_of(2).mean() == np.inf


def test_the_tails_of_a_pole_in_each_case_of_a_count():
    k, b = np.arange(1, 150), stats.norm(3, 9)
    level = np.sum(stats.geom.pmf(k, 0.3) * b.pdf(-k) / k)
    dist, y = T({"a": stats.geom(0.3), "b": b}, "(1/a)/(b + a)"), np.array([1e11, 1e13])
    assert_allclose(dist.sf(y) * y, level, rtol=1e-8)
    assert_allclose(dist.pdf(-y) * y * y, level, rtol=1e-8)


def test_an_extreme_of_such_a_law_and_one_with_a_point_mass():
    k, b = np.arange(1, 150), stats.gumbel_r(40, 9)
    inputs = {"a": stats.geom(0.3), "b": b, "c": stats.lognorm(0.1, 0, 30)}
    right = stats.geom.pmf(k, 0.3) @ b.sf(100 / k - k)
    assert_allclose(T(inputs, "min((1/a)/(b + a), max(c, 31))").cdf(0.01), right, rtol=1e-9)


def test_the_faint_pole_of_a_logarithm_leaves_the_moments_finite():
    a, b = stats.norm(10, 1), stats.uniform(2, 3)
    found = T({"a": a, "b": b}, "log(min(a, b))*b").stats("mv")
    x, w = special.roots_sh_legendre(40)
    t = 2 + 3 * x
    s, masses = t * x[:, None] ** 2, 2 * t * (w * x)[:, None] * a.pdf(t * x[:, None] ** 2)
    mean, square = (
        w @ (a.sf(t) * (t * np.log(t)) ** n + np.sum(masses * (t * np.log(s)) ** n, axis=0))
        for n in (1, 2)
    )
    assert_allclose(found, [mean, square - mean**2], rtol=1e-8)
