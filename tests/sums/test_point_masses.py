"""Sums of discrete terms, against Panjer's recursion and plain convolution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T = fs.FoldedTransform


def panjer(masses, rate, size):
    """The masses of a Poisson sum of terms 1, 2, … All its terms are positive, so none cancel."""
    found, weights = np.zeros(size), rate * np.arange(1, len(masses) + 1) * masses
    found[0] = np.exp(-rate)
    for k in range(1, size):
        found[k] = found[:k][::-1][: len(masses)] @ weights[:k] / k
    return found


def test_decimals_add_as_decimals():
    dist = T(stats.ecdf([0.1, 0.2, 0.3, 0.7])).sum_of(stats.poisson(3))
    masses, y = panjer(np.array([1, 1, 1, 0, 0, 0, 1]) / 4, 3, 300), np.arange(300) / 10
    assert_allclose(dist.pmf(y), masses, rtol=1e-12)
    assert_allclose(dist.cdf(y), np.cumsum(masses), rtol=1e-12)
    assert dist.ppf(0.2) == 0.3


@pytest.mark.parametrize(("rate", "least"), [(0.5, 1e-75), (40, 1e-75), (600, 1e-30)])
def test_point_masses_far_out(rate, least):
    term = stats.binom(29, 0.2, loc=1)
    dist, masses = T(term).sum_of(stats.poisson(rate)), panjer(term.pmf(range(1, 31)), rate, 12_000)
    k = np.flatnonzero(masses > least)
    assert_allclose(dist.pmf(k), masses[k], rtol=1e-8)
    assert_allclose(dist.sf(k), np.cumsum(masses[::-1])[::-1][k + 1], rtol=1e-8)


def test_terms_of_both_signs():
    dist = T(stats.rv_discrete(values=([-1, 1], [0.3, 0.7]))).sum_of(stats.poisson(50))
    k = np.arange(-40, 100)
    assert_allclose(dist.pmf(k), stats.skellam.pmf(k, 35, 15), rtol=1e-9)


def test_a_million_discrete_terms():
    dist, k = T(stats.bernoulli(0.3)).sum_of(10**6), 300_000 + 458 * np.arange(-6, 7)
    assert_allclose(dist.pmf(k), stats.binom.pmf(k, 10**6, 0.3), rtol=1e-8)
    assert_allclose(dist.cdf(k), stats.binom.cdf(k, 10**6, 0.3), rtol=1e-8)


def claims_in_cents(size, rate, trials=None):
    """A sum over observed claims, and the masses of its cents by one long transform."""
    cents = np.round(stats.lognorm(1, scale=2e4).rvs(size, random_state=size)).astype(int)
    transform = np.fft.rfft(np.bincount(cents, minlength=2**23) / size)
    u, claim = rate * (transform - 1), T(stats.ecdf(cents / 100))
    if trials:
        return claim.sum_of(stats.binom(trials, rate / trials)), np.fft.irfft(
            (1 + u / trials) ** trials
        )
    return claim.sum_of(stats.poisson(rate)), np.fft.irfft(np.exp(u))


@pytest.mark.parametrize(("size", "rate"), [(40, 4), (500, 2), (500, 30)])
def test_too_many_sums_to_list_have_the_error_that_is_stated(size, rate):
    dist, masses = claims_in_cents(size, rate)
    error, below = dist.report().probability_error, np.cumsum(masses)
    assert error < 1e-3
    k = np.searchsorted(below, np.linspace(0.15, 0.99, 60))
    assert (np.abs(dist.cdf(k / 100) - below[k]) <= error * np.minimum(below, 1 - below)[k]).all()
    k = np.searchsorted(below, 0.995)
    assert_allclose(dist.ppf(0.995), k / 100, rtol=1e-4)
    excess = masses[k:] @ np.arange(len(masses) - k)
    assert_allclose(dist.tail_mean(0.995), (k + excess / 0.005) / 100, rtol=1e-5)


def test_rtol_accepts_the_error_of_which_a_warning_told():
    claims = stats.lognorm(1).rvs(40, random_state=0)
    dist = sum(T(stats.ecdf(own)).sum_of(stats.nbinom(3, 0.6)) for own in (claims, claims[::2]))
    y = np.linspace(1, 20, 30)
    with pytest.warns(fs.FoldWarning, match=r"too many distinct values.*rtol=") as caught:
        loud = dist.sf(y)
    stated = float(str(caught[0].message).split("error of ")[1].split(":")[0])
    assert_allclose(T(dist, rtol=2 * stated).sf(y), loud, rtol=1e-12)


@pytest.mark.parametrize("trials", [None, 30])
@pytest.mark.slow
def test_a_portfolio_of_observed_claims_states_its_error(trials):
    (a, first), (b, second) = claims_in_cents(40, 2), claims_in_cents(20, 1, trials)
    below = np.cumsum(np.fft.irfft(np.fft.rfft(first) * np.fft.rfft(second)))
    k, total = np.searchsorted(below, np.linspace(0.1, 0.99, 40)), T(a + b, rtol=0.1)
    error = total.report().probability_error * np.minimum(below, 1 - below)[k]
    assert (np.abs(total.cdf(k / 100) - below[k]) <= error).all()
    assert_allclose((a + b).ppf(0.99), k[-1] / 100, rtol=1e-4)


@pytest.mark.slow
def test_the_least_claim_is_not_lost_in_silence():
    total = claims_in_cents(40, 2)[0] + claims_in_cents(20, 1, 30)[0]
    least = min(stats.lognorm(1, scale=2e4).rvs(n, random_state=n).min() for n in (40, 20))
    with pytest.warns(fs.FoldWarning, match="too many distinct values"):
        assert total.cdf(round(least) / 100) > total.cdf(0)


@pytest.mark.parametrize(
    "term", [stats.geom(0.05), stats.randint(1, 3000), stats.zipfian(1.5, 3000)]
)
def test_the_least_point_masses_of_a_long_list_are_kept(term):
    one, two = term.pmf([1, 2])
    right = np.exp(-3) * np.array([1, 3 * one, 3 * two + 4.5 * one**2])
    assert_allclose(T(term).sum_of(stats.poisson(3)).pmf([0, 1, 2]), right, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "y", "k"), [("x/12", 2, 24), ("x/3", 7, 21), ("x*0.1", 2.3, 23)]
)
def test_fractions_and_computed_decimals_are_added_on_their_grid(formula, y, k):
    dist, right = T(stats.poisson(2), formula).sum_of(12), stats.poisson(24)
    assert_allclose([dist.pmf(y), dist.cdf(y)], [right.pmf(k), right.cdf(k)], rtol=1e-9)


@pytest.mark.slow
def test_a_term_with_more_values_than_a_law_lists():
    dist, n = T(stats.geom(1e-6)).sum_of(stats.poisson(3)), np.arange(1, 50)[:, None]
    y = np.array([3.5e5, 3e6, 1e7])
    right = stats.poisson.pmf(n[:, 0], 3) @ stats.nbinom.sf(y - n, n, 1e-6)
    assert_allclose(dist.pmf(0), np.exp(-3), rtol=1e-9)
    assert_allclose(dist.sf(y), right, rtol=dist.report().probability_error)
    wide = T(stats.randint(1, 100_001)).sum_of(stats.binom(2, 0.5))
    assert_allclose(wide.cdf(80_000), 0.25 + 0.5 * 0.8 + 0.25 * 0.32, rtol=1e-4)
