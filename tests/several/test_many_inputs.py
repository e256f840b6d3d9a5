"""The estimated law of three or more tangled inputs, against laws that are known."""

import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import foldstats as fs
from foldstats._several.many.crossings import Grid, Levels, crossings
from foldstats._several.many.proposal import Component, Proposal
from foldstats._several.many.sobol import SCRAMBLES, Sobol
from foldstats._several.many.strata import Strata
from foldstats._several.many.tables import ScoreTable, ShareTable, fast_scores
from foldstats._several.many.tilt import Tilt

T, NORMAL = fs.FoldedTransform, stats.norm()
ABC = dict.fromkeys("abc", NORMAL)
# Given c this is standard normal, and so it is without.
BLEND = "((a + b*c)/sqrt(1 + c^2))"
PROBLEMS = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "many_problems.py"))
Problem, Greatest, terms, true_error = (
    PROBLEMS[name] for name in ("Problem", "Greatest", "terms", "true_error")
)
RARE = np.array([1e-3, 1e-6, 1e-9])


def blend(a, b, c):
    return (a + b * c) / np.sqrt(1 + c * c)


@pytest.fixture(scope="module")
def normal():
    return T(ABC, BLEND)


@pytest.fixture(scope="module")
def clipped():
    return T(ABC, lambda a, b, c: np.clip(blend(a, b, c), 0, 4))


def test_each_scramble_is_a_net_and_blocks_continue_it():
    sobol = Sobol(5, np.random.default_rng(0))
    whole = sobol.block(0, 64).reshape(5, SCRAMBLES, 64)
    assert_array_equal(np.sort((64 * whole).astype(int)), np.broadcast_to(range(64), whole.shape))
    assert_array_equal(sobol.block(48, 16).reshape(5, SCRAMBLES, 16), whole[..., 48:])


@pytest.mark.parametrize(
    ("g", "level", "roots"),
    [
        (lambda t: (t - 0.3) ** 2, 1e-4, [0.29, 0.31]),
        (lambda t: 1 / (t - 0.3), 1e3, [0.3, 0.301]),
        (lambda t: np.floor(t / 2), 0.5, [2.0]),
        (lambda t: np.maximum(t, 0.7), 0.7, [0.7]),
    ],
    ids=["fold", "pole", "jump", "flat"],
)
def test_a_line_finds_crossings_that_lie_between_its_samples(g, level, roots):
    levels = Levels(np.array([level]), np.array([level == 0.7]))
    with np.errstate(all="ignore"):
        found = crossings(lambda _, t: g(t), np.array([0.85]), levels, Grid(1, 4, 1e-5, 1e-12))
    assert_allclose(found.t, roots, atol=1e-6)


def test_weights_of_a_projected_mixture_give_normal_probabilities():
    narrow = Component(np.array([0.0, 3, 1]), np.array([[0.6], [0.8], [0]]), np.array([0.3]), 1.5)
    proposal = Proposal.guarded([narrow], np.ones(1)).projected(np.eye(3)[:, 1:])
    z = proposal.draw(400_000, np.random.default_rng(0))
    assert_allclose(np.mean(proposal.weights(z) * (z[0] > 3)), NORMAL.sf(3), rtol=0.02)


def test_weights_of_a_tilt_give_normal_probabilities_even_where_its_sample_is_not():
    z = np.random.default_rng(0).standard_normal((3, 50_000))
    z = z[:, z[0] + z[1] > 3]
    tilt = Tilt(z, np.ones(z.shape[1]))
    weights = tilt.move(u := Sobol(3, np.random.default_rng(1)).block(0, 2**14))
    total = (z := special.ndtri(u))[0] + z[1]
    assert np.mean(total > 3) > 10 * NORMAL.sf(3 / 2**0.5) and weights.max() < 50
    tails = [np.mean(weights * (side * total > 3)) for side in (1, -1)]
    assert_allclose(tails[0], NORMAL.sf(3 / 2**0.5), rtol=2e-3)
    assert_allclose(tails[1], NORMAL.sf(3 / 2**0.5), rtol=5e-2)
    assert_allclose(np.median(weights * tilt.density(z)), 1)


@np.errstate(all="ignore")
def test_tables_give_the_quantiles_of_a_count_and_have_no_bias():
    z = np.linspace(-7, 7, 100_001)
    counts = fast_scores(T(stats.poisson(3), "x")._family.law())
    assert_array_equal(counts(z[z < 5]), stats.poisson(3).ppf(special.ndtr(z[z < 5])))
    table = ShareTable(fast_scores(T(stats.expon(), "x")._family.law()))
    u = np.linspace(0.98, 0.996, 100_001)
    assert abs(np.mean(table(u) + np.log1p(-u))) < 1e-6


@pytest.mark.slow
def test_the_sides_of_a_rough_g_go_to_tilted_points():
    def shuffled(u):
        """Still uniform, and near u, but with jumps that no line would resolve."""
        return (np.floor(16 * u) + 112 * u % 1) / 16

    inputs = dict.fromkeys("abc", stats.uniform())
    Y = T(inputs, lambda a, b, c: blend(*special.ndtri(shuffled(np.array([a, b, c])))), rtol=3e-3)
    y = np.linspace(0.9, 2.3, 15)
    assert_allclose([Y.cdf(-y), Y.sf(y)], [NORMAL.sf(y)] * 2, rtol=3e-3)
    assert_allclose(Y.pdf(y), NORMAL.pdf(y), rtol=3e-2)
    assert "tilted" in Y.report().method


@pytest.mark.slow
def test_the_density_is_as_good_where_bands_meet(normal):
    y = np.add.outer([-3.75, -2.5, -1.69, -0.9, 0.9, 1.69, 2.5, 3.75], np.linspace(-0.1, 0.1, 41))
    assert_allclose(normal.pdf(y), NORMAL.pdf(y), rtol=1e-2)


@pytest.mark.slow
def test_bulk_and_moments(normal):
    y = np.linspace(-2.3, 0, 24)
    assert_allclose([normal.cdf(y), normal.sf(-y)], [NORMAL.cdf(y)] * 2, rtol=1e-3)
    assert_allclose(normal.pdf(y), NORMAL.pdf(y), rtol=1e-2)
    assert_allclose(normal.stats("mvk"), [0, 1, 0], atol=1e-3)
    assert_allclose(normal.entropy(), NORMAL.entropy(), rtol=1e-3)
    assert_allclose(normal.expect(lambda y: y > 2), NORMAL.sf(2), rtol=1e-3)
    assert 0 < normal.report().probability_error < 1e-3


def test_both_tails(normal):
    y = NORMAL.isf(RARE)
    assert_allclose([normal.cdf(-y), normal.sf(y)], [RARE] * 2, rtol=1e-2)
    assert_allclose(normal.pdf(y), NORMAL.pdf(y), rtol=1e-2)


def test_it_is_one_proper_distribution(normal):
    y = np.linspace(-5.9, 0, 20_001)
    cdf = normal.cdf(y)
    assert (np.diff(cdf) > 0).all()
    area = integrate.cumulative_simpson(normal.pdf(y), x=y, initial=0)
    assert_allclose(cdf[0] + area, cdf, rtol=1e-6)
    assert_allclose(normal.ppf(cdf[::100]), y[::100], atol=1e-9)
    assert_array_equal(normal.cdf([-np.inf, np.nan, np.inf]), [0, np.nan, 1])
    assert normal.support() == (-np.inf, np.inf)


def test_beyond_its_tails_it_is_loud(normal):
    for call in (lambda: normal.sf(8), lambda: normal.pdf(-8), lambda: normal.isf(1e-15)):
        with pytest.warns(fs.FoldWarning, match="extrapolated"):
            call()
    assert normal.cdf(8) == pytest.approx(1)


@pytest.mark.slow
def test_neither_the_order_of_calls_nor_a_pickle_matters(normal):
    normal.mean(), normal.cdf(-5)
    expected = normal.sf([3, 1])
    assert_array_equal(pickle.loads(pickle.dumps(normal)).sf([3, 1]), expected)
    assert_array_equal(T(ABC, BLEND).sf([3, 1]), expected)


def test_it_can_be_a_base(normal):
    assert_allclose(T(normal, "exp(x)").sf(2), stats.lognorm(1).sf(2), rtol=1e-3)
    assert_allclose(normal.truncate(0, None).mean(), stats.halfnorm.mean(), rtol=1e-3)
    assert_allclose(normal.sum_of(2).cdf(1), NORMAL.cdf(0.5**0.5), rtol=1e-3)
    assert stats.kstest(normal.rvs(2000, random_state=0), NORMAL.cdf).pvalue > 0.01


@pytest.mark.slow
def test_rtol_asks_for_more():
    law = Problem("x0 + x1 + x2", [stats.expon()] * 3, None).law(3e-5)
    assert true_error(law, stats.gamma(3)) < law.report.probability_error < 3e-5
    with pytest.raises(fs.FoldError, match="rtol must be between"):
        T(ABC, BLEND, rtol=1e-9).cdf(0)


@pytest.mark.slow
def test_flat_parts_are_point_masses(clipped):
    values, masses = clipped.atoms()
    assert_array_equal([values, clipped.support(), clipped.ppf([0.2, 1 - 1e-5])], [[0, 4]] * 3)
    assert_allclose(masses[0], 0.5, rtol=1e-3)
    assert_allclose(masses[1], NORMAL.sf(4), rtol=1e-2)
    assert_allclose(clipped.pdf([-1, 0, 1, 5]), [0, *NORMAL.pdf([0, 1]), 0], rtol=1e-2)
    assert_allclose(T(clipped, "x^2").cdf([0, 4]), NORMAL.cdf([0, 2]), rtol=1e-3)


def test_a_rare_loss_beyond_a_point_mass_that_fills_the_bulk():
    loss = T(ABC, lambda a, b, c: np.maximum(blend(a, b, c) - 4.5, 0))
    assert_allclose(loss.sf([0, 1]), NORMAL.sf([4.5, 5.5]), rtol=1e-2)
    assert_allclose(loss.mean(), NORMAL.pdf(4.5) - 4.5 * NORMAL.sf(4.5), rtol=1e-2)
    assert loss.median() == 0


@pytest.mark.slow
def test_a_staircase_has_no_density():
    steps, k = T(ABC, lambda a, b, c: np.floor(blend(a, b, c))), np.array([-2, -1, 0, 1])
    assert_allclose(steps.pmf(k), NORMAL.cdf(k + 1) - NORMAL.cdf(k), rtol=1e-3)
    assert_array_equal(steps.ppf(steps.cdf(k)), k)
    assert steps.pmf(0.5) == steps.pdf(0.5) == 0


def test_a_steep_staircase_has_nothing_between_its_steps():
    steps, k = T(ABC, lambda a, b, c: np.floor(a + b + c)), np.arange(-3, 3)
    assert_allclose(steps.cdf(k), NORMAL.cdf((k + 1) / 3**0.5), rtol=1e-3)
    assert_array_equal(steps.pmf(k + 0.5), 0)


def test_a_constant():
    constant = T(ABC, lambda a, b, c: 0 * a + 1.5)
    assert (*constant.cdf([1, 1.5]), constant.ppf(0.3), *constant.stats()) == (0, 1, 1.5, 1.5, 0)


@pytest.mark.slow
def test_a_mode_of_failure_that_no_slope_leads_to():
    truth = Greatest([NORMAL, stats.norm(-33, 8), stats.norm(0, 0.5)])
    law = Problem("max(x0, 8*x1 - 33, -x2/2)", [NORMAL] * 3, truth).law()
    assert_allclose(truth.sf(law.quantile(RARE, True)), RARE, rtol=1e-2)


@pytest.mark.slow
@np.errstate(all="ignore")
def test_a_bounded_support():
    law = Problem("x0 + x1 + x2", [stats.uniform()] * 3, None).law()
    assert law.support == (0, 3)
    assert_allclose(law.quantile(RARE, False) ** 3 / 6, RARE, rtol=1e-2)


@pytest.mark.slow
@np.errstate(all="ignore")
def test_discrete_and_dependent_inputs():
    counts, k = stats.poisson(2), np.arange(30)
    law = Problem("x0 + x1*x2", [NORMAL, counts, NORMAL], None).law()
    assert_allclose(law.sf(np.array([3.0])), counts.pmf(k) @ NORMAL.sf(3 / np.hypot(1, k)), 1e-3)
    inputs = dict.fromkeys("abc", stats.lognorm(1))
    linked = T(inputs, lambda a, b, c: a * b * c, correlation={("a", "b"): 0.5})
    assert_allclose(linked.cdf(3), stats.lognorm(2).cdf(3), rtol=1e-3)


@pytest.mark.slow
def test_heavy_tails_and_moments_that_do_not_exist():
    law = Problem("x0*x1*x2", [stats.lognorm(0.8)] * 3, None).law()
    with np.errstate(all="ignore"):
        assert_allclose(law.central_moment(2).value, stats.lognorm(0.8 * 3**0.5).var(), rtol=1e-3)
    for g, mean in ((np.positive, np.nan), (np.abs, np.inf)):
        with pytest.warns(fs.FoldWarning, match="does not seem to exist"):
            assert_array_equal(T(ABC, lambda a, b, c, g=g: g((a + c) / b)).mean(), mean)


@pytest.mark.parametrize("offset", [0, 4])
def test_g_without_a_value_is_an_error_even_if_that_is_rare(offset):
    with pytest.raises(fs.FoldError, match=r"no real value with a probability of about .* a = "):
        T(ABC, f"sqrt({offset} + a + b*c/(1 + c^2)) + a*b").cdf(1)


def test_g_without_a_value_on_a_negligible_part_is_dropped():
    Y = T(ABC, lambda a, b, c: blend(a, b, c) + 0 * np.sqrt(5.2 + c), rtol=0.01)
    assert NORMAL.sf(5.2) / 2 < Y.report().dropped_mass < 2 * NORMAL.sf(5.2)
    assert_allclose(Y.cdf(-3), NORMAL.cdf(-3), rtol=0.1)
    with pytest.warns(fs.FoldWarning, match="no value with a probability of about"):
        Y.cdf(-5.5)


def test_an_ode_takes_few_trajectories():
    inputs = {"k": stats.norm(1, 0.2), "s": stats.norm(0, 0.3), "y0": stats.lognorm(0.1)}
    Y = T(inputs, fs.ODEMap(lambda t, y, k, s: (s - k) * y, lambda y0: [y0], 1.0))
    truth, report = stats.lognorm(0.14**0.5, 0, np.exp(-1)), Y.report()
    assert report.evaluations <= 2**14 and report.probability_error < 1e-3
    assert_allclose(Y.cdf(truth.ppf([0.01, 0.5])), [0.01, 0.5], rtol=report.probability_error)
    assert_allclose(Y.stats(), truth.stats(), rtol=1e-3)


@pytest.mark.slow
def test_where_the_budget_ends_a_warning_gives_the_error():
    Y = T(ABC, lambda a, b, c: max(math.fsum([a, b, c]), 0))
    with pytest.warns(fs.FoldWarning, match=r"estimated relative error of \d"):
        value = Y.sf(3)
    assert_allclose(value, special.ndtr(-(3**0.5)), rtol=Y.report().probability_error)


@pytest.mark.parametrize("seed", [200, 201, 202, 205, 206, 207, 209])
def test_the_reported_error_holds(seed):
    case = PROBLEMS["problem"](seed)
    law = case.law(1e-2)
    assert true_error(law, case.truth) < law.report.probability_error < 1e-2


@pytest.mark.slow
def test_a_hundred_inputs():
    law = Problem(terms(range(100)), [stats.expon()] * 100, None).law(1e-2)
    assert true_error(law, stats.gamma(100)) < 1e-2


@pytest.mark.slow
def test_thirty_modes_of_failure():
    truth = Greatest([NORMAL] * 30)
    law = Problem(f"max({terms(range(30), joint=', ')})", [NORMAL] * 30, truth).law(5e-3)
    assert_allclose(truth.sf(law.quantile(RARE, True)), RARE, rtol=5e-2)


def test_strata_have_the_probabilities_that_they_claim():
    law = Problem("sin(3*x0*x1) + x2^2 + x3", [stats.uniform()] * 4, None).law()
    strata = Strata(law._estimator.model, np.arange(4))
    digits = np.random.default_rng(0).integers(2**32, size=(4, 2**20), dtype=np.uint32)
    counts = np.bincount(strata(digits), minlength=len(strata.masses))
    used = strata.masses > 1e-5
    expected = strata.masses[used] * counts[used].sum() / strata.masses[used].sum()
    assert_allclose(strata.masses.sum(), 1)
    assert stats.chisquare(counts[used], expected).pvalue > 1e-3


@pytest.mark.slow
def test_a_sum_of_rough_terms_is_stratified_by_itself():
    # Each term is uniform on (0, 1), and no line would resolve it.
    g = " + ".join(f"acos(cos(9*pi*x{k}))/pi" for k in range(5))
    law = Problem(g, [stats.uniform()] * 5, None).law()
    assert true_error(law, stats.irwinhall(5)) < law.report.probability_error < 2e-3
    assert "stratified" in law.report.method


@pytest.mark.slow
def test_moments_that_come_from_a_corner():
    inputs = dict.fromkeys("abcde", stats.uniform())
    Y = T(inputs, lambda a, b, c, d, e: np.exp(-6 * (a + b + c + d + e)))
    first, second = (special.exprel(-6.0 * k) ** 5 for k in (1, 2))
    assert_allclose(Y.stats(), [first, second - first**2], rtol=1e-3)


@pytest.mark.slow
def test_a_narrow_likelihood():
    Y = T(ABC, f"exp(-((0.7 - {BLEND})/0.01)^2/2)")
    assert_allclose(
        Y.mean(), np.sqrt(2 * np.pi) * 0.01 * stats.norm(0, np.hypot(1, 0.01)).pdf(0.7), rtol=1e-3
    )


def test_a_narrow_window_of_an_expectation(normal):
    found = normal.expect(lambda y: 1.0 + 0 * y, lb=0.3, ub=0.33)
    assert_allclose(found, NORMAL.cdf(0.33) - NORMAL.cdf(0.3), rtol=1e-3)


def test_the_report_at_a_value_gives_its_own_error(normal):
    for y in (-0.5, 4.75):
        tail = min(normal.cdf(y), normal.sf(y))
        report = normal.report(at=y)
        assert report.at == y
        assert abs(tail / NORMAL.sf(abs(y)) - 1) < report.probability_error < 1e-2


@pytest.mark.parametrize(
    ("g", "support"), [("a*b/(a*b + b*c + c*a)", (0, 1)), ("(a - b*c)/(a + b*c + a*c)", (-1, 1))]
)
def test_the_support_of_a_ratio_is_proved(g, support):
    assert T(dict.fromkeys("abc", stats.lognorm(1)), g, rtol=0.05).support() == support


def test_an_input_of_scipys_newer_kind():
    cut = stats.truncate(stats.make_distribution(stats.gumbel_r)() * 558 + 1013, 500, 3000)
    Y = T({"q": cut, "a": NORMAL, "b": NORMAL}, lambda q, a, b: q + a * b * np.sin(q), rtol=0.01)
    assert_allclose(Y.mean(), cut.mean(), rtol=1e-3)


def test_an_input_with_point_masses_and_a_density():
    base = fs.mixture([stats.poisson(3), stats.uniform(0, 8)], [0.9, 0.1])
    inputs = {"a": base, "b": stats.norm(), "c": stats.norm()}
    Y, y = fs.FoldedTransform(inputs, lambda a, b, c: a + 0.6 * b + 0.8 * c), np.array([1.0, 3, 6])
    k = np.arange(40)
    counts = stats.norm.cdf(y[:, None] - k) @ stats.poisson.pmf(k, 3)
    spread = integrate.quad_vec(lambda a: stats.norm.cdf(y - a), 0, 8)[0] / 8
    assert_allclose(Y.cdf(y), 0.9 * counts + 0.1 * spread, rtol=1e-3)


@pytest.mark.parametrize("text", ["a*b", "max(a*b, 0.3)", "a + 3*sign(b)*abs(b)^0.1"])
def test_scores_of_an_input_keep_their_digits_beside_its_singular_values(text):
    dist = fs.FoldedTransform({"a": stats.uniform(-1, 2), "b": stats.norm()}, text)
    with np.errstate(all="ignore"):
        table = ScoreTable(dist._family.exact(()))
        centre = stats.norm.ppf(dist.cdf(0.3 if "max" in text else 0))
        offsets = np.geomspace(1e-7, 0.1, 40)
        z = stats.norm.ppf(dist.cdf(table(centre + offsets)))
    assert_allclose(z - centre, offsets, rtol=2e-3)


@np.errstate(all="ignore")
def test_scores_of_an_input_with_a_density_between_many_point_masses():
    smooth, count = stats.logistic(3, 0.5), stats.geom(0.3)
    table = ScoreTable(T({"a": smooth, "b": count}, "max(a, b)")._family.exact(()))
    y = np.add.outer(np.arange(1, 7), np.linspace(0.001, 0.999, 50)).ravel()
    assert_allclose(table(special.ndtri(smooth.cdf(y) * count.cdf(y))), y, atol=1e-3)


def test_a_tail_in_which_the_slopes_of_g_are_subnormal():
    inputs = {
        "a": stats.uniform(9.9, 0.2),
        "b": stats.geom(0.3),
        "c": stats.weibull_min(1.5, 0, 10),
    }
    dist = fs.FoldedTransform(inputs, "min(a*b*exp(a/20), exp(-a/c/3))")
    right = inputs["a"].expect(lambda a: inputs["c"].cdf(a / 3 / np.log(1e9)))
    assert_allclose(dist.cdf(1e-9), right, rtol=1e-2)
