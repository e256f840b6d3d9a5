"""Hidden folds, poles, jumps, point masses, tails and limits."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import foldstats as fs
from foldstats import FoldedTransform as Folded

N = stats.norm()


class TestFolds:
    @pytest.mark.parametrize(
        ("base", "g", "count"),
        [
            (stats.uniform(), "x + exp(-((x - 0.3)/1e-4)^2)/10", 2),
            (stats.uniform(), "x + exp(-((x - 0.7123)/1e-9)^2)/1e6", 2),
            (N, "exp(-((x - 0.3)/1e-4)^2)", 1),
            (N, "x^3 - 3e-12*x", 2),
            (N, "(x - 1)^3", 0),
            (stats.uniform(), "sin(1000*x)", 318),
            (stats.uniform(), "sqrt(abs(sin(1000*x)))", 636),
        ],
    )
    def test_all_are_found_and_proved(self, base, g, count):
        dist = Folded(base, g)
        assert dist.folding().kinds == ("end", *["fold"] * count, "end")
        assert dist.report().proved

    def test_a_hundred_thousand_branches(self):
        dist = Folded(stats.uniform(0, np.pi), "cos(100000*x)")
        assert dist.report().branches == 100_000
        assert_allclose(dist.cdf(0.3), stats.arcsine(-1, 2).cdf(0.3), rtol=1e-10)

    def test_functions_without_enclosures_are_sampled(self):
        dist = Folded(stats.uniform(1, 29), "besselj(0, x)")
        assert_allclose(dist.folding().points[1:-1], special.jn_zeros(1, 9), rtol=1e-13)
        assert not dist.report().proved
        assert "sampling" in str(dist.report())

    def test_folds_at_one_height_share_one_value(self):
        folding = Folded(stats.uniform(), fs.IteratedMap("3.9*x*(1 - x)", 3)).folding()
        assert (len(folding.points), len(folding.values)) == (9, 4)

    def test_kinds_and_one_sided_values(self):
        g = "Piecewise((0, x < -1), (x + 1, x < 0), (3 - x, x < 1), (1/(x - 2), True))"
        folding = Folded(stats.uniform(-2, 5), g).folding()
        assert folding.kinds == ("end", "flat", "jump", "jump", "pole", "end")
        assert_array_equal(folding.left, [np.nan, 0, 1, 2, -np.inf, 1])
        assert_array_equal(folding.right, [0, 0, 3, -1, np.inf, np.nan])
        with pytest.raises(fs.FoldError, match="pole"):
            folding.eta(0.5)


class TestNearFoldsAndInTails:
    def test_squared_normal(self):
        dist = Folded(N, "x^2")
        assert (dist.cdf(0), dist.pdf(0), dist.pdf(-1)) == (0, np.inf, 0)
        assert_allclose(dist.cdf(1e-100), 1e-50 * np.sqrt(2 / np.pi), rtol=1e-12)
        assert_allclose(dist.logsf(5000), np.log(2) + N.logsf(5000**0.5), rtol=1e-13)
        assert_allclose(dist.isf(1e-200), N.isf(5e-201) ** 2, rtol=1e-12)
        assert_allclose(dist.logcdf(100), -2 * N.sf(10), rtol=1e-12)

    @pytest.mark.parametrize(
        ("g", "root"),
        [
            ("1 - cos(x - 1)", lambda y: 2 * np.arcsin(np.sqrt(y / 2))),
            ("x^2 - 2*x + 1", np.sqrt),
            ("x^4 - 4*x^3 + 6*x^2 - 4*x + 1", lambda y: y**0.25),
            ("abs(x - 1)^(1/3)", lambda y: y**3),
            ("log(1 + (x - 1)^2)", lambda y: np.sqrt(np.expm1(y))),
        ],
    )
    @pytest.mark.slow
    def test_formulas_that_cancel(self, g, root):
        y = 10.0 ** -np.array([3, 8, 12, 16, 30, 90])
        y = np.outer(y, [1, 1.1, 1.2, 1.7, 3, 7]).ravel()
        assert_allclose(Folded(stats.uniform(0, 2), g).cdf(y), root(y), rtol=1e-10)

    @pytest.mark.parametrize("power", [1.1, 1.5, 2, 2.2, 3.5, 4, 6])
    def test_beside_a_zero_that_no_float_holds(self, power):
        dist = Folded(
            stats.uniform(0, 3), f"abs(cos(x))^{power}" if power % 2 else f"cos(x)^{power}"
        )
        y = 10.0 ** -np.array([6, 14, 30, 50, 200])
        root = y ** (1 / power)
        assert (dist.support()[0], dist.pdf(0)) == (0, np.inf)
        assert_allclose(dist.cdf(y), 2 / 3 * np.arcsin(root), rtol=1e-10)
        assert_allclose(dist.pdf(y), 2 / 3 * root / (power * y * np.sqrt(1 - root**2)), rtol=1e-10)

    def test_folds_far_from_the_origin(self):
        """cos(X) does not change when X is moved by whole periods."""
        with mpmath.workdps(30):
            phase = float(10**6 % (2 * mpmath.pi))
        far, y = Folded(stats.norm(1e6, 0.5), "cos(x)"), np.array([-0.977, -0.877, 0.462, 0.9])
        roots = np.arccos(y) * np.c_[[-1, 1]] + 2 * np.pi * np.arange(-1, 3)[:, None, None]
        truth = stats.norm(phase, 0.5).pdf(roots).sum(axis=(0, 1)) / np.sqrt(1 - y * y)
        assert_allclose(far.pdf(y), truth, rtol=1e-10)

    @pytest.mark.parametrize("d", [4e-9, 4e-17, 4e-25])
    def test_a_fold_whose_roots_are_mended_on_one_side_only(self, d):
        # g > −d²/2 within d of 0 and on both sides of π. The pole makes the left of π doubtful.
        dist = Folded(stats.uniform(0, 4), "log(abs(cos(x)))")
        assert_allclose(dist.sf(-(d**2) / 2), 3 * d / 4, rtol=1e-10)

    @pytest.mark.slow
    def test_quantiles_where_doubles_cannot_give_the_density(self):
        # Five stretches of length d have sin⁴ ≤ d⁴.
        assert_allclose(Folded(stats.uniform(0, 7), "sin(x)^4").ppf(5e-25), 7e-25**4, rtol=1e-10)
        dist = Folded(stats.norm(0, 2), "1/(1 + exp(-3*x))*(1 - 1/(1 + exp(-3*x)))")
        assert_allclose(dist.ppf(2e-25), np.exp(6 * N.ppf(1e-25)), rtol=1e-10)

    def test_beside_a_pole_that_no_float_holds(self):
        y = 10.0 ** np.array([3, 9, 14, 20, 100])
        dist = Folded(stats.uniform(0, np.pi), "tan(x)")
        assert_allclose(dist.sf(y), stats.cauchy.sf(y), rtol=1e-10)
        assert_allclose(dist.pdf(-y), stats.cauchy.pdf(y), rtol=1e-10)

    def test_the_density_at_a_critical_value_is_the_larger_limit(self):
        assert Folded(stats.uniform(0, 2 * np.pi), "sin(x)").pdf(1) == np.inf
        assert Folded(N, "x^3").pdf(0) == np.inf
        assert_allclose(
            Folded(stats.uniform(-1, 3), "abs(x)").pdf([0, 1, 2]), [2 / 3, 2 / 3, 1 / 3]
        )
        assert_allclose(Folded(stats.rayleigh(), "x^2").pdf(0), 0.5, rtol=1e-12)
        assert Folded(stats.maxwell(), "x^2").pdf(0) == 0

    def test_a_log_tail_where_the_base_has_no_formula(self):
        truth = mpmath.log(mpmath.gammainc(3, 2000, regularized=True))
        assert_allclose(
            Folded(stats.gamma(3), "sqrt(x)").logsf(2000**0.5), float(truth), rtol=1e-12
        )

    def test_a_root_beyond_the_floats_is_loud(self):
        with pytest.warns(fs.FoldWarning, match="beyond the range of floats"):
            Folded(stats.gamma(0.001), "log(x)").cdf(-1000)


class TestPolesAndJumps:
    def test_a_gap_in_the_support(self):
        dist = Folded(stats.uniform(-1, 2), "1/x")
        assert dist.support() == (-np.inf, np.inf)
        assert_array_equal(dist.pdf([-0.9, 0, 0.9]), 0)
        assert_allclose(dist.ppf([0.25, 0.5, 0.75]), [-2, -1, 2], rtol=1e-13)

    def test_a_quantile_beside_many_poles(self):
        dist = Folded(stats.norm(0, 2), "tan(x)")
        assert_allclose(dist.cdf(dist.ppf(0.001)), 0.001, rtol=1e-11)

    def test_a_jump_without_a_switch(self):
        dist = Folded(stats.uniform(-1, 2), "atan(1/x)")
        assert_allclose(dist.support(), [-np.pi / 2, np.pi / 2])
        assert_allclose([dist.cdf(0), dist.mean()], [0.5, 0], atol=1e-14)

    @pytest.mark.parametrize(
        ("text", "g"),
        [
            ("(exp(x) - 1)/x", lambda x: mpmath.expm1(x) / x),
            ("1/tanh(x) - 1/x", lambda x: mpmath.coth(x) - 1 / x),
            ("(x - sin(x))/x^2", lambda x: (x - mpmath.sin(x)) / x**2),
            # No series stands in for this one.
            ("(exp(x) - 1)/x + abs(x)^1.5/9", lambda x: mpmath.expm1(x) / x + abs(x) ** 1.5 / 9),
        ],
    )
    def test_a_rising_formula_that_has_no_digits_beside_zero(self, text, g):
        dist, x = Folded(stats.uniform(-1, 3), text), np.array([-0.4, -1e-5, 1e-9, 0.02, 1.5])
        with mpmath.workdps(60):
            y = [float(g(mpmath.mpf(at))) for at in x]
            slopes = np.array([float(mpmath.diff(g, mpmath.mpf(at))) for at in x])
        assert_allclose(dist.cdf(y), (x + 1) / 3, rtol=1e-10)
        assert_allclose(dist.pdf(y), 1 / (3 * slopes), rtol=1e-10)

    def test_a_fold_at_a_removable_singularity(self):
        dist, x = Folded(N, "(1 - cos(x))/x^2"), np.array([0.05, 0.7, 2.0])
        assert_allclose(dist.sf(2 * (np.sin(x / 2) / x) ** 2), special.erf(x / 2**0.5), rtol=1e-10)
        # The map is the integral of (1 − t)·cos(tx) over t from 0 to 1.
        mean = np.sqrt(np.pi / 2) * special.erf(0.5**0.5) + np.exp(-0.5) - 1
        assert_allclose(dist.mean(), mean, rtol=1e-12)
        at_zero = Folded(stats.uniform(-1, 2), "sin(x)/x - 1")
        assert at_zero.support()[1] == 0
        assert_allclose(at_zero.sf(-1e-60 / 6), 1e-30, rtol=1e-10)

    def test_a_pole_at_which_the_formula_cancels_to_fourth_order(self):
        dist = Folded(stats.uniform(), "x/log(1 + x^4)")
        assert dist.support()[1] == np.inf
        assert_allclose(dist.sf(0.3 / np.log1p(0.3**4)), 0.3, rtol=1e-10)

    def test_a_part_that_divides_by_infinity_is_flat_or_loud(self):
        dist = Folded(stats.uniform(0, 4), "x/(x^2/max(x - 1, 0))")
        assert_allclose(dist.cdf([0, 0.5]), [0.25, 0.5], rtol=1e-10)
        assert_allclose(dist.mean(), (3 - np.log(4)) / 4, rtol=1e-10)
        with pytest.warns(fs.FoldWarning, match="a mass of 0.25 is unresolved"):
            Folded(stats.uniform(0, 4), "x + x/(x^2/max(x - 1, 0))").cdf(2)

    def test_a_series_hides_no_bump(self):
        dist = Folded(stats.uniform(), "(exp(x) - 1)/x + exp(-((x - 0.01)/1e-4)^2)/10")
        assert dist.report().branches == 3

    def test_a_removable_singularity(self):
        dist = Folded(N, "sin(x)/x")
        assert dist.support()[1] == 1
        assert_allclose(dist.mean(), np.sqrt(np.pi / 2) * special.erf(0.5**0.5), rtol=1e-11)


class TestPointMasses:
    @pytest.mark.parametrize("g", ["max(x, 0)", "(x + abs(x))/2", lambda x: np.maximum(x, 0)])
    def test_relu(self, g):
        dist = Folded(N, g)
        assert_allclose(dist.atoms(), [[0], [0.5]], rtol=1e-12)
        assert_allclose(dist.cdf([-1e-300, 0]), [0, 0.5], rtol=1e-12)
        assert_allclose(dist.sf([-1e-300, 0]), [1, 0.5], rtol=1e-12)
        assert_array_equal(dist.ppf([0, 0.1, 0.49]), 0)
        assert_array_equal(dist.isf([0.51, 0.9]), 0)
        assert_allclose(dist.pdf(1), N.pdf(1), rtol=1e-9)
        assert_allclose(dist.expect(lambda y: y == 0), 0.5, rtol=1e-9)
        assert dist.entropy() == -np.inf
        assert 450 < np.count_nonzero(dist.rvs(1000, random_state=0) == 0) < 550
        with pytest.raises(fs.FoldError, match="point mass"):
            dist.preimages(0)

    def test_atoms_survive_loc_and_scale(self):
        dist, random = Folded(N, "clip(x, -0.3, 0.7)"), np.random.default_rng(0)
        for loc, scale in random.random((30, 2)) * 3:
            frozen = dist(loc, scale)
            values, _ = frozen.atoms()
            assert_array_equal(frozen.ppf([0.1, 0.9]), values)
            assert_allclose(frozen.cdf(values), [N.cdf(-0.3), 1], rtol=1e-13)
            assert_allclose(frozen.cdf(np.nextafter(values, -np.inf)), [0, N.cdf(0.7)], rtol=1e-9)

    def test_large_calls_hit_atoms_exactly(self):
        q = np.random.default_rng(0).random(100_000)
        got, want = Folded(N, "clip(x, -0.3, 0.7)").ppf(q), np.clip(N.ppf(q), -0.3, 0.7)
        assert_allclose(got, want, atol=1e-10)
        assert_array_equal(np.isin(got, [-0.3, 0.7]), np.isin(want, [-0.3, 0.7]))

    def test_a_flat_part_under_a_root(self):
        assert_allclose(Folded(N, "sqrt(max(x - 1, 0))").atoms(), [[0], [N.cdf(1)]], rtol=1e-13)
        assert_allclose(Folded(N, "sqrt((x + abs(x))/2)").atoms(), [[0], [0.5]], rtol=1e-13)
        assert_allclose(Folded(N, "sqrt(max(x, 0)) + x").pdf(-1), N.pdf(-1), rtol=1e-12)

    def test_a_constant(self):
        dist = Folded(N, "3")
        assert (dist.support(), dist.stats(), dist.ppf(0.2), dist.pdf(3)) == ((3, 3), (3, 0), 3, 0)
        assert_allclose(dist.cdf([2.9, 3]), [0, 1])

    def test_steps(self):
        values, masses = Folded(stats.expon(), "floor(x)").atoms()
        assert_allclose(masses[:100], stats.geom(1 - np.exp(-1)).pmf(values[:100] + 1), rtol=1e-12)

    def test_only_a_truly_flat_formula_has_one(self):
        assert not len(Folded(stats.norm(0, 50), "tanh(x)").atoms()[0])
        assert_allclose(Folded(N, "sin(x)^2 + cos(x)^2").atoms(), [[1], [1]])


class TestMoments:
    @pytest.mark.slow
    def test_divergence_in_a_tail(self):
        assert Folded(stats.laplace(0, 2), "exp(x)").mean() == np.inf
        assert Folded(stats.laplace(0, 1), "-exp(x)").mean() == -np.inf
        assert Folded(N, "exp(x^3/1000)").mean() == np.inf
        assert Folded(stats.t(4), "x^2").stats() == (pytest.approx(2), np.inf)
        assert Folded(stats.t(3), "x^2*(2 + sin(x))").moment(2) == np.inf
        assert np.isnan(Folded(stats.cauchy()).mean())

    @pytest.mark.parametrize("centre", [1, 3])
    def test_divergence_at_a_pole(self, centre):
        with pytest.warns(fs.FoldWarning, match=r"pole x = 0\..*domain="):
            assert np.isnan(Folded(stats.norm(centre, 0.1), "1/x").mean())

    def test_slow_convergence(self):
        assert_allclose(Folded(stats.pareto(1.02)).mean(), 51, rtol=1e-10)
        assert_allclose(Folded(stats.expon(0, 0.99), "exp(x)").mean(), 100, 1e-10)
        assert_allclose(Folded(stats.cauchy(), "x/(1 + x*x)").stats(), [0, 0.125], atol=1e-12)
        # scipy's Laplace density underflows while the integrand still matters.
        with pytest.warns(fs.FoldWarning, match="converges slowly"):
            Folded(stats.laplace(0, 0.99), "exp(x)").mean()
        assert_allclose(Folded(N, "exp(x)").moment(30), np.exp(450), rtol=1e-10)

    def test_an_integrable_pole(self):
        assert_allclose(Folded(stats.uniform(0, 2), "abs(x - 1)^-0.5").mean(), 2, rtol=1e-10)
        assert_allclose(
            Folded(stats.uniform(0, np.pi), "log(abs(cos(x)))").mean(), -np.log(2), 1e-10
        )

    def test_a_logarithmic_pole(self):
        dist = Folded(stats.uniform(0, np.pi), "log(abs(cos(x)))")
        assert_allclose(dist.stats(), [-np.log(2), np.pi**2 / 12], rtol=1e-11)

    def test_a_formula_that_cancels(self):
        dist = Folded(stats.uniform(0, np.pi), "log(1 - cos(x))")
        assert_allclose(dist.stats(), [-np.log(2), np.pi**2 / 3], rtol=1e-11)

    def test_values_that_round_to_zero_are_no_sign_of_divergence(self):
        ramp = Folded(stats.uniform(-1, 3), "max(x, 0)/(x/(x - 1))")
        dist = ramp.transform("log(1 + x^2)/tanh(x - 1)")
        mean = mpmath.quad(
            lambda y: mpmath.tanh(mpmath.log1p(y**2) / mpmath.tanh(y - 1)), [-1, 0, 0.9, 1]
        )
        assert_allclose(dist.expect(np.tanh), float(mean) / 3, rtol=1e-9)

    def test_a_spike_in_the_base(self):
        parts = [stats.Normal(), stats.Normal(mu=0.7, sigma=1e-6)]
        dist = Folded(stats.Mixture(parts, weights=[0.999, 0.001]), "x^2")
        assert_allclose(dist.mean(), 0.999 + 0.001 * (0.49 + 1e-12), rtol=1e-10)
        y = np.append(0.49, np.linspace(0, 4, 100_000))
        assert_allclose(dist.pdf(y)[0], 0.001 / 1.4e-6 * N.pdf(0) + 0.999 * N.pdf(0.7) / 0.7, 1e-8)


class TestEndlessBranches:
    def test_a_light_tail(self):
        dist = Folded(stats.norm(0.5, 3), "cos(x)")
        assert_allclose(dist.mean(), np.cos(0.5) * np.exp(-4.5), rtol=1e-10)
        assert dist.support() == (-1, 1)
        assert Folded(N, "x + 2*sin(x)").support() == (-np.inf, np.inf)
        assert Folded(stats.norm(2.4e6, 50), "sin(x/20)").support() == (-1, 1)

    def test_a_periodic_map_of_a_heavy_tail(self):
        angle = np.array([0.1, 1, 2.5])
        wrapped = stats.wrapcauchy(np.exp(-0.7))
        X = Folded(stats.cauchy(0, 0.7))
        for dist in (Folded(stats.cauchy(0, 0.7), "cos(x)"), np.cos(2 * X - X)):
            assert_allclose(dist.sf(np.cos(angle)), 2 * wrapped.cdf(angle), rtol=1e-9)
            assert_allclose(dist.pdf(np.cos(angle)), 2 * wrapped.pdf(angle) / np.sin(angle), 1e-9)
        assert_allclose((X % (2 * np.pi)).cdf(angle), wrapped.cdf(angle), rtol=1e-9)
        # The characteristic function of t(3) at 1.
        assert_allclose(Folded(stats.t(3), "cos(x)").mean(), (1 + 3**0.5) * np.exp(-(3**0.5)), 1e-9)

    @pytest.mark.slow
    def test_otherwise_the_unresolved_mass_is_told(self):
        with pytest.warns(fs.FoldWarning, match="unresolved"):
            dist = Folded(stats.uniform(), "sin(1/x)")
        lost = dist.report().unresolved_mass
        assert 1e-12 < lost < 1e-5
        assert_allclose(dist.cdf(0), np.log(2) / np.pi, atol=lost)

    def test_a_log_tail_that_could_not_be_followed_is_loud(self):
        with pytest.warns(fs.FoldWarning, match="could not be followed"):
            Folded(N, "x + 2*sin(x)").logsf(1e4)

    @pytest.mark.parametrize("g", ["sin(1e9*x)", "sin(1e17*x)"])
    @pytest.mark.slow
    def test_past_the_limit_is_refused(self, g):
        with pytest.raises(fs.FoldError, match="too many branches"):
            Folded(stats.uniform(), g)


class TestDomain:
    def test_a_little_undefined_mass_is_dropped(self):
        dist = Folded(stats.norm(10, 1), "log(x)")
        assert_allclose(dist.cdf(np.log(9)), N.cdf(-1), rtol=1e-12)
        assert_allclose(dist.report().dropped_mass, N.cdf(-10), rtol=0.01)

    def test_more_is_an_error(self):
        with pytest.raises(fs.FoldError, match=r"\[-inf, 0\].*0\.159.*domain="):
            Folded(stats.norm(1, 1), "sqrt(x)")
        with pytest.raises(fs.FoldError, match=r"0\.5.*domain="):
            Folded(stats.uniform(0, 2), fs.SampledMap([0, 0.5, 1], [0, 1, 0]))

    @pytest.mark.parametrize(("a", "b"), [(0, np.inf), (0.5, 2), (50, 60)])
    def test_conditioning(self, a, b):
        dist, truth = Folded(N, "sqrt(x)", domain=(a, b)), stats.truncnorm(a, b)
        x = truth.ppf([0.1, 0.5, 0.9])
        assert_allclose(dist.cdf(np.sqrt(x)), [0.1, 0.5, 0.9], rtol=1e-9)
        assert_allclose(dist.pdf(np.sqrt(x)), 2 * np.sqrt(x) * truth.pdf(x), rtol=1e-10)
        assert_allclose(dist.moment(2), truth.mean(), rtol=1e-10)
        assert stats.kstest(dist.rvs(500, random_state=0) ** 2, truth.cdf).pvalue > 0.01

    @pytest.mark.parametrize(("a", "b"), [(1, 4), (100, 110), (900, np.inf)])
    def test_truncation(self, a, b):
        dist, chi2 = Folded(N, "x^2").truncate(a, b), stats.chi2(1)
        mass = chi2.sf(a) - chi2.sf(b)
        assert dist.support() == (a, b)
        assert_allclose(dist.cdf(a + 1), (chi2.sf(a) - chi2.sf(a + 1)) / mass, rtol=1e-10)
        assert_allclose(dist.pdf(a + 1), chi2.pdf(a + 1) / mass, rtol=1e-10)
        assert_allclose(dist.mean(), (stats.chi2(3).sf(a) - stats.chi2(3).sf(b)) / mass, 1e-10)
        assert stats.kstest(dist.rvs(500, random_state=0), dist.cdf).pvalue > 0.01
        assert dist.report().branches == 2

    def test_truncation_keeps_an_atom_at_its_end(self):
        values, masses = Folded(N, "max(x, 0)").truncate(0, 1).atoms()
        assert_allclose([values, masses], [[0], [0.5 / N.cdf(1)]], rtol=1e-13)

    def test_an_empty_interval(self):
        with pytest.raises(fs.FoldError, match="no probability"):
            Folded(N, "x^2").truncate(-2, -1)
        with pytest.raises(fs.FoldError, match="no probability"):
            Folded(stats.uniform(), domain=(2, 3))
        with pytest.raises(fs.FoldError, match="a < b"):
            Folded(N, domain=(1, 0))
