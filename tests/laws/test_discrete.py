"""Discrete and empirical bases, against plain sums and mpmath."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import foldstats as fs

T = fs.FoldedTransform
BASES = [
    stats.poisson(3),
    stats.binom(40, 0.3, loc=-10),
    stats.nbinom(2.5, 0.1),
    stats.skellam(3, 8),
    stats.dlaplace(0.3),
    stats.hypergeom(50, 20, 12),
    stats.randint(-5, 9),
    stats.geom(0.02),
    stats.bernoulli(0.2),
]
MAPS = {
    "(x - 2)^2": lambda x: (x - 2) ** 2,
    "x % 3": lambda x: x % 3,
    "max(-x, -4)": lambda x: np.maximum(-x, -4),
}


@pytest.mark.parametrize("base", BASES, ids=lambda base: base.dist.name)
@pytest.mark.parametrize("text", MAPS)
@pytest.mark.parametrize("black_box", [False, True])
def test_against_plain_sums(base, text, black_box):
    k = np.arange(-400.0, 4000)
    p, values = np.nan_to_num(base.pmf(k)), MAPS[text](k)
    dist, y = T(base, MAPS[text] if black_box else text), np.array([-4, -1, 0, 0.5, 1, 2, 4, 49])
    assert_allclose(dist.pmf(y), (values == y[:, None]) @ p, rtol=1e-11)
    assert_allclose(dist.cdf(y), (values <= y[:, None]) @ p, rtol=1e-11)
    assert_allclose(dist.sf(y), (values > y[:, None]) @ p, rtol=1e-11)
    mean = values @ p
    assert_allclose(dist.stats(), [mean, (values - mean) ** 2 @ p], rtol=1e-11, atol=1e-15)
    atoms, masses = dist.atoms()
    assert_allclose(masses.sum(), 1, rtol=1e-14)
    heavy = atoms[masses > 1e-9]
    assert_array_equal(dist.ppf(dist.cdf(heavy))[:-1], heavy[:-1])
    assert_array_equal(dist.isf(dist.sf(heavy))[:-1], heavy[:-1])


def test_every_kind_of_map_at_the_point_masses():
    base, decay = stats.binom(4, 0.5), fs.ODEMap(lambda t, y, x: [-x * y[0]], [1.0], 1.0)
    assert_allclose(T(base, decay).mean(), ((1 + np.exp(-1)) / 2) ** 4, rtol=1e-9)
    table = fs.SampledMap([0, 2, 4], [1, 0, 1], method="linear")
    assert_allclose(T(base, table).atoms(), [[0, 0.5, 1], [6 / 16, 8 / 16, 2 / 16]])
    assert_allclose(T(base, fs.IteratedMap("abs(x - 1)", 2)).pmf(0), 7 / 16)
    assert_allclose(T(base, "sign(x - 2)").pmf(0), 6 / 16)


@pytest.mark.parametrize(
    ("g", "fault"), [("1/(x - 2)", "infinite at x = 2"), ("sqrt(x - 1)", "no real value at x = 0")]
)
def test_a_point_mass_without_a_value_is_named(g, fault):
    with pytest.raises(fs.FoldError, match=fault):
        T(stats.poisson(3), g)
    assert np.isfinite(T(stats.poisson(100), g).median())


def test_tails_beyond_the_range_of_floats():
    dist = T(stats.poisson(3), "x^2")
    truth = mpmath.log(mpmath.gammainc(501, 0, 3, regularized=True))
    assert_allclose(dist.logsf(250_000), float(truth), rtol=1e-12)
    assert_allclose(dist.logprob([250_000, 250_001]), [stats.poisson(3).logpmf(500), -np.inf])
    assert dist.support() == (0, np.inf)
    far = T(stats.poisson(3)).truncate(500, None)
    k = np.arange(500, 600)
    assert_allclose(far.mean(), k @ special.softmax(stats.poisson(3).logpmf(k)), rtol=1e-12)


@pytest.mark.parametrize("a", [1.2, 2.5, 4.5])
def test_a_heavy_tail_is_summed(a):
    dist, total = T(stats.zipf(a), "sqrt(x)"), special.zeta(a)
    k = np.array([9.0, 1e4, 1e6, 1e10, 1e14, 1e60])
    assert_allclose(dist.sf(np.sqrt(k)), special.zeta(a, k + 1) / total, rtol=1e-10)
    assert_allclose(dist.pmf(np.sqrt(k[:-1])), k[:-1] ** -a / total, rtol=1e-10)
    assert dist.pmf(1000.0001) == 0
    assert_allclose(dist.mean(), special.zeta(a - 0.5) / total if a > 1.5 else np.inf, rtol=1e-10)
    assert_array_equal(dist.isf(special.zeta(a, k[:4] + 0.5) / total), np.sqrt(k[:4]))
    beyond = T(stats.zipf(a), domain=(1e7, None))
    assert_allclose(beyond.sf(2e7), special.zeta(a, 2e7 + 1) / special.zeta(a, 1e7), rtol=1e-10)


def test_a_heavy_tail_under_a_cap_and_a_window():
    capped = T(stats.zipf(1.5), "min(x, 1e6)")
    assert_allclose(capped.pmf(1e6), special.zeta(1.5, 1e6) / special.zeta(1.5), rtol=1e-10)
    k = np.arange(1, 1e6)
    assert_allclose(
        capped.expect(lambda y: y, ub=999_999), np.sum(k**-0.5) / special.zeta(1.5), rtol=1e-10
    )
    with pytest.warns(fs.FoldWarning, match="too many to list"):
        capped.atoms()


@pytest.mark.slow
def test_what_cannot_be_summed_is_loud():
    with pytest.warns(fs.FoldWarning, match="too many branches"):
        T(stats.zipf(2), "sin(x)")


def test_a_mean_that_overflows():
    assert T(stats.geom(0.5), "exp(x)").mean() == np.inf
    assert_allclose(T(stats.geom(0.5), "exp(x/2)").mean(), 1 / (2 * np.exp(-0.5) - 1), rtol=1e-10)


def test_a_wide_bulk():
    dist = T(stats.randint(0, 10**9), "(x - 1000)^2")
    assert_allclose(dist.cdf(1e12), 1_001_001e-9, rtol=1e-10)
    assert_allclose(dist.mean(), (1e18 - 1) / 12 + (499_999_999.5 - 1000) ** 2, rtol=1e-10)
    assert_allclose(T(stats.geom(1e-7)).stats(), [1e7, (1 - 1e-7) * 1e14], rtol=1e-10)
    assert T(stats.geom(1e-7)).median() == np.ceil(np.log(0.5) / np.log1p(-1e-7))


@pytest.mark.parametrize(("g", "shift"), [("floor(x)", 2), ("ceil(x) - 1", 2), ("round(x)", 1.5)])
def test_the_whole_part_of_a_heavy_tail(g, shift):
    dist = T(stats.lomax(1.5), g)
    assert_allclose(dist.mean(), special.zeta(1.5, shift), rtol=1e-10)
    assert_allclose(dist.sf([3, 1e9]), (np.array([3, 1e9]) + shift) ** -1.5, rtol=1e-10)
    assert dist.var() == np.inf


def test_listed_values_and_data():
    listed = T(stats.rv_discrete(values=([-1.5, 0, 1.5], [0.2, 0.5, 0.3])), "x^2")
    assert_allclose(listed.atoms(), [[0, 2.25], [0.5, 0.5]])
    assert_allclose(listed.preimages(2.25), [[-1.5, 1.5], [0.4, 0.6]])
    data = np.random.default_rng(0).normal(size=1000).round(2)
    dist, q = T(stats.ecdf(data), "abs(x)"), np.arange(1, 1001) / 1000
    assert_array_equal(dist.ppf(q), np.sort(np.abs(data)))
    assert_allclose(dist.stats(), [np.abs(data).mean(), np.abs(data).var()])
    with pytest.raises(fs.FoldError, match="censored"):
        T(stats.ecdf(stats.CensoredData([1, 2], right=[3])))


@pytest.mark.slow
def test_families_and_their_fits():
    family = T(stats.poisson, "(x - 2)^2")
    assert family.shapes == "base_mu"
    assert_allclose(family.pmf(0, [1, 2]), stats.poisson.pmf(2, [1, 2]))
    assert np.isnan(family.cdf(1, -1))
    k = stats.poisson(7).rvs(200, random_state=0)
    assert_allclose(fs.fit(T(stats.poisson, "2*x"), 2 * k).params.base_mu, k.mean(), rtol=1e-5)


def test_a_users_own_pmf():
    class Halves(stats.rv_discrete):
        def _pmf(self, k):
            return 0.5**k

    assert_allclose(T(Halves(a=1), "x^2").mean(), 6)
    with pytest.raises(fs.FoldError, match="sums to 2"):
        T(Halves(a=0))


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy 1.16")
def test_a_newer_object():
    assert_allclose(T(stats.Binomial(n=10, p=0.3), "x^2").mean(), 2.1 + 9)
