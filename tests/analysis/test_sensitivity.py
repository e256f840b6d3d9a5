"""Sobol' indices and the budget, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()
NORMALS = dict.fromkeys("abc", N)
ANGLES = dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi))


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def ishigami_indices():
    a, b, ac = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)


def product_indices(relative_variances):
    v = np.asarray(relative_variances)
    whole = np.prod(1 + v)
    return np.array([v, v * whole / (1 + v)]) / (whole - 1)


def check(Y, truth, tolerance):
    found = Y.sensitivity()
    got = [[*found.first_order.values()], [*found.total_order.values()]]
    assert np.abs(got - np.asarray(truth)).max() <= found.error <= tolerance
    return found


G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99])


@pytest.mark.parametrize(
    ("inputs", "g", "truth"),
    [
        (ANGLES, "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)", ishigami_indices()),
        (
            {f"x{k}": stats.uniform() for k in range(6)},
            "*".join(f"(abs(4*x{k} - 2) + {a})" for k, a in enumerate(G_WEIGHTS)),
            product_indices(1 / 3 / (1 + G_WEIGHTS) ** 2),
        ),
        ({"k": stats.poisson(3), "a": stats.norm(1, 1)}, "k*a", product_indices([1 / 3, 1])),
        (NORMALS, "exp(a + b/2 + c/3)", product_indices(np.expm1([1, 1 / 4, 1 / 9]))),
        (dict.fromkeys("ab", stats.lognorm(2)), "a*b", product_indices([np.expm1(4)] * 2)),
        ({"a": stats.norm(1e7, 1e-3), "b": stats.norm(5e3, 1e-6)}, "a/b", [[0.2, 0.8]] * 2),
        (NORMALS, "(a + b)^2", [[0.25, 0.25, 0], [0.75, 0.75, 0]]),
        (dict.fromkeys("ab", ANGLES["a"]), "sin(a + b) + cos(a)", [[0.5, 0], [1, 0.5]]),
        (dict.fromkeys("ab", stats.lognorm(1)), "log(3*a/b^2)", [[0.2, 0.8]] * 2),
        (NORMALS, "2^(a - b)", product_indices(np.expm1(np.log([2, 2, 1]) ** 2))),
        ({"a": N, "c": 2.5}, "a*c", [[1, 0]] * 2),
    ],
)
def test_sums_of_products_are_exact(inputs, g, truth):
    check(T(inputs, g), truth, 1e-8)


def test_a_callable_is_estimated():
    check(T(ANGLES, ishigami), ishigami_indices(), 1e-3)


def test_a_callable_of_a_count():
    inputs = {"k": stats.poisson(3), "a": stats.norm(1, 1)}
    check(T(inputs, lambda k, a: k * a), product_indices([1 / 3, 1]), 1e-3)


def test_a_cap_on_runs_holds_for_the_indices_and_the_budget():
    runs = []

    def g(a, b, c):
        runs.append(np.size(a))
        return np.exp(a / 2 + b / 3 + c / 4)

    Y = T(NORMALS, g, max_evaluations=300, rtol=0.02)
    found = check(Y, product_indices(np.expm1([1 / 4, 1 / 9, 1 / 16])), 0.02)
    assert sum(runs) <= 300
    assert_allclose([*found.coefficient.values()], [1 / 2, 1 / 3, 1 / 4], rtol=0.02)


def test_too_few_runs_warn():
    with pytest.warns(fs.FoldWarning, match="max_evaluations"):
        check(T(ANGLES, ishigami, max_evaluations=60), ishigami_indices(), 1)


def test_an_ode():
    decay = fs.ODEMap(lambda t, y, k: -k * y, lambda start: [start], 1.0)
    inputs = {"start": stats.lognorm(0.2), "k": stats.norm(1, 0.3)}
    found = check(T(inputs, decay), product_indices(np.expm1([0.04, 0.09])), 1e-3)
    assert_allclose([*found.coefficient.values()], [np.exp(-1), -np.exp(-0.98)], rtol=1e-6)


@pytest.mark.parametrize("score", [0.3, 5])
def test_an_event(score):
    p, shares = N.sf(score), np.array([1, 2, 2]) / 3

    def explained(r):
        """The share of the variance that a normal variable with this correlation explains."""
        square = lambda z: N.pdf(z) * N.sf((score - r * z) / np.sqrt(1 - r * r)) ** 2  # noqa: E731
        return (integrate.quad(square, -9, 14, epsabs=0, points=[score])[0] - p * p) / (p - p * p)

    truth = [[*map(explained, shares)], [1 - explained(np.sqrt(1 - r * r)) for r in shares]]
    check(T(NORMALS, f"a + 2*b + 2*c > {3 * score}"), truth, 1e-3)


def test_dependent_inputs_share_a_key():
    found = check(T(NORMALS, "a + b + c", correlation={("a", "b"): 0.5}), [[0.75, 0.25]] * 2, 1e-3)
    assert [*found.first_order] == [("a", "b"), "c"]
    assert found.contribution == pytest.approx({"a": 1, "b": 1, "c": 1})


def test_operators_shapes_and_scale():
    check(T(N) * T(stats.norm(1, 1)) + stats.expon(), np.array([[1, 0, 1], [2, 1, 1]]) / 3, 1e-8)
    found = check(T({"a": N, "b": N}, "a + s*b")(2, scale=3), [[0.2, 0.8]] * 2, 1e-8)
    assert found.coefficient == pytest.approx({"a": 3, "b": 6})


def test_an_input_that_acts_through_a_product_shows_in_the_total_order():
    found = check(T({"a": N, "b": stats.norm(1, 1)}, "a*b"), [[0.5, 0], [1, 0.5]], 1e-8)
    assert found.coefficient["b"] == found.contribution["b"] == 0


@pytest.mark.parametrize("g", ["a/b", "a/(b + c/2)"])
def test_a_negligible_pole_is_left_out_and_noted(g):
    inputs = {"a": stats.norm(10, 1), "b": stats.norm(10, 1), "c": N}
    found = T(inputs, g).sensitivity()
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    inverse = 1 / (10 + z * np.sqrt(1.25 if "c" in g else 1))
    first, second = (np.average(inverse**k, weights=weights) for k in (1, 2))
    truth = product_indices([0.01, second / first**2 - 1])[0, 0]
    assert found.first_order["a"] == pytest.approx(truth, abs=max(found.error, 1e-8))
    assert "pole" in str(found)


@pytest.mark.parametrize(
    ("Y", "message"),
    [
        (lambda: T(NORMALS, "a/(b + c)"), "no finite variance"),
        (lambda: T(NORMALS, lambda a, b, c: 1 + 0 * a), "no variance to share"),
        (lambda: T(NORMALS, "a + b").truncate(0, 1), "truncation"),
    ],
)
def test_refusals(Y, message):
    with pytest.raises(fs.FoldError, match=message):
        Y().sensitivity()


def test_the_table_and_the_chart_put_the_greatest_first():
    from matplotlib.figure import Figure

    found = T(NORMALS, "a + 3*b + 2*c").sensitivity()
    assert [line.split()[0] for line in str(found).splitlines()[1:4]] == ["b", "c", "a"]
    ax = found.plot(ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "c", "a"]
    assert_allclose([bar.get_width() for bar in ax.patches], np.tile([9, 4, 1], 2) / 14)


def test_an_exponent_that_cancels():
    found = fs.FoldedTransform(dict.fromkeys("abc", stats.norm()), "exp(a + b - a - b) + c")
    assert_allclose([*found.sensitivity().total_order.values()], [0, 0, 1], atol=1e-12)
