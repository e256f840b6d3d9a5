"""Chains, operators and iteration."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs
from foldstats import FoldedTransform as Folded

LEVELS = np.array([0.013, 0.21, 0.47, 0.68, 0.93])
N = stats.norm(0.3, 1)


def assert_same(dist, truth, rtol=1e-10):
    y = truth.ppf(LEVELS)
    assert_allclose(dist.cdf(y), truth.cdf(y), rtol)
    assert_allclose(dist.pdf(y), truth.pdf(y), rtol)


def by_push_forward(base, g, y, size=400_000):
    """The cdf from a dense grid of quantiles: right to the number of crossings over the size."""
    values = np.sort(g(base.ppf((np.arange(size) + 0.5) / size)))
    return np.searchsorted(values, y, side="right") / size


class TestChains:
    def test_a_mix_of_kinds(self):
        grid = np.linspace(-1, 1, 2001)
        dist = Folded(N, "sin(2*x)").transform(fs.SampledMap(grid, grid**3 - grid / 2))
        dist = Folded(dist, lambda y: np.abs(y - 0.1))
        assert_same(dist, Folded(N, "abs(sin(2*x)^3 - sin(2*x)/2 - 0.1)"), 1e-6)

    @pytest.mark.parametrize(
        ("stages", "whole"),
        [
            (["1/x", "atan(x)"], "atan(1/x)"),
            (["1/x", "1/x"], "x"),
            (["x^2", "sqrt(x)"], "abs(x)"),
            (["exp(x)", "log(x)", "x^3"], "x^3"),
            (["x - 1", "1/x", "x^2", "1/(1 + x)"], "(x - 1)^2/(1 + (x - 1)^2)"),
            (["cos(x)", "1 - x"], "1 - cos(x)"),
        ],
    )
    @pytest.mark.parametrize("black_box", [False, True])
    def test_a_chain_is_its_formula(self, stages, whole, black_box):
        dist = N
        for stage in stages:
            g = fs.SymbolicMap(stage)
            dist = Folded(dist, (lambda x, g=g: g(x)) if black_box else g)
        truth, rtol = Folded(N, whole), 1e-7 if black_box else 1e-10
        assert_same(dist, truth, rtol)
        assert_allclose(dist.stats(), truth.stats(), rtol)

    def test_digits_near_a_fold_survive(self):
        dist = Folded(stats.uniform(-1, 2), "cos(x)").transform("1 - x")
        assert_allclose(dist.cdf(1e-30), np.sqrt(2e-30), rtol=1e-10)

    def test_through_loc_scale_atoms_and_truncation(self):
        dist = Folded(Folded(N, "max(x, 0)")(loc=-1, scale=2).truncate(-1, 3), "x^2")
        kept = N.cdf(2)
        assert_allclose(dist.atoms(), [[1], [N.cdf(0) / kept]], rtol=1e-12)
        assert_allclose(dist.cdf(0.25), (N.cdf(0.75) - N.cdf(0.25)) / kept, rtol=1e-11)
        assert_allclose(dist.support(), [0, 9])

    def test_an_atom_where_the_next_map_is_undefined(self):
        with pytest.raises(fs.FoldError, match="no real value"):
            Folded(N, "max(x, 0)").transform("log(x)")

    def test_domain_conditions_the_variable_that_is_given(self):
        dist = Folded(Folded(N, "x^3"), "log(x)", domain=(1, 8))
        assert_same(dist, Folded(stats.truncnorm(0.7, 1.7, 0.3), "3*log(x)"))

    def test_accuracy_does_not_decay_with_depth(self):
        dist = Folded(N)
        for _ in range(25):
            dist = np.arcsinh(np.sinh(dist))
        assert_same(dist, N, 1e-12)


class TestOperators:
    @pytest.mark.parametrize(
        ("build", "formula"),
        [
            (lambda X: 2 * X + 1, "2*x + 1"),
            (lambda X: np.float64(2) - X**2 / 3, "2 - x^2/3"),
            (lambda X: abs(-X), "abs(x)"),
            (lambda X: 1 / X, "1/x"),
            (lambda X: 2**X, "2^x"),
            (lambda X: X % 1, "Mod(x, 1)"),
            (lambda X: np.sin(3.9 * X * (1 - X)), "sin(3.9*x*(1 - x))"),
            (lambda X: np.maximum(X, -5), "max(x, -5)"),
            (lambda X: np.hypot(np.exp(X), X), "sqrt(exp(2*x) + x^2)"),
            (lambda X: X(1, 2) * X, "(1 + 2*x)*x"),
            (lambda X: pickle.loads(pickle.dumps(X**2)) + X, "x^2 + x"),
        ],
    )
    def test_operands_from_one_root_are_one_draw(self, build, formula):
        dist = build(Folded(N))
        assert_same(dist, Folded(N, formula))
        assert dist.report().proved

    def test_with_a_black_box(self):
        X = Folded(N)
        dist = pickle.loads(pickle.dumps(X.transform(fs.CallableMap(np.cos)) * X))
        assert_same(dist, Folded(N, "x*cos(x)"), 1e-7)
        assert_same(special.dawsn(X), Folded(N, lambda x: special.dawsn(x)), 1e-7)

    def test_a_truncated_variable_is_a_root(self):
        T = Folded(N).truncate(0, 1)
        assert_same(T * (1 - T), Folded(stats.truncnorm(-0.3, 0.7, 0.3), "x*(1 - x)"))

    def test_different_roots(self):
        X, F = Folded(N), Folded(stats.gamma)
        for a, b in [(X, Folded(N)), (X, X.truncate(0, 1)), (X, N), (F(1), F(2))]:
            assert_allclose((a - b).var(), a.var() + b.var(), rtol=1e-10)
        assert (F(2) - F(2)).support() == (0, 0)

    def test_an_array_is_no_operand(self):
        with pytest.raises(TypeError):
            Folded(N) + np.arange(3)


class TestIteration:
    def test_no_branch_is_missed(self):
        dist = Folded(stats.uniform(), fs.IteratedMap("4*x*(1 - x)", 12))
        assert_allclose(dist.folding().points, np.sin(np.linspace(0, np.pi / 2, 4097)) ** 2, 1e-12)

    def test_no_steps(self):
        assert_same(Folded(N, fs.IteratedMap("x^2", 0)), N)

    def test_deep_iteration_tends_to_the_arcsine_law(self):
        dist = Folded(stats.beta(2, 3), fs.IteratedMap("4*x*(1 - x)", 60))
        y = np.linspace(0, 1, 41)
        assert_allclose(dist.cdf(y), stats.arcsine.cdf(y), atol=1e-7, rtol=0)
        assert_allclose(dist.pdf(y[1:-1]), stats.arcsine.pdf(y[1:-1]), rtol=1e-5)
        assert_allclose(dist.stats(), [0.5, 0.125], rtol=1e-7)
        assert dist.report().branches is None
        with pytest.raises(fs.FoldError, match="too many branches to list"):
            dist.folding()

    @pytest.mark.slow
    @pytest.mark.parametrize("g", ["3.9*x*(1 - x)", lambda x: 0.97 * np.sin(np.pi * x)])
    def test_pushing_through_agrees_with_listing(self, g, monkeypatch):
        listed = Folded(stats.beta(2, 3), fs.IteratedMap(g, 14))
        monkeypatch.setattr("foldstats._maps.chain.MAX_PIECES", 100)
        monkeypatch.setattr("foldstats._maps.chain.SETTLED_PIECES", 10)
        pushed = Folded(stats.beta(2, 3), fs.IteratedMap(g, 14))
        assert pushed.report().branches is None
        y = np.linspace(0.01, 0.96, 20)
        assert_allclose(pushed.cdf(y), listed.cdf(y), atol=1e-8, rtol=0)
        assert_allclose(pushed.mean(), listed.mean(), atol=1e-8, rtol=0)

    @pytest.mark.parametrize("r", [2.8, 3.5, 3.83, 3.9])
    @pytest.mark.slow
    def test_a_hundred_steps_against_brute_force(self, r):
        g = fs.IteratedMap(f"{r}*x*(1 - x)", 100)
        y = np.linspace(0.05, 0.95, 10)
        got = Folded(stats.beta(2, 3), g).cdf(y)
        assert_allclose(got, by_push_forward(stats.beta(2, 3), g, y), atol=3e-3)

    @pytest.mark.parametrize(
        ("n", "error"), [(-1, fs.FoldError), (10**9, fs.FoldError), (2.5, TypeError)]
    )
    def test_bad_counts(self, n, error):
        with pytest.raises(error, match="number of steps"):
            fs.IteratedMap("x^2", n)


def test_common_mistakes_get_a_pointer():
    dist = fs.FoldedTransform(stats.norm(), "x^2")
    with pytest.raises(TypeError, match=r"Y\.sf\(c\)"):
        _ = dist > 1
    with pytest.raises(TypeError, match=r"FoldedTransform\(X, map\)"):
        fs.SymbolicMap("x^2")(dist)
    with pytest.raises(TypeError, match="takes the shapes a, and loc"):
        fs.FoldedTransform(stats.norm(), "a*x")()
    with pytest.raises(fs.FoldError, match=r"truncate\(a, b\) the stage before"):
        dist.transform("log(x - 1)")


def test_stages_that_cancel_where_an_earlier_one_has_rounded_to_its_limit():
    base, x = stats.norm(0, 3), np.array([12.0, 19.0, 30.0, 40.0])
    T = np.tanh(Folded(base))
    assert_allclose((1 - T).cdf(2 * special.expit(-2 * x)), base.sf(x), rtol=1e-10)
    assert_allclose((1 - T).ppf(base.sf(20)), 2 * special.expit(-40), rtol=1e-10)
    squared_cosh = T.transform("1/(1 - x^2)")
    assert_allclose(squared_cosh.sf(np.cosh(x) ** 2), 2 * base.sf(x), rtol=1e-10)
    assert_allclose(squared_cosh.pdf(np.cosh(x) ** 2), 2 * base.pdf(x) / np.sinh(2 * x), rtol=1e-10)
