"""Dependent inputs, shapes that are drawn, and random sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.stats import expon, gamma, lognorm, norm, poisson, uniform

import foldstats as fs

T, N = fs.FoldedTransform, norm()


def test_a_copula_of_lognormals():
    dist = T({"a": lognorm(0.5), "b": lognorm(0.2)}, "a/b", correlation={("b", "a"): -0.6})
    right, y = lognorm((0.25 + 0.04 + 0.12) ** 0.5), np.array([0.01, 0.7, 3])
    assert_allclose(dist.cdf(y), right.cdf(y), rtol=1e-8)


def test_a_copula_of_normals_and_inputs_that_are_not_used():
    pairs = {("a", "b"): 0.5, ("b", "c"): 0.5}
    dist = T({"a": norm(1, 2), "b": norm(0, 3), "c": gamma(2)}, "a - b", correlation=pairs)
    assert_allclose(dist.cdf(-20), norm(1, 7**0.5).cdf(-20), rtol=1e-12)


def test_a_copula_crowds_an_input_against_its_end():
    inputs = {"a": norm(), "b": uniform(400, 1)}
    dist, y = T(inputs, "a + b", correlation={("a", "b"): 0.6}), np.array([394.0, 407.5, 409.5])
    z = np.linspace(-14, 14, 2801)[:, None]
    right = 0.01 * (norm.pdf(z) * norm.pdf(y - 400 - norm.cdf(z), 0.6 * z, 0.8)).sum(axis=0)
    assert_allclose(dist.pdf(y), right, rtol=1e-8)


def test_perfect_correlation():
    dist = T({"a": expon(), "b": expon(0, 2)}, "a + b", correlation={("a", "b"): 1})
    assert_allclose(dist.sf([0.1, 5]), expon(0, 3).sf([0.1, 5]), rtol=1e-7)


@pytest.mark.slow
def test_a_copula_with_point_masses():
    coins = dict.fromkeys("ab", stats.bernoulli(0.5))
    both = 0.25 + np.arcsin(0.7) / (2 * np.pi)
    assert_allclose(
        T(coins, "a + b", correlation={("a", "b"): 0.7}).pmf([0, 1, 2]),
        [both, 1 - 2 * both, both],
        rtol=1e-8,
    )


def test_a_multivariate_base_alone_takes_a_callable():
    base = stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]])
    assert_allclose(T(base, lambda u, v: u - 2 * v).cdf(0), norm(-3, 7**0.5).cdf(0), rtol=1e-6)
    with pytest.raises(fs.FoldError, match="needs names"):
        T(base, "x^2")


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "negative eigenvalue"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, "not given has correlation 0"),
        ({("a", "z"): 0.1}, "names 'z', but the inputs are a, b, c"),
        ({("a", "a"): 0.1}, "two different inputs"),
        ({("a", "b"): 1.1}, "from -1 to 1"),
        ({("a", "b"): np.nan}, "from -1 to 1"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "two values"),
    ],
)
def test_impossible_correlations(correlation, message):
    with pytest.raises(fs.FoldError, match=message):
        T(dict.fromkeys("abc", N), "a + b + c", correlation=correlation)


def test_a_correlation_cannot_overrule_a_root_or_a_base():
    x = T(N)
    with pytest.raises(fs.FoldError, match="share a root"):
        T({"a": x, "b": x**2}, "a + b", correlation={("a", "b"): 0.5})
    with pytest.raises(fs.FoldError, match="has set that dependence"):
        T({("a", "b"): stats.multivariate_normal([0, 0])}, "a*b", correlation={("a", "b"): 0.5})


COMPOUNDS = {
    "rate": (lambda: T(poisson)(base_mu=gamma(3, 0, 2)), stats.nbinom(3, 1 / 3)),
    "chance": (lambda: T(stats.binom)(20, stats.beta(0.5, 3)), stats.betabinom(20, 0.5, 3)),
    "trials": (lambda: T(stats.binom)(base_n=poisson(6), base_p=0.5), poisson(3)),
    "of the map": (lambda: T(N, "x/sqrt(w)")(w=gamma(3, 0, 1 / 3)), stats.t(6)),
    "loc": (lambda: T(N)(loc=norm(1, 2), scale=3), norm(1, 13**0.5)),
    "base scale": (lambda: T(norm(1), base_params="scale")(stats.rayleigh()), stats.laplace(1)),
    "discrete shape": (lambda: T(gamma)(T(poisson(2)) + 1.5, scale=2), stats.ncx2(3, 4)),
    "in a dict": (
        lambda: T({"a": poisson, "b": poisson(1)}, "a + b")(a_mu=T(stats.randint(2, 3))),
        poisson(3),
    ),
    "random sum": (
        lambda: T(stats.logser(0.5)).sum_of(poisson(3 * np.log(2))),
        stats.nbinom(3, 0.5),
    ),
}


@pytest.mark.parametrize("name", COMPOUNDS)
def test_compounds(name):
    make, right = COMPOUNDS[name]
    dist, y = make(), right.ppf([1e-6, 0.3, 0.9, 1 - 1e-12])
    own = getattr(right, "pmf", None) or right.pdf
    assert_allclose(np.exp(dist.logprob(y)), own(y), rtol=1e-8)
    assert_allclose(dist.cdf(y), right.cdf(y), rtol=1e-8)
    assert_allclose(dist.stats("mvsk"), right.stats("mvsk"), rtol=1e-8, atol=1e-9)
    assert_allclose(dist.support(), right.support())
    assert_allclose(dist.rvs(4000, random_state=0).mean(), right.mean(), atol=0.06 * right.std())


def test_a_continuous_shape_of_a_continuous_base():
    dist = T(gamma)(base_a=uniform(1, 2))
    for y in (1e-8, 2.0):
        right = integrate.quad(lambda a, y: gamma.cdf(y, a) / 2, 1, 3, (y,), epsabs=0)[0]
        assert_allclose(dist.cdf(y), right, rtol=1e-8)
    assert_allclose(dist.stats(), [2, 2 + 1 / 3], rtol=1e-10)


def test_a_drawn_shape_of_a_black_box():
    right = T(N, "a*x^2")(a=expon()).cdf(1)
    assert_allclose(T(N, lambda x, a: a * x * x)(a=expon()).cdf(1), right, rtol=1e-6)


@pytest.mark.slow
def test_a_drawn_time():
    decay = T(uniform(1, 1), fs.ODEMap(lambda t, y, x: [-x * y[0]], [1.0]))
    right = (T(uniform(1, 1)) * uniform(1, 1)).sf(2.5)
    assert_allclose(decay(t=uniform(1, 1)).cdf(np.exp(-2.5)), right, rtol=1e-5)


def test_a_weight_that_is_drawn():
    dist = fs.mixture([0, 1], ["p", "1 - p"])(p=stats.beta(2, 3))
    assert_allclose(dist.pmf(0), 0.4, rtol=1e-8)


def test_shapes_that_are_left_out_stay_shapes():
    dist = T(N, "m + s*x")(m=norm(0, 3))
    assert dist.shapes == "s"
    assert_allclose(dist.cdf(2, s=4), norm(0, 5).cdf(2), rtol=1e-12)
    assert T(poisson)(base_mu=gamma).shapes == "mu_a"


def test_a_drawn_shape_makes_a_new_root():
    x = T(N)
    dist = x.transform("x + m")(m=norm(0, 2))
    assert_allclose((dist - x).var(), 6)


def test_a_shape_that_may_be_drawn_out_of_range():
    with pytest.raises(fs.FoldError, match=r"base_scale must lie between 0 and inf.* 0.159"):
        T(norm, base_params="scale")(base_scale=norm(1, 1))
    with pytest.raises(fs.FoldError, match="is an integer"):
        T(stats.binom)(uniform(1, 9), 0.5)
    with pytest.raises(TypeError, match="The arguments are base_mu, loc, scale"):
        T(poisson)(mu=gamma(2))


@pytest.mark.slow
def test_a_years_claims():
    dist, n = T(expon()).sum_of(poisson(4)), np.arange(1, 200)
    assert_allclose(dist.pmf(0), np.exp(-4), rtol=1e-12)
    for y in (3, 60):
        assert_allclose(dist.sf(y), poisson(4).pmf(n) @ gamma.sf(y, n), rtol=1e-8)
    with pytest.raises(fs.FoldError, match="0, 1, 2"):
        T(expon()).sum_of(gamma(3))


def test_a_drawn_shape_that_puts_mass_beyond_the_floats():
    dist, y = T(stats.pareto)(base_b=stats.gamma(3)), np.array([1.5, 1e6, 1e200])
    assert_allclose(dist.sf(y), (1 + np.log(y)) ** -3, rtol=1e-8)
    assert_allclose(dist.pdf(y), 3 * (1 + np.log(y)) ** -4 / y, rtol=1e-8)


def test_a_rate_that_spans_many_decades():
    z = np.linspace(-12, 12, 4801)
    right = stats.norm.pdf(z) @ stats.poisson.pmf([0, 2, 50], np.exp(3 * z[:, None])) / 200
    assert_allclose(T(stats.poisson)(stats.lognorm(3)).pmf([0, 2, 50]), right, rtol=1e-8)
