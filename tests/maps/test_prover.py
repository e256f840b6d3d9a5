"""The prover's cells, against the known zeros of g′."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import special

import foldstats as fs
from foldstats._folding.curve import Region
from foldstats._maps.formula.curve import FormulaCurve
from foldstats._maps.formula.prover import PROVED, SMOOTH, UNRESOLVED, prove_signs


def cells_of(text, lo, hi):
    region = Region(np.linspace(lo, hi, 9), np.full(8, 1 / 8), (lo, hi), 1e-24)
    curve = FormulaCurve(fs.SymbolicMap(text)._formula(), {})
    cells, _ = prove_signs(curve, region, np.array([lo, hi]), np.array([True]))
    assert_array_equal(np.append(cells.lo, hi), np.append(lo, cells.hi))
    return cells


def assert_isolates(cells, zeros):
    """Each zero has a cell of its own, and the signs change in those cells alone."""
    changes = np.flatnonzero(cells.sign[:, 0] * cells.sign[:, 1] < 0)
    assert_array_equal(np.searchsorted(cells.hi, zeros), changes)


@pytest.mark.parametrize(
    "text, zeros",
    [
        ("exp(x) + x", []),
        ("x^3 - x", [-(3**-0.5), 3**-0.5]),
        ("(x - 0.3)^3 - 3e-18*(x - 0.3)", [0.3 - 1e-9, 0.3 + 1e-9]),
        ("exp(-((x - 0.123)/1e-7)^2)", None),
        ("sin(300*x)", (np.arange(-95, 95) + 0.5) * np.pi / 300),
    ],
)
def test_every_zero_of_the_slope_is_isolated(text, zeros):
    cells = cells_of(text, -1.0, 1.0)
    assert (cells.verdict == PROVED).all()
    if zeros is not None:
        assert_isolates(cells, zeros)
    else:
        sign = cells.sign[cells.hi < 0.123].ravel(), cells.sign[cells.lo > 0.123].ravel()
        assert (set(sign[0]), set(sign[1])) == ({0, 1}, {0, -1})


@pytest.mark.parametrize("seed", range(5))
def test_random_polynomials_with_close_folds(seed):
    rng = np.random.default_rng(seed)
    zeros = np.sort(np.append(rng.uniform(-1, 1, 3), 0.4 + np.array([0, 1e-3])))
    terms = np.polynomial.Polynomial.fromroots(zeros).integ().coef
    cells = cells_of(" + ".join(f"{float(c)!r}*x^{k}" for k, c in enumerate(terms)), -1.0, 1.0)
    assert (cells.verdict == PROVED).all()
    assert_isolates(cells, zeros)


def test_a_function_without_an_enclosure_is_only_sampled():
    cells = cells_of("j0(x)", 1.0, 30.0)
    assert (cells.verdict == SMOOTH).all()
    assert_isolates(cells, special.jn_zeros(1, 9))


@pytest.mark.slow
def test_endless_folds_are_left_unresolved():
    cells = cells_of("sin(1/x)", 1e-12, 1.0)
    assert 1e-7 < cells.hi[cells.verdict == UNRESOLVED].max() < 1e-2
