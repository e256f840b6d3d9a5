"""The batch of lines against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import foldstats as fs
from foldstats._folding.pieces import Status
from foldstats._lines import breaks, prover, turns
from foldstats._lines.formula import formula_lines

A = np.array([0.3, 1.0, 2.0, 2.9])


def lines_of(formula, lo=-5.0, hi=5.0, **parameters):
    parameters = parameters or {"a": A}
    rows = max(map(np.size, parameters.values()))
    node = fs.SymbolicMap(formula, var="x")._node
    return formula_lines(node, parameters, np.tile([[lo], [hi]], rows))


def by_row(lines, name):
    """An attribute of the pieces, with an axis for the rows and a last one for their pieces."""
    values = getattr(lines, name)
    return values.reshape(*values.shape[:-1], lines.curve[-1] + 1, -1)


def test_folds_appear_with_the_parameter():
    a = np.array([-1.0, -1e-9, 0.0, 1e-9, 3.0])
    lines = lines_of("x^3 - a*x", a=a)
    assert lines.proved.all()
    assert_array_equal(np.bincount(lines.curve), [1, 1, 2, 3, 3])
    falling = lines.status == Status.FALLING
    assert_allclose(lines.x[:, falling], np.outer([-1, 1], np.sqrt(a[3:] / 3)), rtol=1e-15)
    assert_allclose(lines.y[:, falling], np.outer([2, -2], (a[3:] / 3) ** 1.5), rtol=1e-15)
    assert not lines.slopes(np.flatnonzero(falling), lines.x[0, falling]).any()


@pytest.mark.parametrize(
    ("formula", "status", "left", "right"),
    [
        ("1/(x^2 - a)", [1, 1, -1, -1], np.inf, -np.inf),
        ("log(abs(x^2 - a))", [-1, 1, -1, 1], -np.inf, -np.inf),
        ("1 + sqrt(x^2 - a)", [-1, 2, 1], 1.0, np.nan),
        ("max(x^2 - a, 0)", [-1, 0, 1], 0.0, 0.0),
        ("atan(1/(x^2 - a))", [1, 1, -1, -1], np.pi / 2, -np.pi / 2),
        ("exp(1/(x^2 - a))", [1, 1, -1, -1], np.inf, 0.0),
        ("acos(x^2/a)", [2, 1, -1, 2], np.nan, 0.0),
    ],
)
def test_one_sided_values_at_a_break_that_no_float_holds(formula, status, left, right):
    lines = lines_of(formula)
    assert lines.proved.all()
    assert (by_row(lines, "status") == status).all()
    x, y = by_row(lines, "x"), by_row(lines, "y")
    assert_allclose(x[1, :, 0], -np.sqrt(A), rtol=4e-16)
    assert_array_equal(y[1, :, 0], left)
    assert_array_equal(y[0, :, 1], right)


def test_a_cap_is_the_very_float_of_its_parameter():
    y = by_row(lines_of("min(exp(x), a)"), "y")
    assert (y[1] == A[:, None]).all()


def test_jumps_and_poles_repeat():
    lines = lines_of("x - floor(a*x)/a", 0.01, 4.9)
    assert_array_equal(np.bincount(lines.curve), np.ceil(4.9 * A))
    inner = lines.x[1] < 4.9
    assert_allclose(lines.y[1, inner], 1 / A[lines.curve[inner]], rtol=1e-14)
    lines = lines_of("tan(a*x)", 0.0, 5.0)
    assert_array_equal(np.bincount(lines.curve), np.ceil(5 * A / np.pi + 0.5))
    assert (lines.y[1, lines.x[1] < 5] == np.inf).all()
    assert (lines.y[0, lines.x[0] > 0] == -np.inf).all()


@pytest.mark.parametrize("formula", ["(x - a)^3", "x - sin(x - a)"])
def test_a_pause_ends_a_piece(formula):
    lines = lines_of(formula, -2.0, 4.0)
    assert (by_row(lines, "status") == [1, 1]).all()
    assert_allclose(by_row(lines, "y")[1, :, 0], lines(np.arange(len(A)), A), atol=1e-14)


def test_a_narrow_bump_is_found():
    lines = lines_of("x + exp(-1e12*(x - a)^2)")
    assert (by_row(lines, "status") == [1, -1, 1]).all()
    assert_allclose(by_row(lines, "y")[1, :, 0], A + 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "limits"),
    [
        ("x^3 - a*x", [-np.inf, np.inf]),
        ("x^4 + a*x^2", [np.inf, np.inf]),
        ("1/(1 + exp(-a*x))", [0, 1]),
        ("(exp(a*x) - 1)/a * exp(x^2/8)", [-np.inf, np.inf]),
    ],
)
def test_limits_at_infinity(formula, limits):
    lines = lines_of(formula, -np.inf, np.inf)
    assert lines.proved.all()
    y = by_row(lines, "y")
    assert (np.column_stack([y[0, :, 0], y[1, :, -1]]) == limits).all()


@pytest.mark.parametrize(
    ("formula", "limits"),
    [
        ("x^3 - a*x^2", [-np.inf, np.inf]),
        ("x/sqrt(x^2 + a)", [-1, 1]),
        ("x/(a + x^2)", [0, 0]),
        ("max(2*x, x - a)", [-np.inf, np.inf]),
    ],
)
def test_limits_beyond_an_overflow(formula, limits):
    lines = lines_of(formula, -np.inf, np.inf)
    assert lines.resolved.all()
    assert_allclose(lines.y[0, np.isinf(lines.x[0])], limits[0], rtol=1e-15)
    assert_allclose(lines.y[1, np.isinf(lines.x[1])], limits[1], rtol=1e-15)


@pytest.mark.parametrize("formula", ["x/sqrt(x^2 + a)", "log(2 + exp(a*x))", "x^4 - a*x^3"])
def test_overflow_gives_no_false_value(formula):
    lines = lines_of(formula, -1e200, 1e200)
    piece = np.flatnonzero(np.abs(lines.status) == 1)
    x, y, a = lines.x[:, piece], lines.y[:, piece], A[lines.curve[piece]]
    with np.errstate(over="ignore"):
        truth = {
            "x/": lambda: x / np.hypot(x, np.sqrt(a)),
            "lo": lambda: np.logaddexp(np.log(2), a * x),
            "x^": lambda: x**3 * (x - a),
        }[formula[:2]]()
    assert_allclose(y, truth, rtol=1e-13, atol=1e-300)
    lost = lines.x[:, lines.status == Status.UNRESOLVED]
    assert (np.abs(lost) > 15).all()


@pytest.mark.parametrize(
    "formula", ["(exp(a*x) - 1)/a", "(1 + a*x)^(1/a)", "x + a*log(x)", "x + 1/a"]
)
def test_rows_that_need_a_limit_or_have_no_number_are_left_alone(formula):
    lines = lines_of(formula, a=np.array([0.1, 0.0, np.nan, np.inf]))
    assert_array_equal(lines.resolved, [True, False, False, False])


def test_a_form_without_a_value_costs_only_a_sliver():
    lines = lines_of("x*log(x) - a*x", 0.0, 20.0)
    assert (by_row(lines, "status") == [Status.UNRESOLVED, -1, 1]).all()
    assert (by_row(lines, "x")[1, :, 0] < 1e-28).all()
    assert_allclose(by_row(lines, "y")[1, :, 1], -np.exp(A - 1), rtol=1e-15)


def test_endless_oscillation_is_given_up_around_its_centre():
    lines = lines_of("sin(1/(x - a))")
    lost = lines.status == Status.UNRESOLVED
    assert not lines.resolved.any()
    assert (np.abs(lines.x[:, lost] - A[lines.curve[lost]]) < 0.1).all()


def test_special_functions_are_sampled():
    lines = lines_of("j0(a*x)", 0.1, 9.0, a=A[1:])
    assert lines.resolved.all()
    assert not lines.proved.any()
    inner = (lines.x[0] > 0.1) & (lines.curve == 1)
    assert_allclose(2 * lines.x[0, inner], special.jn_zeros(1, 5), rtol=1e-13)


def test_terms_that_cancel_in_the_slope_cost_neither_proof_nor_digits():
    a = np.array([1e-6, 1e-3, 1.0])
    lines = lines_of("x*a/sqrt(x^2 + a^2)", -9.0, 9.0, a=a)
    assert lines.proved.all()
    x = np.full(3, 7.0)
    assert_allclose(lines.slopes(np.arange(3), x), (a / np.hypot(x, a)) ** 3, rtol=1e-14)


@pytest.mark.parametrize("y", [1e-3, 1e-10, 1e-20, 1e-40])
def test_roots_keep_their_digits_beside_a_fold(y):
    lines = lines_of("1 - cos(x - a)", -0.1, 3.0)
    roots = lines.roots(np.arange(8), np.full(8, y))
    d = 2 * np.arcsin(np.sqrt(y / 2))
    offsets = (roots.x - np.repeat(by_row(lines, "x")[1, :, 0], 2)) + roots.dx
    assert_allclose(offsets, np.tile([-d, d], 4), rtol=1e-11)
    assert_allclose(roots.log_slope, np.log(np.sin(d)), atol=1e-11)
    assert (roots.term_error < 1e-11).all()


def test_roots_far_out_and_their_errors():
    lines = lines_of("a*sinh(x)", -np.inf, np.inf)
    y = np.array([-1e250, -1e-200, 3.0, 1e30])
    roots = lines.roots(np.arange(4), y)
    assert_allclose(roots.x, np.arcsinh(y / A), rtol=1e-15)
    assert_allclose(roots.log_slope, np.log(np.hypot(A, y)), rtol=1e-14)
    assert (roots.term_error < 1e-12).all()
    # Here g has lost half of its digits, and the roots must say so.
    lines = lines_of("(exp(x) + 1e8*a) - 1e8*a")
    assert (lines.roots(np.arange(4), np.full(4, 2.1)).term_error > 1e-9).all()


def test_rows_in_small_blocks_give_the_same_pieces(monkeypatch):
    a = np.linspace(0.5, 4, 40)
    whole = lines_of("sin(a*x) + x/3", a=a)
    monkeypatch.setattr(prover, "MAX_BLOCK_CELLS", 300)
    assert_allclose(lines_of("sin(a*x) + x/3", a=a).x, whole.x, rtol=1e-14)


@pytest.mark.parametrize("formula", ["sin(a*x)", "floor(a*x)"])
def test_rows_beyond_the_budget_of_memory_are_left_alone(formula, monkeypatch):
    monkeypatch.setattr(prover, "MAX_BLOCK_CELLS", 300)
    for module in (turns, breaks):
        monkeypatch.setattr(module, "MAX_LINE_PIECES", 60)
    resolved = lines_of(formula, a=np.linspace(2, 4, 40)).resolved
    assert resolved[0]
    assert not resolved[20:].any()


def test_lines_pickle():
    lines = lines_of("abs(x)^a - x")
    piece = np.flatnonzero(lines.y.max(axis=0) > 0.5)
    y = np.full(len(piece), 0.5)
    assert_array_equal(pickle.loads(pickle.dumps(lines)).roots(piece, y), lines.roots(piece, y))


def test_no_rows():
    lines = formula_lines(fs.SymbolicMap("abs(x)^a - x")._node, {"a": A[:0]}, np.empty((2, 0)))
    assert len(lines.curve) == len(lines.resolved) == 0
