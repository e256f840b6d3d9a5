"""Every kind of law against a closed form, through the interface alone, and as a base."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs
from foldstats._laws.arithmetic.sum import added
from foldstats._laws.densities.integrated import IntegratedLaw
from foldstats._laws.densities.periodic import wrapped
from foldstats._laws.folded.transform import TransformedLaw
from foldstats._laws.integrals import moments
from foldstats._laws.intervals import endpoints, mass_between
from foldstats._laws.wrappers.affine import affine
from foldstats._laws.wrappers.conditioned import ConditionedLaw
from foldstats._laws.wrappers.tabulated import TabulatedLaw
from foldstats._maps.chain import Chain

# Laws are called with NumPy's warnings off.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def of(dist):
    return fs.FoldedTransform(dist)._family.source.law({})


def folded(base, g):
    return TransformedLaw(base, Chain([fs.SymbolicMap(g)]))


LAWS = {
    "scipy": (lambda: of(stats.gamma(0.5)), stats.gamma(0.5)),
    "affine": (lambda: affine(of(stats.beta(0.5, 2)), -3, 7), stats.beta(0.5, 2, -3, 7)),
    "conditioned": (
        lambda: ConditionedLaw(of(stats.norm()), np.array([[1.0, 3.0]])),
        stats.truncnorm(1, 3),
    ),
    "integrated": (
        lambda: IntegratedLaw(
            lambda x, _: stats.logistic.logpdf(x), (-np.inf, np.inf), np.empty(0), ""
        ),
        stats.logistic(),
    ),
    "wrapped": (lambda: wrapped(of(stats.expon()), 2.0), stats.truncexpon(2)),
    "folded": (lambda: folded(of(stats.norm()), "x^2"), stats.chi2(1)),
    "tabulated": (lambda: TabulatedLaw(folded(of(stats.norm()), "x^2")), stats.chi2(1)),
    "sum": (
        lambda: added(of(stats.gamma(0.3)), of(stats.gamma(1.5))),
        stats.gamma(1.8),
    ),
}
LEVELS = np.array([1e-4, 0.1, 0.5, 0.9, 1 - 1e-4])


@pytest.fixture(params=LAWS, scope="module")
def pair(request):
    make, truth = LAWS[request.param]
    return make(), truth


def test_functions(pair):
    law, truth = pair
    y = np.append(truth.ppf(LEVELS), [-np.inf, np.inf, np.nan])
    assert_allclose(law.support, truth.support())
    assert_allclose(law.pdf(y[:-3]), truth.pdf(y[:-3]), rtol=1e-10)
    assert_allclose(law.cdf(y), truth.cdf(y), rtol=1e-10, atol=1e-300)
    assert_allclose(law.sf(y), truth.sf(y), rtol=1e-10, atol=1e-300)
    assert_allclose(law.log_tail(y[:-3], 0.0, True), truth.logsf(y[:-3]), atol=1e-10)
    assert_allclose(law.quantile(LEVELS, False), y[:-3], rtol=1e-9, atol=1e-12)


def test_the_mass_of_a_short_interval(pair):
    law, truth = pair
    y = truth.ppf(LEVELS[1:-1])
    mass = mass_between(law, endpoints(law, y), endpoints(law, y, 1e-20))
    assert_allclose(mass, 1e-20 * truth.pdf(y), rtol=1e-9)


def test_moments_and_draws(pair):
    law, truth = pair
    found = [law.central_moment(order).value for order in (1, 2)]
    assert_allclose(found, truth.stats(), rtol=1e-10, atol=1e-12)
    assert stats.kstest(law.sample(300, np.random.default_rng(0)), truth.cdf).pvalue > 0.01


def test_as_a_base(pair):
    law, truth = pair
    median, d = truth.median(), 0.3 * truth.std()
    result = folded(law, f"(x - {median})^2")
    expected = truth.cdf(median + d) - truth.cdf(median - d)
    assert_allclose(result.cdf(np.array([d * d])), expected, rtol=1e-10)


def test_an_interval_holds_the_point_mass_at_its_upper_end():
    law = affine(folded(of(stats.uniform(-1, 4)), "clip(x, 0, 1)"), 0.1, 0.7)
    lo, hi = (endpoints(law, np.array([end])) for end in law.support)
    assert_allclose(mass_between(law, lo, hi), 0.75)
    assert_allclose(law.pmf(np.array([*law.support, 0.5])), [0.25, 0.5, 0])
    assert_allclose(moments.average(law, np.ones_like, law.support).value, 1)
