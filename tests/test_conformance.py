"""What must hold of every distribution, for every kind of map."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

BASE = stats.beta(2, 3, -1, 4)
FUNCTIONS = ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"]


def wave(x):
    return x + 2 * np.cos(3 * x)


def wave_slope(x):
    return 1 - 6 * np.sin(3 * x)


def scalar_wave(x):
    return x + 2 * math.cos(3 * x)


def drift(t, y, x):
    return [-6 * x * np.sin(3 * x * t)]


def start(x):
    return [x + 2]


x, grid = sympy.Symbol("x"), np.linspace(-1, 3, 2001)
# Each is the same function, with the tolerance that is promised for its kind.
KINDS = {
    "text": (lambda: "x + 2*cos(3*x)", 1e-10),
    "sympy": (lambda: x + 2 * sympy.cos(3 * x), 1e-10),
    "iterated": (lambda: fs.IteratedMap("x + 2*cos(3*x)", 1), 1e-10),
    "callable": (lambda: wave, 1e-7),
    "derivative": (lambda: fs.CallableMap(wave, derivative=wave_slope), 1e-7),
    "scalar": (lambda: scalar_wave, 1e-7),
    "ode": (lambda: fs.ODEMap(drift, start, 1.0), 1e-6),
    "smooth": (lambda: fs.SampledMap(grid, wave(grid)), 1e-4),
    "linear": (lambda: fs.SampledMap(grid, wave(grid), method="linear"), 2e-2),
}
POINTS = np.array([-2.5, -0.6, 0.3, 1.1, 1.9, 3.5])


@pytest.fixture(params=KINDS, scope="module")
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def dist(kind):
    return fs.FoldedTransform(BASE, KINDS[kind][0]())


def by_brute_force(y):
    """The pdf and the cdf, from roots that are bracketed on a fine grid."""
    from scipy.optimize import brentq

    changes = np.flatnonzero(np.diff(wave(grid) > y))
    roots = np.array(
        [brentq(lambda x: wave(x) - y, grid[i], grid[i + 1], xtol=1e-15) for i in changes]
    )
    edges = np.concatenate([[-1], roots, [3]])
    below = wave(edges[:-1] / 2 + edges[1:] / 2) <= y
    return np.sum(BASE.pdf(roots) / np.abs(wave_slope(roots))), np.diff(BASE.cdf(edges)) @ below


def test_values(dist, kind):
    pdf, cdf = np.transpose([by_brute_force(y) for y in POINTS])
    rtol = KINDS[kind][1]
    assert_allclose(dist.pdf(POINTS), pdf, rtol)
    assert_allclose(dist.cdf(POINTS), cdf, rtol)
    assert_allclose(dist.sf(POINTS), 1 - cdf, rtol)
    assert_allclose(dist.mean(), BASE.expect(wave, epsabs=1e-13), rtol)


def test_logarithms(dist):
    for name in ("pdf", "cdf", "sf"):
        plain = getattr(dist, name)(POINTS)
        assert_allclose(np.exp(getattr(dist, "log" + name)(POINTS)), plain, rtol=1e-12)


def test_the_cdf_rises_from_0_to_1(dist):
    lo, hi = dist.support()
    cdf = dist.cdf(np.linspace(lo, hi, 500))
    assert (cdf[0], cdf[-1]) == (0, pytest.approx(1, abs=1e-15))
    assert (np.diff(cdf) > 0).all()
    assert_allclose(dist.expect(lambda y: 1), 1, rtol=1e-9)


def test_quantiles_undo_the_tails(dist):
    assert_allclose(dist.ppf(dist.cdf(POINTS)), POINTS, rtol=1e-10)
    assert_allclose(dist.isf(dist.sf(POINTS)), POINTS, rtol=1e-10)
    assert_array_equal(dist.ppf([0, 1]), dist.support())
    assert_array_equal(dist.isf([1, 0]), dist.support())


def test_outside_the_support(dist):
    y = [-np.inf, -100, 100, np.inf, np.nan]
    assert_array_equal(dist.pdf(y), [0, 0, 0, 0, np.nan])
    assert_array_equal(dist.logpdf(y), [-np.inf] * 4 + [np.nan])
    assert_allclose(dist.cdf(y), [0, 0, 1, 1, np.nan], rtol=1e-15)
    assert_allclose(dist.sf(y), [1, 1, 0, 0, np.nan], rtol=1e-15)
    assert_array_equal(dist.logcdf(y), [-np.inf, -np.inf, 0, 0, np.nan])
    assert np.isnan(dist.ppf([-0.1, 1.1, np.nan])).all()


@pytest.mark.parametrize("method", [*FUNCTIONS, "ppf", "isf"])
def test_shapes_of_results(dist, method):
    call = getattr(dist, method)
    assert type(call(0.3)) is np.float64
    assert call([]).shape == (0,)
    assert call(np.full((2, 1, 3), 0.3)).shape == (2, 1, 3)
    assert call([0.3, 0.4], loc=[[0], [0.1], [0.2]]).shape == (3, 2)
    assert np.isnan(call(0.3, scale=-1))


def test_loc_and_scale(dist):
    frozen = dist(loc=3, scale=2)
    assert_allclose(frozen.pdf(3 + 2 * POINTS), dist.pdf(POINTS) / 2, rtol=1e-12)
    assert_allclose(frozen.ppf(0.3), 3 + 2 * dist.ppf(0.3), rtol=1e-14)
    assert_allclose(frozen.stats(), [3 + 2 * dist.mean(), 4 * dist.var()], rtol=1e-14)
    assert_allclose(frozen.moment(2), frozen.var() + frozen.mean() ** 2, rtol=1e-7)
    assert_allclose(frozen.folding().values, 3 + 2 * dist.folding().values, rtol=1e-14)


def test_draws(dist):
    draws = dist.rvs(5000, random_state=0)
    assert stats.kstest(draws, dist.cdf).pvalue > 0.01
    assert_array_equal(dist().rvs(5000, random_state=0), draws)
    assert dist.rvs(size=(2, 3), random_state=np.random.default_rng(0)).shape == (2, 3)
    assert np.ndim(dist.rvs(random_state=0)) == 0


@pytest.mark.parametrize("method", [*FUNCTIONS, "ppf", "isf"])
def test_a_large_call_agrees_with_small_ones(kind, method, tabulated_share):
    large, small = (fs.FoldedTransform(BASE, KINDS[kind][0]()) for _ in range(2))
    random = np.random.default_rng(1)
    size = 2_000 if kind == "linear" else 100_000
    at = random.random(size) if method in ("ppf", "isf") else large.rvs(size, random_state=random)
    rtol = min(KINDS[kind][1], 1e-5)
    atol = 0 if method in ("pdf", "cdf", "sf") else rtol
    assert_allclose(getattr(large, method)(at)[:300], getattr(small, method)(at[:300]), rtol, atol)
    # The 2,000 layers of straight lines are not worth a table for so few points.
    assert tabulated_share(size) > 0.9 or kind == "linear"


def test_pickles_and_copies(dist):
    for original in (dist, dist(1, 2)):
        for twin in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
            assert_allclose(twin.cdf(POINTS), original.cdf(POINTS), rtol=1e-9)
            assert repr(twin) == repr(original)


def test_threads(kind, dist):
    fresh = fs.FoldedTransform(BASE, KINDS[kind][0]())
    calls = [(name, POINTS + k / 1000) for k in range(10) for name in ("pdf", "cdf", "sf")]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda call: getattr(fresh, call[0])(call[1]), calls))
    assert_allclose(
        results, [getattr(dist, name)(y) for name, y in calls], min(KINDS[kind][1], 1e-5)
    )


def test_folding_and_preimages(dist, kind):
    folding, atol = dist.folding(), 2e-3 if kind == "linear" else KINDS[kind][1]
    turn = np.arcsin(1 / 6)
    folds = np.array([turn, np.pi - turn, 2 * np.pi + turn]) / 3
    assert_allclose(folding.points, [-1, *folds, 3], atol=atol, rtol=0)
    assert folding.kinds == ("end", "fold", "fold", "fold", "end")
    assert_allclose(folding.rises, np.diff(wave(folding.points)), atol=atol, rtol=0)
    x = np.linspace(-0.99, 2.99, 41)
    assert_allclose(folding.eta(folding.unfold(x)), x, atol=1e-9)
    roots, weights = dist.preimages(1.5)
    assert len(roots) == len(folding.branches_at(1.5)) == 4
    assert_allclose(wave(roots), 1.5, atol=atol)
    shares = BASE.pdf(roots) / np.abs(wave_slope(roots))
    assert_allclose(weights, shares / shares.sum(), KINDS[kind][1])
