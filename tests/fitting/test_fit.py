"""Estimates, against closed forms and scipy's own families."""

import contextvars
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import foldstats as fs
from foldstats._errors import muted, warn
from foldstats._folding.unfolding import Unfolding

BOTH = ("loc", "scale")
STANDARD = {"floc": 0, "fscale": 1}
CUBIC = fs.FoldedTransform(stats.norm, "x^3 - a*x", base_params="loc")
SQUARE = fs.FoldedTransform(stats.norm, "x^2", base_params=BOTH)
LOGNORMAL = fs.FoldedTransform(stats.norm, "exp(x)", base_params=BOTH)
TOBIT = fs.FoldedTransform(stats.norm, "max(x, 0)", base_params=BOTH)
UNIFORM = fs.FoldedTransform(stats.uniform, base_params=BOTH)


def normal(loc, scale, size=300, seed=0):
    return np.random.default_rng(seed).normal(loc, scale, size)


def cubic(size=500, seed=0, unit=1.0):
    x = normal(0.5, 1, size, seed) * unit
    return x**3 - 3 * unit**2 * x


def exactly(function, start, args=(), disp=0):
    return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-11, disp=disp)


@pytest.mark.slow
def test_a_moving_fold_is_recovered_without_a_start():
    fits = np.array([CUBIC.fit(cubic(seed=seed), **STANDARD) for seed in range(4)])
    m, a = np.sqrt(np.mean((fits[:, :2] - [0.5, 3]) ** 2, axis=0))
    assert a < 1e-3 and m < 0.1


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.slow
def test_the_search_works_at_any_scale(unit):
    family = fs.FoldedTransform(stats.norm, "x^3 - a*x", base_params=BOTH)
    loc, scale, a, _, _ = family.fit(cubic(unit=unit), **STANDARD)
    assert_allclose([loc / unit, scale / unit], [0.5, 1], atol=0.15)
    assert_allclose(a, 3 * unit**2, rtol=1e-3)


def test_a_large_offset_is_found():
    x = normal(1e9, 2)
    loc, scale, _, _ = fs.FoldedTransform(stats.norm, base_params=BOTH).fit(x, **STANDARD)
    assert_allclose([loc - 1e9, scale], [x.mean() - 1e9, x.std()], atol=1e-3)


def test_an_outlier_that_the_quantiles_miss_still_counts():
    x = np.append(normal(0, 1), 1e4)
    result = fs.fit(fs.FoldedTransform(stats.norm, base_params=BOTH), x)
    assert_allclose(result.params[:2], [x.mean(), x.std()], rtol=1e-3)


@pytest.mark.slow
def test_a_poor_guess_does_no_harm():
    assert_allclose(CUBIC.fit(cubic(), -4, 0.1, **STANDARD)[1], 3, atol=1e-3)


def test_a_squared_normal_agrees_with_ncx2():
    y = normal(1.5, 2, 2000) ** 2
    loc, scale, _, _ = SQUARE.fit(y, **STANDARD)
    _, nc, _, variance = stats.ncx2.fit(y, f0=1, floc=0, optimizer=exactly)
    assert loc > 0
    assert_allclose([(loc / scale) ** 2, scale**2], [nc, variance], rtol=1e-4)


def test_a_fixed_map_is_not_inverted_at_every_step(monkeypatch):
    roots, solve = [], Unfolding._solve

    def counted(self, *pairs):
        roots.append(len(pairs[0]))
        return solve(self, *pairs)

    monkeypatch.setattr(Unfolding, "_solve", counted)
    family = fs.FoldedTransform(stats.norm, "x^2", base_params=BOTH)
    family.fit(normal(1.5, 2, 5000) ** 2, **STANDARD)
    # Two roots for each datum, on the first window of x and on the widened one.
    assert 10_000 <= sum(roots) < 25_000


def test_a_search_mutes_only_its_own_thread():
    with muted(), ThreadPoolExecutor(1) as pool, pytest.warns(fs.FoldWarning) as caught:
        warn("here")
        pool.submit(contextvars.Context().run, warn, "there").result()
    assert [str(one.message) for one in caught] == ["there"]


def test_the_shapes_of_a_base_under_a_callable():
    g = fs.CallableMap(lambda x: x**2)
    family = fs.FoldedTransform(stats.beta, g)
    x = stats.beta(2, 3).rvs(300, random_state=0)
    assert_allclose(family.fit(x**2, **STANDARD), stats.beta.fit(x, **STANDARD), rtol=1e-3)


def test_the_default_method_follows_the_landmarks():
    y = np.exp(normal(1, 0.5))
    assert fs.fit(LOGNORMAL, y).method == "MLE"
    assert fs.fit(LOGNORMAL, y, {"loc": (None, None)}).method == "MPS"
    assert fs.fit(CUBIC, cubic(200), {"a": 3}).method == "MLE"


def test_spacings_match_the_closed_form_for_a_uniform():
    y = stats.uniform(3, 2).rvs(30, random_state=1)
    margin = np.ptp(y) / 29
    found = UNIFORM.fit(y, **STANDARD)[:2]
    assert_allclose(found, [y.min() - margin, np.ptp(y) + 2 * margin], atol=3e-3)


def test_likelihood_can_be_asked_for_where_an_end_moves():
    y = stats.uniform(3, 2).rvs(30, random_state=1)
    assert_allclose(UNIFORM.fit(y, method="MLE", **STANDARD)[:2], [y.min(), np.ptp(y)], atol=1e-3)


@pytest.mark.slow
def test_an_unbounded_likelihood_warns():
    family = fs.FoldedTransform(stats.norm(), "x^2 + c")
    with pytest.warns(fs.FoldWarning, match="no maximum"):
        result = fs.fit(family, normal(0, 1, 100) ** 2 + 2, method="MLE")
    assert result.loglik is None
    assert_allclose(result.params.c, 2, atol=0.01)


@pytest.mark.slow
def test_spacings_bear_ties():
    m, a, _, _ = CUBIC.fit(np.round(cubic(), 2), method="mps", **STANDARD)
    assert abs(a - 3) < 0.01 and abs(m - 0.5) < 0.15


def test_a_datum_on_a_fixed_peak_calls_for_spacings():
    x = np.append(normal(0, 2), 0)
    result = fs.fit(SQUARE, x**2, {"base_loc": 0})
    assert result.method == "MPS"
    assert_allclose(result.params.base_scale, np.sqrt(np.mean(x**2)), rtol=0.02)


def test_moments_match_the_closed_form():
    y = np.exp(normal(1, 0.5))
    variance = np.log1p(y.var() / y.mean() ** 2)
    found = LOGNORMAL.fit(y, method="MM", **STANDARD)[:2]
    assert_allclose(found, [np.log(y.mean()) - variance / 2, np.sqrt(variance)], rtol=1e-6)


def test_moments_that_cannot_be_matched_or_do_not_exist():
    with pytest.warns(fs.FoldWarning, match="moments"):
        fs.fit(SQUARE, [0.1] * 20 + [100], {"base_loc": (0, 1)}, method="MM")
    with pytest.raises(fs.FoldError, match="finite moment"):
        fs.FoldedTransform(stats.cauchy, "abs(x)").fit([1, 2, 3], floc=0, method="MM")


def tobit(x, floor):
    censored = stats.CensoredData.left_censored(np.maximum(x, floor), x <= floor)
    return stats.norm.fit(censored, optimizer=exactly)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_clipped_normal_fits_as_a_tobit_model(unit):
    x = normal(0.5, 2)
    y = np.maximum(x, 0) * unit
    truth = np.multiply(tobit(x, 0), unit)
    assert_allclose(TOBIT.fit(y, **STANDARD)[:2], truth, rtol=1e-4)
    assert_allclose(TOBIT.fit(y, method="MPS", **STANDARD)[:2], truth, atol=0.05 * unit)


@pytest.mark.parametrize("floor", [0.0, 0.3])
def test_a_point_mass_that_moves_is_placed_on_the_ties(floor):
    x, family = normal(1, 2), fs.FoldedTransform(stats.norm, "max(x, c)", base_params=BOTH)
    loc, scale, c, _, _ = family.fit(np.maximum(x, floor), **STANDARD)
    assert c == floor
    assert_allclose([loc, scale], tobit(x, floor), rtol=1e-4)


def test_loc_places_a_point_mass_too():
    x = normal(0.5, 2)
    found = TOBIT.fit(np.maximum(x, 0) + 3.1, fscale=1)
    assert_allclose(found, [*tobit(x, 0), 3.1, 1], rtol=1e-4)


def test_nnlf_counts_point_masses():
    truth = -2 * stats.norm.logcdf(0, 1, 2) - stats.norm.logpdf(1.5, 1, 2) + np.log(3)
    assert_allclose(TOBIT.nnlf((1, 2, 0.1, 3), [0.1, 0.1, 4.6]), truth, rtol=1e-10)
    assert TOBIT.nnlf((1, 2, 0, 1), [-1, 1]) == TOBIT.nnlf((1, -2, 0, 1), [1]) == np.inf


def test_a_parameter_that_is_an_integer():
    x = stats.gamma(4, scale=2).rvs(400, random_state=0)
    family = fs.FoldedTransform(stats.erlang, "sqrt(x)", base_params="scale")
    best = min(range(1, 9), key=lambda k: stats.gamma.nnlf((k, 0, x.mean() / k), x))
    assert_allclose(family.fit(np.sqrt(x), **STANDARD)[:2], [best, x.mean() / best], rtol=1e-4)


def test_the_search_steps_over_parameters_without_a_law():
    x, family = normal(10, 1.2), fs.FoldedTransform(stats.norm, "log(x)", base_params=BOTH)
    assert_allclose(family.fit(np.log(x), **STANDARD)[:2], [x.mean(), x.std()], rtol=1e-4)


@pytest.mark.slow
def test_a_parameter_of_a_callable():
    family = fs.FoldedTransform(stats.norm(0.5), lambda x, a: x**3 - a * x)
    assert_allclose(family.fit(cubic(200), **STANDARD)[0], 3, atol=5e-3)


@pytest.mark.slow
def test_a_truncated_family():
    x = normal(2, 0.7, 600)
    x = x[(x > 1) & (x < 3)]
    found = LOGNORMAL.truncate(np.e, np.e**3).fit(np.exp(x), **STANDARD)[:2]
    truth = exactly(
        lambda p: -stats.truncnorm.logpdf(x, (1 - p[0]) / p[1], (3 - p[0]) / p[1], *p).sum(), [2, 1]
    )
    assert_allclose(found, truth, rtol=1e-4)


@pytest.mark.parametrize("key", ["f1", "fbase_scale", "fix_base_scale"])
def test_every_spelling_fixes_a_shape(key):
    x = normal(1, 0.5)
    assert_allclose(LOGNORMAL.fit(np.exp(x), **{key: 2}, **STANDARD), [x.mean(), 2, 0, 1], 1e-4)


def test_a_guess_chooses_between_mirrors():
    y = normal(3, 1) ** 2
    assert_allclose(SQUARE.fit(y, -2, **STANDARD)[0], -SQUARE.fit(y, **STANDARD)[0], rtol=1e-4)


@pytest.mark.parametrize("optimizer", [exactly, "powell"])
def test_an_optimizer_replaces_the_search(optimizer):
    x = normal(1, 0.5)
    found = LOGNORMAL.fit(np.exp(x), 0.8, 1, optimizer=optimizer, **STANDARD)
    assert_allclose(found[:2], [x.mean(), x.std()], rtol=1e-3)


def test_an_optimizer_in_the_style_of_stats_fit():
    def fixed(cost, bounds, x0):
        assert bounds.tolist() == [[0, 2], [0.1, 1]] and np.isfinite(cost(x0))
        return optimize.OptimizeResult(x=[1.25, 0.75])

    result = fs.fit(LOGNORMAL, np.exp(normal(1, 0.5)), [(0, 2), (0.1, 1)], optimizer=fixed)
    assert result.params == (1.25, 0.75, 0, 1)


def test_fitstart_is_near_the_answer():
    family = fs.FoldedTransform(stats.norm(), "abs(x)")
    assert_allclose(family._fitstart(5 + 2 * np.abs(normal(0, 1))), [5, 2], atol=0.2)


def test_fits_in_threads_agree_with_fits_in_turn():
    samples = [np.exp(normal(1, 0.5, 100, seed)) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda y: LOGNORMAL.fit(y, **STANDARD)[0], samples))
    assert_allclose(found, np.log(samples).mean(axis=1), rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        ([], {}, fs.FoldError, "empty"),
        ([1, np.nan, 2], {}, fs.FoldError, "non-finite.*index 1"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), {}, fs.FoldError, "non-finite.*index 2"),
        (["a", "b"], {}, TypeError, "real numbers"),
        ([1j, 2], {}, TypeError, "real numbers"),
        ([[1, 2], [3, 4]], {}, fs.FoldError, "one dimension"),
        ([1, 1, 1], {}, fs.FoldError, "2 parameters"),
        ([1, 2], {"method": "best"}, fs.FoldError, "'MLE', 'MPS' or 'MM'"),
        ([1, 2], {"bounds": {"mu": (0, 1)}}, fs.FoldError, "base_loc, base_scale"),
        ([1, 2], {"bounds": {"base_loc": (2, 1)}}, fs.FoldError, "low ≤ high"),
        ([1, 2], {"bounds": {"base_loc": (1, 2, 3)}}, TypeError, "pair"),
        ([1, 2], {"bounds": {"base_scale": (-2, -1)}}, fs.FoldError, "holds no value"),
        ([1, 2], {"bounds": {"base_loc": 1, "base_scale": 1}}, fs.FoldError, "nothing to fit"),
        ([1, 2], {"guess": {"base_loc": np.nan}}, fs.FoldError, "finite"),
        ([1, 2], {"resolution": 0}, fs.FoldError, "positive"),
        ([1, 2], {"resolution": [1, 1, 1]}, fs.FoldError, "3 entries"),
        ([1, 2], {"resolution": 1, "method": "MPS"}, fs.FoldError, "must be 'MLE'"),
        ([1, 2], {"noise": 0.1}, TypeError, "stats.norm"),
        ([1, 2], {"noise": stats.t}, fs.FoldError, "Freeze"),
        (stats.CensoredData([1, 2], left=[1]), {"method": "MM"}, fs.FoldError, "censored"),
    ],
)
def test_bad_input_to_fit(data, options, error, message):
    with pytest.raises(error, match=message):
        fs.fit(SQUARE, data, **options)


def test_bad_input_to_the_method():
    with pytest.raises(TypeError, match="Too many"):
        SQUARE.fit([1, 2, 3], 1, 2, 3)
    with pytest.raises(TypeError, match="Unknown arguments: fmu"):
        SQUARE.fit([1, 2, 3], fmu=1)
    with pytest.raises(ValueError, match="more than once"):
        SQUARE.fit([1, 2, 3], f0=1, fbase_loc=1)
    with pytest.raises(ValueError, match="optimizer"):
        SQUARE.fit([1, 2, 3], optimizer="best", **STANDARD)
    with pytest.raises(TypeError, match="frozen"):
        fs.fit(SQUARE(1, 1), [1, 2])
    with pytest.raises(TypeError, match="wrap it"):
        fs.fit(stats.norm, [1, 2])


def test_data_that_nothing_explains_are_named():
    with pytest.raises(
        fs.FoldError, match=r"2 of the 52 data: -0\.5, -0\.25\..*resolution=.*noise="
    ):
        SQUARE.fit(np.append(normal(1, 1, 50) ** 2, [-0.25, -0.5]), **STANDARD)


def test_a_datum_in_a_gap_is_named():
    family, x = fs.FoldedTransform(stats.norm, "x + sign(x)", base_params="loc"), normal(0, 1, 50)
    with pytest.raises(fs.FoldError, match=r"1 of the 51 data: 0\.5\."):
        family.fit(np.append(x + np.sign(x), 0.5), method="MPS", **STANDARD)


@pytest.mark.slow
def test_a_family_that_exists_nowhere():
    with pytest.raises(fs.FoldError, match=r"No parameters.*no real value"):
        fs.FoldedTransform(stats.norm(), "a*log(x)").fit([1, 2, 3], **STANDARD)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "g", "truth", "bounds", "seed"),
    [
        (stats.norm(), "x^4 - a*x^2 + b*x", (3, 0.5), {"b": (0, None)}, 11),
        (stats.uniform(2, 2), "x + 2*cos(w*x)", (6,), {"w": (1, 10)}, 0),
        (stats.uniform(2, 2), "x + 2*cos(w*x)", (6,), {"w": (1, 10)}, 5),
        (stats.beta(2, 3, 2, 2), "x + A*cos(w*x)", (2, 6), {"A": (0, 5), "w": (1, 10)}, 2),
        (stats.gamma, "abs(x - c)", (3, 2), None, 1),
        (stats.beta, "r*x*(1 - x)", (2, 5, 3.7), {"r": (3, 4)}, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*mirror solution")
def test_the_search_beats_the_truth_among_many_moving_folds(base, g, truth, bounds, seed):
    family = fs.FoldedTransform(base, g)
    y = np.sort(family.rvs(*truth, size=300, random_state=seed))

    def log_spacings(shapes):
        return np.log(np.diff(family.cdf(y, *shapes), prepend=0, append=1)).sum()

    assert log_spacings(fs.fit(family, y, bounds).params[:-2]) > log_spacings(truth) - 0.1


@pytest.mark.slow
def test_a_fit_with_moving_folds_that_misses_the_data_warns():
    family = fs.FoldedTransform(stats.uniform(2, 2), "x + 2*cos(w*x)")
    y = family.rvs(6, size=300, random_state=0)
    with pytest.warns(fs.FoldWarning, match="does not match the data"):
        fs.fit(family, y, {"w": (7.9, 8.1)})


def test_a_point_mass_that_was_stored_with_fewer_digits():
    family = fs.FoldedTransform(stats.norm, "min(x, 1/3)", base_params=BOTH)
    y = np.minimum(normal(0.5, 1), 1 / 3)
    with pytest.warns(fs.FoldWarning, match="data equal 0.333333,.*resolution="):
        family.fit(y.round(6), **STANDARD)
    rounded = family.fit(y.round(6), resolution=1e-6, **STANDARD)
    assert_allclose(rounded, family.fit(y, **STANDARD), atol=1e-4)


@pytest.mark.slow
def test_a_search_that_stops_where_g_becomes_undefined_says_so():
    family = fs.FoldedTransform(stats.norm, "(1 + lam*x)^(1/lam)", base_params=BOTH)
    y = (2 + 0.5 * normal(0, 1, 500)) ** 2
    with pytest.warns(fs.FoldWarning, match="short of the optimum.*no real value"):
        fs.fit(family, y, {"lam": (0.01, 2), "base_loc": (0, 10), "base_scale": (0.1, 5)})


@pytest.mark.slow
def test_spacings_follow_a_long_ridge():
    y = np.sort(10 + np.exp(normal(2, 0.02, 100)))

    def cost(m, s, c):
        return -np.log(np.diff(stats.norm.cdf(np.log(y - c), m, s), prepend=0, append=1)).sum()

    def profile(c):
        m, s = stats.norm.fit(np.log(y - c))
        return optimize.minimize(lambda p: cost(m + s * p[0], s * p[1], c), [0, 1]).fun

    best = optimize.minimize_scalar(profile, bounds=(-50, 15)).fun
    assert cost(*fs.fit(LOGNORMAL, y, {"loc": (None, None)}).params[:3]) < best + 2e-5


@pytest.mark.slow
def test_a_search_may_wander_to_the_least_float():
    family = fs.FoldedTransform(stats.gamma, "r*x*exp(-x)", base_params="scale")
    assert np.isnan(family.cdf(1, 5e-324, 1, 7))
    y = family.rvs(3, 0.5, 7, size=30, random_state=0)
    assert_allclose(fs.fit(family, y).params.r, 7, rtol=0.05)


def test_a_start_on_a_bound_does_not_lose_a_point_mass():
    family = fs.mixture([0, fs.FoldedTransform(stats.expon(), "m*x")], ["p", "1 - p"])
    assert_allclose(fs.fit(family, [0, 0, 1, 2, 3, 4, 5]).params[:2], [3, 2 / 7], rtol=1e-5)


@pytest.mark.slow
def test_a_sum_of_two_inputs_agrees_with_exponnorm():
    y, inputs = (
        stats.exponnorm(2, 1, 0.5).rvs(200, random_state=0),
        {"a": stats.norm, "b": stats.expon},
    )
    family = fs.FoldedTransform(inputs, "a + b", base_params={"a": BOTH, "b": "scale"})
    ratio, loc, scale = stats.exponnorm.fit(y, optimizer=exactly)
    assert_allclose(fs.fit(family, y).params[:3], [loc, scale, ratio * scale], rtol=1e-5)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_negative_binomial_has_any_positive_n(seed):
    data = stats.nbinom(0.4, 0.1).rvs(2000, random_state=seed)

    def cost(n):
        return -stats.nbinom.logpmf(data, n, n / (n + data.mean())).sum()

    n = optimize.minimize_scalar(cost, bounds=(0.1, 1), options={"xatol": 1e-9}).x
    found = fs.fit(fs.FoldedTransform(stats.nbinom), data)
    assert_allclose(found.params[:2], [n, n / (n + data.mean())], rtol=1e-5)
