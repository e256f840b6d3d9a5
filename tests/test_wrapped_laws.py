"""Every kind of law that can be wrong, under every wrapper: an answer is right, or it warns."""

import math
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import foldstats as fs
from foldstats._laws.interface import Law

T, N = fs.FoldedTransform, stats.norm()


class Truth(NamedTuple):
    """A distribution in closed form, in logarithms."""

    logpdf: object
    logcdf: object
    logsf: object

    @staticmethod
    def of(dist):
        return Truth(dist.logpdf, dist.logcdf, dist.logsf)

    @staticmethod
    def mixed(truths, weights):
        def mean(k):
            return lambda y: special.logsumexp([one[k](y) for one in truths], b=weights)

        return Truth(*map(mean, range(3)))

    def placed(self, loc, scale):
        tails = (self.logcdf, self.logsf)[:: 1 if scale > 0 else -1]
        return Truth(
            lambda y: self.logpdf((y - loc) / scale) - np.log(abs(scale)),
            *(lambda y, tail=tail: tail((y - loc) / scale) for tail in tails),
        )

    def above(self, a):
        return Truth(
            lambda y: self.logpdf(y) - self.logsf(a),
            lambda y: np.log(-np.expm1(self.logsf(y) - self.logsf(a))),
            lambda y: self.logsf(y) - self.logsf(a),
        )

    def greater(self, other):
        return Truth(
            lambda y: np.logaddexp(
                self.logpdf(y) + other.logcdf(y), other.logpdf(y) + self.logcdf(y)
            ),
            lambda y: self.logcdf(y) + other.logcdf(y),
            lambda y: np.logaddexp(self.logsf(y), other.logsf(y) + self.logcdf(y)),
        )

    def cubed(self):
        return Truth(
            lambda y: self.logpdf(np.cbrt(y)) - np.log(3 * np.cbrt(y) ** 2),
            lambda y: self.logcdf(np.cbrt(y)),
            lambda y: self.logsf(np.cbrt(y)),
        )


def gamma3_logsf(y):
    return np.log1p(y + y * y / 2) - y if y > 0 else 0.0


class Case(NamedTuple):
    """A law, its truth and its tolerance; a y at which it is right, and one at which it warns."""

    make: object
    truth: Truth
    rtol: float
    good: float
    bad: float


ABC = dict.fromkeys("abc", N)
CASES = {
    # The mirror image of log X, so that every case goes wrong in its upper tail.
    "beyond floats": Case(
        lambda: T(stats.gamma(0.001), "-log(x)"),
        Truth.of(stats.loggamma(0.001)).placed(0, -1),
        1e-9,
        3,
        1000,
    ),
    "table": Case(
        lambda: T(stats.gamma(2)) + stats.weibull_min(1),
        Truth(stats.gamma(3).logpdf, stats.gamma(3).logcdf, gamma3_logsf),
        1e-8,
        3.3,
        2000,
    ),
    "random sum": Case(
        lambda: T(stats.expon()).sum_of(stats.geom(0.9)),
        Truth.of(stats.expon(0, 1 / 0.9)),
        1e-7,
        2.3,
        200,
    ),
    "estimated": Case(lambda: T(ABC, "(a + b*c)/sqrt(1 + c^2)"), Truth.of(N), 1e-2, 1.2, 8),
    "modelled": Case(
        lambda: T(dict.fromkeys("ab", N), lambda a, b: math.fsum([a, b])),
        Truth.of(stats.norm(0, 2**0.5)),
        1e-5,
        1.2,
        11,
    ),
}

OTHER = stats.logistic(-3, 0.01)
NODES, WEIGHTS = special.roots_sh_legendre(30)
# Each takes a law and its truth to new ones, and a y to the place that it bears on.
WRAPPERS = {
    "loc and scale": (lambda Z: Z(1, 2), lambda t: t.placed(1, 2), lambda y: 2 * y + 1),
    "operators": (lambda Z: 2 * Z + 1, lambda t: t.placed(1, 2), lambda y: 2 * y + 1),
    "input": (lambda Z: T({"z": Z}, "2*z + 1"), lambda t: t.placed(1, 2), lambda y: 2 * y + 1),
    "mirrored input": (lambda Z: T({"z": Z}, "-z"), lambda t: t.placed(0, -1), lambda y: -y),
    "mixture": (
        lambda Z: fs.mixture([Z, OTHER]),
        lambda t: Truth.mixed([t, Truth.of(OTHER)], [0.5, 0.5]),
        lambda y: y,
    ),
    "mixture with itself": (lambda Z: fs.mixture([Z, Z]), lambda t: t, lambda y: y),
    "map of a mixture": (lambda Z: fs.mixture([Z, Z]) ** 3, Truth.cubed, lambda y: y**3),
    "truncated": (lambda Z: Z.truncate(0.5, None), lambda t: t.above(0.5), lambda y: y),
    "order statistic": (lambda Z: Z.order_statistic(2, 2), lambda t: t.greater(t), lambda y: y),
    "maximum": (lambda Z: np.maximum(Z, OTHER), lambda t: t.greater(Truth.of(OTHER)), lambda y: y),
    "plus a count": (
        lambda Z: Z + stats.bernoulli(0.5),
        lambda t: Truth.mixed([t, t.placed(1, 1)], [0.5, 0.5]),
        lambda y: y + 1,
    ),
    "times a count": (
        lambda Z: Z * stats.randint(1, 3),
        lambda t: Truth.mixed([t, t.placed(0, 2)], [0.5, 0.5]),
        lambda y: 2 * y,
    ),
    "plus a density": (
        lambda Z: Z + stats.uniform(),
        lambda t: Truth.mixed([t.placed(u, 1) for u in NODES], WEIGHTS),
        lambda y: y + 1,
    ),
}


@cache
def law(name):
    return CASES[name].make()


@cache
def rough_law():
    class Rough(stats.rv_continuous):
        def _pdf(self, x):
            return 1 + 1e-5 * np.sin(1e9 * x)

    with pytest.warns(fs.FoldWarning, match="too rough to integrate"):
        return T(Rough(a=0, b=1))


def heard(call):
    """What a call gives, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fs.FoldWarning)
        return call(), bool(caught)


def answers(dist, truth, y):
    """For the density, the smaller tail and its quantile: the log error, and whether it warned."""
    upper = truth.logsf(y) < truth.logcdf(y)
    exact = truth.logsf if upper else truth.logcdf
    tail, quantile = (dist.logsf, dist.isf) if upper else (dist.logcdf, dist.ppf)
    errors = [lambda: dist.logpdf(y) - truth.logpdf(y), lambda: tail(y) - exact(y)]
    if p := np.exp(exact(y)):
        errors.append(lambda: dist.pdf(y) / np.exp(truth.logpdf(y)) - 1)
        errors.append(lambda: exact(quantile(p)) - exact(y))
    return [heard(error) for error in errors]


@pytest.mark.parametrize("name", CASES)
def test_each_case_is_right_at_one_place_and_warns_at_the_other(name):
    _, truth, rtol, good, bad = CASES[name]
    assert all(abs(error) < rtol and not loud for error, loud in answers(law(name), truth, good))
    assert all(loud for _, loud in answers(law(name), truth, bad))


def crossed(name, wrapper):
    slow = name in ("beyond floats", "estimated") and wrapper not in ("input", "mixture")
    return pytest.param(name, wrapper, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("name", "wrapper"), [crossed(n, w) for n in CASES for w in WRAPPERS])
def test_a_wrapped_answer_is_right_or_loud(name, wrapper):
    (_, truth, rtol, good, bad), (wrap, of_truth, of_y) = CASES[name], WRAPPERS[wrapper]
    if (name, wrapper) == ("beyond floats", "plus a density"):
        with pytest.raises(fs.FoldError, match="beyond the range"):
            wrap(law(name)).median()
        return
    dist = wrap(law(name))
    for error, loud in answers(dist, of_truth(truth), of_y(bad)):
        assert loud or abs(error) < rtol
    # Warnings are rare: what was right stays right, and silent.
    for error, loud in answers(dist, of_truth(truth), of_y(good)):
        assert abs(error) < rtol and not loud


@pytest.mark.parametrize("name", CASES)
def test_arrays_of_shapes_are_right_or_loud(name):
    _, truth, rtol, _, bad = CASES[name]
    family, a = T(fs.mixture([law(name), law(name)]), "a*x"), np.linspace(1, 2, 10)
    logs, loud = heard(lambda: family.logsf(a * bad, a))
    assert loud or np.allclose(logs, truth.logsf(bad), rtol=0, atol=rtol)


# Freezing makes no new law, and no table can follow so rough a density.
@pytest.mark.parametrize("wrapper", sorted(WRAPPERS.keys() - {"loc and scale", "plus a density"}))
def test_an_overall_error_is_told_again_by_what_is_built_on_the_law(wrapper):
    with pytest.warns(fs.FoldWarning, match="too rough to integrate"):
        WRAPPERS[wrapper][0](rough_law()).support()


@pytest.mark.parametrize("wrapper", ["input", "mixture", "order statistic"])
def test_the_mean_of_what_rests_on_mass_beyond_the_floats_warns_each_time(wrapper):
    dist = WRAPPERS[wrapper][0](law("beyond floats"))
    for _ in range(2):
        with pytest.warns(fs.FoldWarning, match="The mean may be"):
            dist.mean()


def test_a_condition_that_is_itself_in_doubt_spoils_every_answer():
    far = law("estimated").truncate(7.5, None)
    for call in (far.mean, far.median, lambda: far.cdf(7.6)):
        with pytest.warns(fs.FoldWarning, match="extrapolated"):
            call()


def test_an_error_that_shows_only_in_the_computation_is_told_in_the_users_units():
    Z = T(dict.fromkeys("ab", N), "(max(a, b) + min(a, b))^2 + (a - b)^2 + pi*a")
    y = -(np.pi**2) / 8 + 1e-13
    for dist, at in ((Z, y), (T({"z": Z}, "4*z"), 4 * y), (fs.mixture([Z, 5]), y)):
        with pytest.warns(fs.FoldWarning, match=f"y = {at:.6g} .*singular value"):
            dist.cdf(at)
        dist.cdf(at / 2)


@pytest.mark.parametrize("wrapper", ["input", "mixture"])
def test_draws_that_overflow_warn(wrapper):
    with pytest.warns(fs.FoldWarning, match="Draws may be wrong"):
        WRAPPERS[wrapper][0](law("beyond floats")).rvs(100, random_state=0)


def test_too_many_roots_to_refine_warn_and_fewer_do_not(monkeypatch):
    monkeypatch.setattr("foldstats._laws.folded.refinement.MAX_REFINED", 2)
    dist, y = T({"z": T(N, "x^3 - 3*x^2 + 3*x - 1")}, "2*z"), np.linspace(2e-24, 4e-24, 5)
    with pytest.warns(fs.FoldWarning, match="Ask for fewer such points"):
        dist.pdf(y)
    root = np.cbrt(y / 2)
    each = [dist.pdf(one) for one in y]
    assert np.allclose(each, N.pdf(1 + root) / (6 * root**2), rtol=1e-10, atol=0)


def test_a_mean_without_its_pole_is_that_of_the_whole_model():
    with pytest.warns(fs.FoldWarning, match=r"it is 20\.0\d+"):
        T({"a": stats.gamma(600), "b": stats.norm(30)}, "a/b").mean()


def test_no_law_can_leave_out_its_errors_or_inherit_a_guess():
    assert "errors" in Law.__abstractmethods__
    for member in ("atoms", "unlisted", "jumps", "has_density", "singular", "parts", "accuracy"):
        assert not hasattr(Law, member)
