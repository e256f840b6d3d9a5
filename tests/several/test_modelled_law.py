"""Costly maps of two inputs from end to end, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import foldstats as fs
from foldstats import FoldWarning

T = fs.FoldedTransform
NORMALS = {"a": stats.norm(), "b": stats.norm()}
GAMMAS = {"a": stats.gamma(2), "b": stats.gamma(3)}
ANGLES = {"a": stats.uniform(0, 2 * np.pi), "b": stats.norm()}
P = np.array([0.02, 0.2, 0.47, 0.8, 0.98])


def total(a, b):
    return float(a) + b


@pytest.mark.parametrize(
    ("inputs", "g", "truth"),
    [
        (NORMALS, total, stats.norm(0, 2**0.5)),
        (GAMMAS, lambda a, b: float(a) / (a + b), stats.beta(2, 3)),
        (NORMALS, lambda a, b: float(a) ** 2 + b**2, stats.chi2(2)),
        (NORMALS, lambda a, b: -math.exp((a + b) / 2), -T(stats.lognorm(0.5**0.5))),
        (NORMALS, lambda a, b: max(a, b), stats.skewnorm(1)),
        (ANGLES, lambda a, b: math.cos(a + b), stats.arcsine(-1, 2)),
        (
            stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]]),
            lambda u, v: float(u) - v,
            stats.norm(0, 0.2**0.5),
        ),
    ],
    ids=["plane", "share", "bowl", "logarithm", "kink", "ridges", "dependent"],
)
def test_the_bulk(inputs, g, truth):
    Y, y = T(inputs, g), truth.ppf(P)
    assert "model" in Y.report().method
    assert_allclose(Y.cdf(y), P, rtol=Y.report().probability_error)
    assert_allclose(Y.sf(y), 1 - P, rtol=1e-6)
    assert_allclose(Y.pdf(y), truth.pdf(y), rtol=1e-6)
    assert_allclose(Y.ppf(P), y, rtol=1e-6)
    assert_allclose(Y.stats(), truth.stats(), rtol=1e-6, atol=1e-8)
    assert Y.support()[0] <= truth.support()[0] + 1e-9
    assert Y.support()[1] >= truth.support()[1] - 1e-9


def test_a_saddle():
    Y, y = T(NORMALS, lambda a, b: float(a) * b), np.array([-2, -0.01, 0.3])
    assert_allclose(Y.pdf(y), special.k0(np.abs(y)) / np.pi, rtol=1e-6)


@pytest.mark.slow
def test_point_masses():
    Y, gap = T(NORMALS, lambda a, b: max(a - b - 1, 0)), stats.norm(-1, 2**0.5)
    assert_allclose(Y.atoms(), [[0], [gap.cdf(0)]], rtol=1e-6)
    assert_allclose(Y.cdf([-1e-12, 0, 1]), [0, *gap.cdf([0, 1])], rtol=1e-6)
    assert_allclose(Y.mean(), gap.expect(lb=0), rtol=1e-6)
    fails = T(NORMALS, lambda a, b: 1 if a - b > 1 else 0)
    assert_allclose(fails.pmf([0, 1]), [gap.cdf(0), gap.sf(0)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pdf", "sf"])
@pytest.mark.parametrize("z", [4, 5, 7])
def test_tails_are_right_or_loud(method, z, recwarn):
    y = math.sinh(z * 2**0.5) * (1 if method == "sf" else -1)
    value = getattr(T(NORMALS, lambda a, b: math.sinh(a + b)), method)(y)
    truth = stats.norm.pdf(z) / math.sqrt(2 + 2 * y * y) if method == "pdf" else stats.norm.sf(z)
    assert abs(value / truth - 1) < 1e-5 or recwarn.pop(FoldWarning)


@pytest.mark.slow
def test_a_pole():
    Y = T(NORMALS, lambda a, b: float(a) / b)
    assert_allclose(Y.pdf([-10, 0.3]), stats.cauchy.pdf([-10, 0.3]), rtol=1e-6)
    assert Y.support() == (-np.inf, np.inf)
    with pytest.warns(FoldWarning, match="mean"):
        Y.mean()


@pytest.mark.slow
def test_it_is_a_law_like_any_other():
    Y = pickle.loads(pickle.dumps(T(NORMALS, total)))
    assert_allclose(np.exp(Y / 2).mean(), np.exp(0.25), rtol=1e-6)
    assert_allclose((Y + stats.norm()).cdf(1), stats.norm(0, 3**0.5).cdf(1), rtol=1e-6)
    assert_allclose(Y.expect(abs), 2 / np.pi**0.5, rtol=1e-6)
    assert stats.kstest(Y.rvs(2000, random_state=0), stats.norm(0, 2**0.5).cdf).pvalue > 0.01


def test_an_oscillator_over_time():
    spring = fs.ODEMap(lambda t, y: [y[1], -4 * y[0]], lambda a, b: [a, b])
    t, y = np.array([0, 0.4, 1]), np.array([-0.5, 0.3])
    truth = stats.norm(0, np.hypot(np.cos(2 * t), np.sin(2 * t) / 2)[:, None])
    assert_allclose(fs.density_over_time(NORMALS, spring, y, t), truth.pdf(y), rtol=1e-5)
    count = len(spring.at(1).samples()[1])
    assert_allclose(T(NORMALS, spring).cdf(y, t=t[:, None]), truth.cdf(y), rtol=1e-5)
    assert len(spring.at(0.4).samples()[1]) == count < 1000


@pytest.mark.slow
def test_an_epidemic_against_quadrature():
    def sir(t, y, a, b):
        return [-a * y[0] * y[1], a * y[0] * y[1] - b * y[1]]

    def spared(a, b):
        options = {"method": "DOP853", "args": (a, b), "rtol": 1e-10, "atol": 1e-13}
        found = integrate.solve_ivp(sir, (0, 40), [0.99, 0.01], **options)
        return found.y[0, -1]

    contact, recovery = stats.lognorm(0.25, scale=0.3), stats.lognorm(0.25, scale=0.1)
    g = fs.ODEMap(sir, [0.99, 0.01], 40)
    Y, (z, weights) = T({"a": contact, "b": recovery}, g), special.roots_hermitenorm(14)
    for y in (0.03, 0.4):
        # Fewer are spared at a higher rate of contact.
        a = [optimize.brentq(lambda a: spared(a, b) - y, 0.01, 9) for b in 0.1 * np.exp(z / 4)]  # noqa: B023
        assert_allclose(Y.cdf(y), np.average(contact.sf(a), weights=weights), rtol=1e-5)
    assert len(g.samples()[1]) <= 5000
