"""Shapes: their names, their order, and how they broadcast."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs
from foldstats import FoldedTransform as Folded

BOTH = ("loc", "scale")


@pytest.mark.parametrize(
    ("base", "g", "free", "shapes"),
    [
        (stats.beta, "k*x + c", ("scale", "loc"), "base_a, base_b, base_loc, base_scale, c, k"),
        (stats.norm(), lambda x, k, c, d=1: k * x + c, (), "k, c"),
        (stats.norm(), "lambda*x + α + scale + size", (), "lambda_, scale_, size_, alpha"),
        (stats.norm(), fs.SymbolicMap("x*t", var="t"), (), "x_"),
        (stats.norm(), sympy.Symbol("a_{1}") * sympy.Symbol("x"), (), "a_1"),
        (stats.uniform(), fs.IteratedMap("r*x*(1 - x)", 3), (), "r"),
        (Folded(stats.gamma, "k*x"), "x^c + k", (), "base_a, k, c"),
        (Folded(stats.gamma, "k*x")(2, 3), "x^c + k", (), "c, k"),
    ],
)
def test_names_and_order(base, g, free, shapes):
    assert Folded(base, g, base_params=free).shapes == shapes


def test_a_symbols_name_is_never_executed(tmp_path):
    name = f"a=open({str(tmp_path / 'touched')!r},'w')"
    family = Folded(stats.norm(), sympy.Symbol(name) * sympy.Symbol("x"))
    assert_allclose(family(2).std(), 2)
    assert not list(tmp_path.iterdir())


def test_shapes_broadcast_and_the_support_follows():
    family = Folded(stats.norm, "k*x^2", base_params=("loc",))
    m, k, y = np.array([0.5, 1, 2]), np.array([[1.0], [3.0]]), np.array([[[0.5]], [[2.0]]])
    truth = stats.ncx2(1, m**2, scale=k)
    assert_allclose(family.pdf(y, m, k), truth.pdf(y), rtol=1e-10)
    assert_allclose(family(m, k=k).ppf(0.3), truth.ppf(0.3), rtol=1e-10)
    assert_allclose(family.stats(m, k), truth.stats(), rtol=1e-10)
    assert_allclose(family.moment(2, m, k), truth.moment(2), rtol=1e-10)
    assert_array_equal(family.support(0, [-1, 0, 1]), [[-np.inf, 0, 0], [0, 0, np.inf]])
    draws = family.rvs(m, k, size=(4000, 2, 3), random_state=0)
    assert_allclose(draws.mean(axis=0), truth.mean(), rtol=0.06)


def test_shapes_out_of_range_give_nan():
    x, k = sympy.Symbol("x"), sympy.Symbol("k", positive=True)
    family = Folded(stats.gamma, k * x)
    got = family.cdf(1, [1, -1, 1, np.nan], [1, 1, -1, 1])
    assert_allclose(got, [1 - np.exp(-1), np.nan, np.nan, np.nan])
    assert np.isnan(family(-1, 1).mean())
    with pytest.raises(fs.FoldError, match="k must be"):
        family.folding(1, -1)


def test_an_undefined_map_is_nan_until_frozen():
    family = Folded(stats.uniform(), "log(x + c)")
    assert_allclose(family.cdf(0, [0.5, -0.5]), [0.5, np.nan])
    with pytest.raises(fs.FoldError, match="no real value"):
        family(-0.5)


def test_further_methods_take_shapes():
    family = Folded(stats.norm, "max(x, c)", base_params=("loc",))
    assert_allclose(family.atoms(1, c=1, loc=2), [[3], [0.5]])
    assert_allclose(family.preimages(3, 0, 1), [[3], [1]])
    assert family.transform("2*x").shapes == family.truncate(0, 5).shapes == "base_loc, c"
    assert family.transform("2*x", 0, 1).support() == (2, np.inf)
    assert (family * family + 1)(0, 1).support() == (2, np.inf)


def test_the_folding_is_kept_while_only_the_base_moves(monkeypatch):
    folded, original = [], fs.SymbolicMap._pieces
    monkeypatch.setattr(
        fs.SymbolicMap, "_pieces", lambda g, region: folded.append(g) or original(g, region)
    )
    family = Folded(stats.norm, "x^3 - k*x", base_params=BOTH)
    for loc in np.linspace(-1, 1, 20):
        family.pdf(0.5, loc, 1 + loc / 10, 3)
    assert len(folded) <= 2
    folded.clear()
    family.pdf(0.5, 0, 1, 4)
    assert len(folded) == 1


def test_a_moving_support_is_clipped():
    family = Folded(stats.uniform, "sin(x)", base_params=BOTH)
    for loc in (0, 0.1, 0.2, 0.15):
        assert_allclose(family.support(loc, 1), np.sin([loc, loc + 1]), rtol=1e-14)
        assert_allclose(family.cdf(np.sin(0.5), loc, 1), 0.5 - loc, rtol=1e-12)


def test_threads_keep_their_own_shapes():
    family, k = Folded(stats.norm(), "k*x^2"), np.linspace(1, 2, 40)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(lambda k: family.cdf(1, k), k)), stats.chi2(1).cdf(1 / k))


def test_seeds_and_repr():
    family = Folded(stats.gamma, "k*x", domain=(0, 9), seed=5)
    assert repr(family(2, k=3)) == (
        "FoldedTransform(gamma, SymbolicMap('k*x'), domain=(0, 9), shapes='base_a, k')(2, k=3)"
    )
    twin = pickle.loads(pickle.dumps(family))
    assert_array_equal(family.rvs(2, 3, size=3), twin.rvs(2, 3, size=3))


@pytest.mark.slow
def test_importing_is_light_and_changes_nothing():
    script = """
import sys, warnings, numpy, scipy.stats
before = numpy.geterr(), list(warnings.filters)
import foldstats
assert not {"sympy", "mpmath", "matplotlib", "tqdm"} & set(sys.modules)
assert before == (numpy.geterr(), warnings.filters)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
