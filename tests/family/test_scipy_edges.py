"""Families of scipy, and of users, whose own conventions would mislead."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import foldstats as fs

T = fs.FoldedTransform


@pytest.mark.parametrize(
    ("family", "shapes", "moments"),
    [
        (stats.invweibull, {"base_c": stats.uniform(1.2, 0.5)}, {"var": np.inf}),
        (stats.invweibull, {"base_c": stats.uniform(0.6, 0.3)}, {"mean": np.inf}),
        (stats.t, {"base_df": stats.uniform(0.5, 3)}, {"mean": np.nan}),
        (stats.nct, {"base_df": stats.uniform(1.2, 0.5), "base_nc": 1}, {"var": np.inf}),
        (stats.kappa3, {"base_a": stats.uniform(1.2, 0.5)}, {"var": np.inf}),
        (stats.fisk, {"base_c": stats.uniform(1.2, 0.5)}, {"var": np.inf}),
        (stats.burr12, {"base_c": stats.uniform(1.2, 0.5), "base_d": 1}, {"var": np.inf}),
        (stats.genpareto, {"base_c": stats.uniform(0.6, 0.2)}, {"var": np.inf}),
        (stats.yulesimon, {"base_alpha": stats.uniform(1.2, 0.5)}, {"var": np.inf}),
    ],
    ids=lambda one: getattr(one, "name", ""),
)
def test_a_drawn_shape_has_only_the_moments_that_exist(family, shapes, moments):
    Y = T(family)(**shapes)
    for name, value in moments.items():
        assert_array_equal(getattr(Y, name)(), value)


def test_a_drawn_shape_keeps_the_moments_that_do():
    mean = integrate.quad(lambda c: 2 * special.gamma(1 - 1 / c), 1.2, 1.7)[0]
    assert_allclose(T(stats.invweibull)(base_c=stats.uniform(1.2, 0.5)).mean(), mean, rtol=1e-8)
    square = stats.beta(3, 3, 2).expect(lambda b: b / (b - 2))
    assert_allclose(T(stats.pareto)(base_b=stats.beta(3, 3, 2)).moment(2), square, rtol=1e-8)
    mean = integrate.quad(lambda s: np.exp(s * s / 2), 4, 5)[0]
    assert_allclose(T(stats.lognorm)(base_s=stats.uniform(4, 1)).mean(), mean, rtol=1e-8)


def test_a_moment_that_rare_shapes_spoil_is_given_without_them():
    df = stats.lognorm(0.08, scale=30)
    regular = df.expect(lambda n: n / (n - 2), lb=10, ub=100)
    with pytest.warns(fs.FoldWarning, match=f"does not exist.*it is {str(regular)[:8]}"):
        assert T(stats.t)(base_df=df).var() == np.inf
    assert_allclose(T(stats.t)(base_df=T(df, domain=(10, None))).var(), regular, rtol=1e-8)


def test_vonmises_with_a_drawn_kappa():
    Y, kappa = T(stats.vonmises)(base_kappa=stats.gamma(3)), stats.gamma(3)
    assert Y.support() == (-np.pi, np.pi)
    assert_allclose(Y.cdf(1), kappa.expect(lambda k: stats.vonmises.cdf(1, k)), rtol=1e-7)
    cosine = kappa.expect(lambda k: special.i1e(k) / special.i0e(k))
    assert_allclose(Y.expect(np.cos), cosine, rtol=1e-7)
    assert_allclose(Y.var(), Y.expect(np.square), rtol=1e-7)


class OfNumbers(stats.rv_continuous):
    def _pdf(self, x, k):
        return k * math.exp(-k * x)

    def _cdf(self, x, k):
        return -math.expm1(-k * x)


class OfFirstShape(stats.rv_continuous):
    def _pdf(self, x, k):
        return np.ravel(k)[0] * np.exp(-np.ravel(k)[0] * x)

    def _cdf(self, x, k):
        return -np.expm1(-np.ravel(k)[0] * x)


@pytest.mark.parametrize("kind", [OfNumbers, OfFirstShape])
def test_a_users_family_with_a_drawn_shape(kind):
    Y, lomax = T(kind(a=0))(base_k=stats.gamma(3)), stats.lomax(3)
    assert_allclose([Y.sf(1), Y.mean()], [lomax.sf(1), lomax.mean()], rtol=1e-7)
    assert stats.kstest(Y.rvs(200, random_state=0), lomax.cdf).pvalue > 0.01


@pytest.mark.parametrize("base", [stats.yulesimon(0.1), stats.zipf(1.1)], ids=["yulesimon", "zipf"])
def test_draws_of_counts_pass_the_integers_of_numpy(base):
    Y = T(base)
    y, levels = Y.rvs(4000, random_state=0), np.array([0, 1, 1e6, 1e19])
    p = Y.sf(levels)
    assert (
        np.abs(np.mean(y[:, None] > levels, axis=0) - p) <= 4 * np.sqrt(p * (1 - p) / 4000)
    ).all()


def test_draws_of_very_many_trials():
    y = T(stats.betabinom(10**5, 2, 3)).rvs(2000, random_state=0)
    assert stats.kstest(y / 10**5, stats.beta(2, 3).cdf).pvalue > 0.01


def test_poisson_binom():
    base, k = stats.poisson_binom([0.1, 0.5, 0.7, 1.0], loc=2), np.arange(1, 8)
    assert_allclose(pickle.loads(pickle.dumps(T(base))).pmf(k), base.pmf(k), rtol=1e-12)
    assert_allclose((T(base) + stats.norm()).mean(), 4.3)
    for bad, options in ((stats.poisson_binom, {}), (base, {"base_params": "loc"})):
        with pytest.raises(fs.FoldError, match="is a vector"):
            T(bad, **options)
    with pytest.raises(fs.FoldError, match="from 0 to 1"):
        T(stats.poisson_binom([0.5, 1.5]))


def test_nbinom_takes_any_n():
    Y, n = T(stats.nbinom)(base_n=stats.gamma(2), base_p=0.3), stats.gamma(2)
    assert_allclose(Y.pmf(2), n.expect(lambda n: stats.nbinom.pmf(2, n, 0.3)), rtol=1e-7)
    assert_allclose(T(stats.nbinom).cdf(3, [2.5, 0.4], 0.3), stats.nbinom.cdf(3, [2.5, 0.4], 0.3))
    assert_allclose(Y.rvs(20_000, random_state=0).mean(), 14 / 3, rtol=0.03)


def test_a_variance_that_rounds_to_below_zero():
    pair = stats.multivariate_normal([0, 3], [[1, 0], [0, -1e-20]], allow_singular=True)
    assert_allclose(T({("a", "b"): pair}, "a + b").stats(), [3, 1])


def spliced():
    return fs.mixture([T(stats.lognorm(1)).truncate(0, 2), stats.pareto(1.5, scale=2)], [0.7, 0.3])


STEPS = [stats.rv_histogram((heights, [0, 1, 2]), density=True) for heights in ([1, 3], [3, 1])]


@pytest.mark.parametrize(
    ("make", "y", "density"),
    [
        (lambda: fs.mixture([stats.uniform(0, 1), stats.uniform(1, 1)]), 1, 0.5),
        (lambda: fs.mixture([stats.uniform(0, 1), stats.uniform(0, 2)]), 0, 0.75),
        (lambda: fs.mixture([stats.uniform(-1, 1), stats.expon(), stats.laplace()]), 0, 0.5),
        (lambda: fs.mixture([stats.uniform(-1, 1), stats.gamma(0.5)]), 0, np.inf),
        (lambda: fs.mixture(STEPS), 1, 0.5),
        (lambda: T({"k": stats.randint(0, 2), "u": stats.uniform()}, "k + u"), 1, 0.5),
        (lambda: T(stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)])), 1, 0.5),
        (spliced, 2, 0.225),
    ],
)
def test_where_components_meet_the_density_is_the_larger_limit(make, y, density):
    Y = make()
    assert_allclose([Y.pdf(y), np.exp(Y.logpdf(y))], density, rtol=1e-10)
    assert_allclose(Y.pdf(np.append(y, np.linspace(-1, 3, 200_000)))[0], density, rtol=1e-10)


def test_components_meet_for_arrays_of_shapes_too():
    family = fs.mixture([T(stats.uniform(), "a*x"), T(stats.uniform(), "a + x")])
    a = np.linspace(0.5, 2, 40)
    assert_allclose(family.pdf(a, *[a] * family.numargs), np.maximum(0.5 / a, 0.5), rtol=1e-10)


@pytest.mark.parametrize(
    "make", [lambda: np.random, lambda: np.random.RandomState(1), lambda: np.int64(1)]
)
def test_every_source_of_randomness_takes_what_scipy_does(make):
    inputs = {"a": stats.Normal(), "b": stats.norm()}
    np.random.seed(0)  # noqa: NPY002
    assert fs.JointTransform(inputs, ["a^2", "b"], seed=make()).rvs(3).shape == (3, 2)
    assert fs.JointTransform(inputs, ["a^2", "b"]).rvs(3, random_state=make()).shape == (3, 2)
    assert T(inputs, "a*b", seed=make()).rvs(3).shape == (3,)
    assert T(stats.Normal(), "x^2").rvs(3, random_state=make()).shape == (3,)
    result = fs.fit(T(stats.norm(), "m + x"), [0.0, 1, 2])
    lo, hi = result.confidence_interval(0.5, method="bootstrap", n_resamples=9, rng=make())["m"]
    assert 0 < lo < hi < 2


A = np.linspace(1, 2, 12)


@pytest.mark.parametrize(
    ("family", "draws"),
    [
        (T(stats.norm(), "a*x^2"), [3.1118806793, 1.3891957156, 4.2298228661]),
        (T(stats.gamma), [0.79587450816, 0.66632857756, 2.2021716069]),
        (T(stats.poisson), [1.0, 2.0, 2.0]),
        (
            T({"u": stats.norm(), "v": stats.expon()}, "a*u + v"),
            [1.537466249, 0.016853688067, 3.6482743997],
        ),
        (
            fs.mixture([T(stats.norm(), "a + x"), stats.expon()]),
            [3.8452218382, 0.12587441183, 0.73782727831],
        ),
    ],
)
def test_seeded_draws_at_many_shapes_stay_as_released(family, draws):
    assert_allclose(family.rvs(A, random_state=0)[[0, 5, 11]], draws, rtol=1e-9)
