"""Formulas that reduce to one variable at a time, against closed forms."""

import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.stats import expon, gamma, norm, poisson, uniform

import foldstats as fs

T, N = fs.FoldedTransform, norm()
LOGNORMALS = {"a": stats.lognorm(0.3), "b": stats.lognorm(0.4, 0, 2), "c": stats.lognorm(1.2)}
COV = [[1, 0.5, 0], [0.5, 2, 0.3], [0, 0.3, 1]]
# The inputs, the formula, the law that it has, and the least tail at which scipy knows that.
IDENTITIES = {
    "F": ({"a": stats.chi2(3), "b": stats.chi2(12)}, "(a/3)/(b/12)", stats.f(3, 12), 1e-14),
    "infinite peaks": (
        {"a": gamma(0.5), "b": gamma(0.7)},
        "1/(1 + b/a)",
        stats.beta(0.5, 0.7),
        1e-4,
    ),
    "difference": ({"a": expon(), "b": expon()}, "a - b", stats.laplace(), 1e-30),
    "logistic": (dict.fromkeys("ab", stats.gumbel_r()), "a - b", stats.logistic(), 1e-30),
    "maximum": (
        dict.fromkeys("abc", stats.gumbel_r()),
        "max(a, b, c)",
        stats.gumbel_r(np.log(3)),
        1e-30,
    ),
    "minimum": ({"a": expon(), "b": expon(0, 0.5)}, "min(a, b)", expon(0, 1 / 3), 1e-30),
    "length": (dict.fromkeys("abc", N), "sqrt(a^2 + b^2 + c^2)", stats.maxwell(), 1e-30),
    "angle": (dict.fromkeys("ab", N), "atan2(a, b)", uniform(-np.pi, 2 * np.pi), 1e-4),
    "product": (LOGNORMALS, "a*b/c", stats.lognorm(1.3, 0, 2), 1e-30),
    "scales apart": (
        {"a": stats.cauchy(1, 1e-3), "b": stats.cauchy(2, 1e3)},
        "a + b",
        stats.cauchy(3, 1e3 + 1e-3),
        1e-30,
    ),
    "kinks": (
        {"a": uniform(), "b": uniform(0, 3)},
        "a - b",
        stats.trapezoid(0.25, 0.75, -3, 4),
        1e-9,
    ),
    "cancelled": ({"a": N, "b": gamma(2), "c": expon()}, "(a + b + c) - a", gamma(3), 1e-30),
    "common factor": (
        {"w": stats.chi2(7), "a": N, "b": N},
        "3*a/sqrt(w) + 4*b/sqrt(w)",
        stats.t(7, 0, 5 / 7**0.5),
        1e-30,
    ),
    "common term": (
        {"a": expon(), "b": expon(), "c": expon(0, 0.5)},
        "min(a + c, c + b)",
        gamma(2, 0, 0.5),
        1e-30,
    ),
    "repeated part": (
        {"a": expon(), "b": expon()},
        "(a + b)/(b + 1 + a) * (1 + b + a)",
        gamma(2),
        1e-30,
    ),
    "rotated normals": (dict.fromkeys("ab", N), "(a + b)/(a - b)", stats.cauchy(), 1e-30),
    "multivariate normal": (
        {("a", "b", "c"): stats.multivariate_normal([1, 2, 3], COV)},
        "a + b - c",
        norm(0, 4.4**0.5),
        1e-30,
    ),
    "multivariate t": (
        {("a", "b", "c"): stats.multivariate_t([1, 2, 3], COV, 6)},
        "a + b - c",
        stats.t(6, 0, 4.4**0.5),
        1e-30,
    ),
}


@pytest.mark.filterwarnings("ignore:The .* does not exist")
@pytest.mark.parametrize("name", IDENTITIES)
def test_identities(name):
    inputs, formula, right, least = IDENTITIES[name]
    dist, p = T(inputs, formula), np.array([least, 1e-4, 0.03, 0.31, 0.49])
    low, high = right.ppf(p), right.isf(p)
    high = high[np.isfinite(high)]
    assert "one variable at a time" in dist.report().method
    assert_allclose(dist.cdf(low), right.cdf(low), rtol=1e-9)
    assert_allclose(dist.sf(high), right.sf(high), rtol=1e-9)
    assert_allclose(dist.pdf(np.append(low, high)), right.pdf(np.append(low, high)), rtol=1e-9)
    assert_allclose(dist.ppf(right.cdf(low)), low, rtol=1e-9)
    assert_allclose(dist.support(), right.support(), rtol=1e-15)
    if np.isfinite(right.var()):
        assert_allclose(dist.stats("mvsk"), right.stats("mvsk"), rtol=1e-9, atol=1e-10)


def test_the_singular_value_of_a_product_is_kept():
    dist, y = T(N) * T(N), np.array([1e-200, 1e-12, 0.3, 60])
    assert_allclose(dist.pdf(y), special.k0(y) / np.pi, rtol=1e-9)
    assert dist.pdf(0) == np.inf


@pytest.mark.slow
def test_a_power():
    # For uniform u and v, P(u^v ≤ y) = ∫ y^(1/v) dv = E₂(−log y).
    y = np.array([1e-20, 0.1, 0.999])
    assert_allclose((T(uniform()) ** uniform()).cdf(y), special.expn(2, -np.log(y)), rtol=1e-9)


# A flat beta law is added by convolution, and a uniform one in closed form.
@pytest.mark.parametrize("flat", [uniform, lambda *at: stats.beta(1, 1, *at)])
def test_unequal_uniforms_in_the_far_tail_and_the_bulk(flat):
    widths = [1, 1.3, 0.001, 2.9, 0.7]
    dist = sum(T(flat(0, w)) for w in widths)

    def cdf(y):
        corners = np.ndindex(*[2] * len(widths))
        terms = (
            (-1) ** sum(c) * max(mpmath.mpf(y) - mpmath.fdot(c, widths), 0) ** 5 for c in corners
        )
        return float(sum(terms) / 120 / mpmath.fprod(widths))

    with mpmath.workdps(50):
        for y in (1e-6, 0.0015, 1.0005, 2.9):
            assert_allclose(dist.cdf(y), cdf(y), rtol=1e-9)


@pytest.mark.parametrize("scale", [0.5, 0.9])
def test_a_moment_that_rests_on_the_far_tail_of_a_sum(scale):
    dist = T({"a": expon(0, scale), "b": N, "c": uniform()}, "exp(a + b + c)")
    assert_allclose(dist.mean(), np.exp(0.5) * np.expm1(1) / (1 - scale), rtol=1e-9)
    assert dist.var() == np.inf


def test_sums_of_counts_keep_their_support_and_their_point_masses():
    dist, k = T(poisson(3)) - poisson(5), np.array([-40, -2, 0, 30])
    assert_allclose(dist.pmf(k), stats.skellam(3, 5).pmf(k), rtol=1e-10)
    assert_array_equal(dist.support(), [-np.inf, np.inf])
    assert_array_equal(dist.ppf([0, 1]), [-np.inf, np.inf])
    tenths = T(dict.fromkeys("ab", stats.randint(1, 7)), "(a + b)/10")
    assert_array_equal(tenths.atoms()[0], np.arange(2, 13) / 10)


def test_tangled_dice_are_counted():
    dist = T(dict.fromkeys("abc", stats.randint(1, 7)), "a + b + c - min(a, b, c)")
    throws = np.indices((6, 6, 6)).reshape(3, -1) + 1
    values, counts = np.unique(throws.sum(axis=0) - throws.min(axis=0), return_counts=True)
    assert_allclose(dist.atoms(), [values, counts / 216], rtol=1e-14)


def test_a_count_tangled_with_a_density():
    dist, n = T({"n": poisson(2), "z": N}, "n + sqrt(n)*z"), np.arange(1, 100)
    weights = poisson(2).pmf(n)
    assert_allclose(dist.pmf(0), np.exp(-2), rtol=1e-12)
    for y in (0.5, 40):
        assert_allclose(dist.sf(y), weights @ norm.sf(y, n, n**0.5), rtol=1e-9)
    with pytest.warns(fs.FoldWarning, match="tiny"):
        dist.sf(300)


def test_a_switch_between_inputs_is_a_mixture():
    dist = T({"a": N, "b": expon(), "c": uniform()}, "where(a > 1, b, c)")
    assert_allclose(dist.cdf(0.3), N.sf(1) * expon.cdf(0.3) + N.cdf(1) * 0.3, rtol=1e-10)


def test_a_point_mass_on_a_pole():
    with pytest.raises(fs.FoldError, match="point mass"):
        T({"a": N, "n": poisson(2)}, "a/n")
    with pytest.raises(fs.FoldError, match=r"a = 0, n = 0|a = 1, n = 0|a = 2, n = 0"):
        T({"a": poisson(2), "n": poisson(2)}, "a/n")
    assert_allclose(T({"a": N, "n": poisson(100)}, "a/n").cdf(0), 0.5)


def test_black_boxes_of_one_input_are_steps_too():
    first = T(N, lambda x: x * x)
    dist = first + T(N, fs.IteratedMap("x^2", 1)) + 0 * first
    assert_allclose(dist.sf([0.1, 3]), stats.chi2(2).sf([0.1, 3]), rtol=1e-7)


def test_a_clipped_normal_and_a_count():
    dist = T(stats.norm(), "clip(x, -1, 1.5)") + stats.poisson(20)
    y, n = np.linspace(-2, 60, 249) + np.c_[[0, 0.1]], np.arange(200)
    x, masses = y[..., None] - n, stats.poisson.pmf(n, 20)
    above = np.where(x < -1, 1, stats.norm.sf(x) * (x < 1.5))
    assert_allclose(dist.sf(y), above @ masses, rtol=1e-10)
    density = stats.norm.pdf(x[1]) * (x[1] > -1) * (x[1] < 1.5)
    assert_allclose(dist.pdf(y[1]), density @ masses, rtol=1e-10)


def test_sum_of():
    assert_allclose(T(expon()).sum_of(77).sf([60, 200]), gamma(77).sf([60, 200]), rtol=1e-9)
    assert_allclose(T(norm(1, 2)).sum_of(9).cdf(-50), norm(9, 6).cdf(-50), rtol=1e-12)
    assert_allclose(T(stats.bernoulli(0.3)).sum_of(50).pmf(49), stats.binom.pmf(49, 50, 0.3))
    assert T(expon()).sum_of(0).pmf(0) == 1
    assert_allclose(T(gamma).sum_of(2).cdf(3, base_a=1.5), gamma(3).cdf(3), rtol=1e-9)
    with pytest.raises(fs.FoldError, match="negative"):
        T(N).sum_of(-1)


@pytest.mark.slow
def test_a_thousand_inputs():
    names = [f"x{k}" for k in range(1000)]
    dist = T(dict.fromkeys(names, expon()), " + ".join(names))
    assert_allclose(dist.cdf([800, 1010]), gamma(1000).cdf([800, 1010]), rtol=1e-8)


@pytest.mark.slow
def test_a_recursion_of_many_steps():
    wealth = T(stats.randint(0, 2))
    for _ in range(400):
        wealth = np.maximum(wealth + stats.randint(-1, 2), 0)
    # A lazy walk that is reflected at zero, by its matrix of transitions.
    p = np.append([0.5, 0.5], np.zeros(402))
    for _ in range(400):
        p = (p + np.roll(p, 1) + np.append(p[1:], 0) + np.eye(404)[0] * p[0]) / 3
    assert_allclose(wealth.pmf([0, 7, 50]), p[[0, 7, 50]], rtol=1e-9)
    assert_allclose(wealth.mean(), p @ np.arange(404), rtol=1e-9)
    assert wealth.rvs(3, random_state=0).min() >= 0


def test_the_report_shows_the_plan_and_bounds_the_error():
    dist = T({"z": N, "c": stats.chi2(5)}, "z/sqrt(c/5)")
    report, y = dist.report(), np.linspace(-4, 0, 50)
    assert "(1) a function of c" in str(report) and "(2) the product of z, (1)" in str(report)
    assert np.abs(dist.cdf(y) / stats.t(5).cdf(y) - 1).max() < report.probability_error < 1e-9
    assert "Then" in str(np.exp(dist).report())


def test_a_pickle_keeps_its_roots():
    a, b = T(N), T(expon())
    total = pickle.loads(pickle.dumps(a + b))
    assert_allclose((total - a).cdf(1), expon.cdf(1), rtol=1e-12)


def test_known_signs_let_a_formula_reduce():
    inputs = {"a": gamma(2), "b": gamma(3), "c": N}
    # As written, each of these would leave three tangled inputs.
    dist = T(inputs, "abs(a + b) - b + abs(-a - b) - 2*a + c^2/2")
    assert_allclose(dist.sf([1, 30]), gamma(3.5).sf([1, 30]), rtol=1e-9)
    dist = T(dict.fromkeys("abc", N), "sqrt(a^2 + b^2 + 2*c^2)^2 - c^2")
    assert_allclose(dist.sf([1, 30]), stats.chi2(3).sf([1, 30]), rtol=1e-9)


def test_a_root_of_a_negative_number_is_not_squared_away():
    with pytest.raises(fs.FoldError, match="no real value"):
        T({"a": N, "b": expon()}, "sqrt(a + b)^2")


def test_a_point_mass_may_turn_a_sign():
    dist = T({"u": uniform(), "k": stats.binom(3, 0.5)}, "abs((-1)^k*u)")
    assert_allclose(dist.cdf([-0.5, 0.5]), [0, 0.5], rtol=1e-9)
    # At k = 0 the quotient is +inf, though it is negative elsewhere.
    dist = T({"u": uniform(), "k": stats.bernoulli(0.5, loc=-1)}, "abs(atan(1/k)) + u")
    assert_allclose(dist.mean(), 3 * np.pi / 8 + 0.5, rtol=1e-9)
