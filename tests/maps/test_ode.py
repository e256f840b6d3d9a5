"""Random differential equations, against closed forms and Monte Carlo."""

import math
import pickle

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.integrate import solve_ivp

from foldstats import FoldedTransform, FoldError, FoldWarning, ODEMap, SampledMap, density_over_time

X, Y, V, T = sympy.symbols("x y v t")
# Found in 120 digits.
PENDULUM_FOLDS = [0.9706497707301212, 1.6258830894785132, 1.9012044213912829, 1.9888114642522172]


def pendulum(t, y, x):
    return [y[1], -np.sin(y[0])]


def spring(t, y, x):
    return [y[1], -y[0]]


def kick(x):
    return [0.0, x]


def swing(x, t):
    """The pendulum's angle, by Jacobi's elliptic functions."""
    return 2 * np.arcsin(x / 2 * special.ellipj(t, x * x / 4)[0])


@pytest.mark.parametrize("system", [(pendulum, kick), ({Y: V, V: -sympy.sin(Y)}, [0, X])])
def test_the_pendulum_of_the_paper(system):
    g = ODEMap(*system, 18)
    dist = FoldedTransform(stats.uniform(0, 1.99), g)
    assert_allclose(dist.folding().points[1:-1], PENDULUM_FOLDS, rtol=1e-10)

    x, weights = dist.preimages(0.5)
    slope = (swing(x + 1e-6, 18) - swing(x - 1e-6, 18)) / 2e-6
    crossings = np.diff(swing(np.linspace(0, 1.99, 5000), 18) > 0.5).sum()
    assert len(x) == len(weights) == crossings
    assert_allclose(swing(x, 18), 0.5, rtol=1e-8)
    assert_allclose(dist.pdf(0.5), np.sum(1 / np.abs(slope)) / 1.99, rtol=1e-7)
    nodes, shares = special.roots_sh_legendre(400)
    assert_allclose(dist.mean(), shares @ swing(1.99 * nodes, 18), rtol=1e-8)
    assert_allclose(dist.support(), [-2.50189, 2.92540], atol=1e-5)
    assert len(g.samples()[0]) <= 1000


def test_lorenz_against_monte_carlo():
    def lorenz(t, y, x):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    base, count = stats.uniform(-5, 12), 4000
    start = np.stack([base.rvs(count, random_state=0), np.ones(count), np.full(count, 20.0)])
    draws = solve_ivp(
        lambda t, y: np.ravel(lorenz(t, y.reshape(3, -1), None)),
        (0, 0.5),
        start.ravel(),
        t_eval=[0.5],
        rtol=1e-8,
    ).y.reshape(3, -1)[2]
    dist = FoldedTransform(base, ODEMap(lorenz, lambda x: [x, 1, 20], 0.5, output=2))
    assert stats.kstest(draws, dist.cdf).pvalue > 0.01


def stiff(t, y, x):
    """y[0] is drawn to sin(xt) within a microsecond."""
    return [-1e6 * (y[0] - np.sin(y[1])) + x * np.cos(y[1]), x]


@pytest.mark.parametrize("method", ["Radau", "BDF", "LSODA"])
def test_a_stiff_system(method):
    g = ODEMap(stiff, [1, 0], 2, method=method, rtol=1e-9)
    y = np.array([0.1, 0.5, 0.9])
    density = FoldedTransform(stats.uniform(0, np.pi / 2), g).pdf(y)
    assert_allclose(density, 2 / np.pi / np.sqrt(1 - y * y), rtol=1e-6)


def test_a_stiff_system_asks_for_a_stiff_method(monkeypatch):
    monkeypatch.setattr("foldstats._maps.ode.map.MAX_ODE_STEPS", 1000)
    with pytest.raises(FoldError, match="method='Radau'"):
        ODEMap(stiff, [1, 0], 2)([0.5, 1.0])


def test_moments_leave_the_far_tails_alone_if_those_add_nothing():
    g = ODEMap(lambda t, y, x: x * y, [1.0], 2)
    moments = FoldedTransform(stats.norm(0, 0.25), g).stats("mvsk")
    assert_allclose(moments, stats.lognorm(0.5).stats("mvsk"), rtol=1e-7)
    assert np.abs(g.samples()[0]).max() < 12 * 0.25


@pytest.mark.slow
def test_moments_follow_the_far_tails_if_those_count():
    dist = FoldedTransform(stats.norm(0, 0.25), ODEMap(lambda t, y, x: x * y, [1.0], 2))
    assert_allclose(dist.moment(20), np.exp(50), rtol=1e-7)


@pytest.mark.slow
def test_a_random_rate_gives_a_lognormal():
    dist = FoldedTransform(stats.norm(0, 0.25), ODEMap(lambda t, y, x: x * y, [1.0], 2))
    truth = stats.lognorm(0.5)
    y = truth.ppf([0.001, 0.3, 0.999])
    assert_allclose(dist.pdf(y), truth.pdf(y), rtol=1e-8)
    assert_allclose(dist.stats(), truth.stats(), rtol=1e-7)


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (ODEMap(lambda t, y, x: [x * y[0]], lambda x: [x], 1), lambda x: x * np.exp(x)),
        (ODEMap(lambda t, y, x: math.cos(x * t), [0], 2), lambda x: np.sin(2 * x) / x),
        (ODEMap(spring, kick, -1, t0=1, output=-1), lambda x: x * np.cos(2)),
        (ODEMap(spring, kick, 3, output=lambda y: math.hypot(*y)), lambda x: x),
        (
            ODEMap(lambda t, y, x: -np.linalg.norm(y) * y, lambda x: [x, 0], 1),
            lambda x: x / (1 + x),
        ),
        (ODEMap({Y: X * T}, [X**2], 2), lambda x: x * x + 2 * x),
        (ODEMap({X: V, V: -X}, [0, Y], 1, output=X * V), lambda x: x * x * np.sin(2) / 2),
        (ODEMap({Y: -sympy.Abs(Y)}, [X], 1), lambda x: x / np.e),
    ],
    ids=["both", "scalar", "back", "output", "mixing", "time", "state named x", "kink"],
)
def test_forms_of_system(g, truth):
    x = np.linspace(0.2, 1.2, 7)
    assert_allclose(g(x), truth(x), rtol=1e-10)


def test_tolerance_holds_for_one_hard_trajectory_among_easy_ones():
    g = ODEMap(lambda t, y, x: [y[1], -x * x * y[0]], [1, 0], 1, rtol=1e-7)
    alone = ODEMap(lambda t, y, x: [y[1], -x * x * y[0]], [1, 0], 1, rtol=1e-7)
    together = g(np.append(np.linspace(0, 0.01, 400), 30))[-1]
    assert abs(together - np.cos(30)) < 2 * abs(alone(30.0) - np.cos(30))


def test_other_symbols_are_parameters():
    rate = sympy.Symbol("k", positive=True)
    g = pickle.loads(pickle.dumps(ODEMap({Y: -rate * Y}, [X], 1)))
    assert g._parameters == ("k",)
    assert g._bounds("k")[0] > 0
    assert_allclose(FoldedTransform(stats.uniform(), g)(k=2).pdf(0.1), np.exp(2), rtol=1e-8)


def test_other_times_use_the_same_trajectories():
    times = []
    g = ODEMap(lambda t, y, x: times.append(t) or pendulum(t, y, x), kick, 5)
    x = np.linspace(0.1, 1.9, 10)
    g(x)
    times.clear()
    assert_allclose(g.at(2.3)(x), swing(x, 2.3), rtol=1e-10)
    assert not times
    assert_allclose(g.at(7)(x[::2]), swing(x[::2], 7), rtol=1e-10)
    assert min(times) == 5
    assert_array_equal(g.at(6).samples()[0], x[::2])


def test_samples_pickle_and_make_a_table():
    g, base = ODEMap(pendulum, kick, 5), stats.uniform(0, 1.5)
    expected = FoldedTransform(base, g).pdf(-0.5)
    table = SampledMap(*pickle.loads(pickle.dumps(g)).samples())
    assert_allclose(FoldedTransform(base, table).pdf(-0.5), expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["DOP853", "LSODA", "BDF"])
def test_a_blow_up_names_its_x_and_t(method):
    g = ODEMap(lambda t, y, x: y**2, lambda x: x, 1, method=method, rtol=1e-10)
    with pytest.raises(FoldError, match=r"x = 4\.0 blows up .* t = 0\.25\b"):
        g([0.5, 4.0, 2.0])


def test_a_blow_up_far_in_the_tail_does_no_harm():
    dist = FoldedTransform(stats.norm(0, 0.05), ODEMap(lambda t, y, x: y**2, lambda x: x, 1))
    nodes, weights = special.roots_hermitenorm(20)
    x = 0.05 * nodes
    assert_allclose(dist.mean(), np.average(x / (1 - x), weights=weights), rtol=1e-6)


@pytest.mark.parametrize(
    ("rest", "t", "atol", "advice"),
    [(0, 40, 1e-14, "smaller atol"), (0, 100, 1e-14, "smaller atol"), (20, 25, None, "earlier")],
)
def test_an_output_that_has_come_to_rest_warns(rest, t, atol, advice):
    g = ODEMap(lambda t, y, x: -x * (y - rest), [90], t, atol=atol)
    with pytest.warns(FoldWarning, match=advice):
        dist = FoldedTransform(stats.uniform(1, 1), g)
    # The point mass that rounding makes is at least the same in every method.
    values, masses = dist.atoms()
    assert_allclose(masses, dist.cdf(values) - dist.cdf(np.nextafter(values, -1)), atol=1e-9)
    assert len(values)


def test_outputs_below_atol_warn():
    with pytest.warns(FoldWarning, match="smaller atol"):
        FoldedTransform(stats.uniform(), ODEMap(lambda t, y, x: -x * y, [1], 30, atol=1e-16)).cdf(
            0.5
        )
    g = ODEMap(lambda t, y, x: -x * y, [1], 30, atol=1e-30)
    assert_allclose(FoldedTransform(stats.uniform(), g).cdf(np.exp(-27)), 0.1, rtol=1e-8)


@pytest.mark.parametrize(
    ("g", "gain"),
    [
        (ODEMap(lambda t, y, x: -x * y, [1], 30), 1),
        (ODEMap(lambda t, y, x: x * y, [1e9], -30), 1e9),
        (ODEMap(lambda t, y, x: [x * y[1], -x * y[1]], [0, 1], 30, output=1), 1),
        (ODEMap({Y: -X * Y}, [1], 30), 1),
    ],
    ids=["plain", "backward", "beside a large component", "sympy"],
)
def test_the_default_atol_follows_a_decay(g, gain):
    dist, x = FoldedTransform(stats.uniform(1, 1), g), np.array([1.01, 1.4, 1.99])
    y = gain * np.exp(-30 * x)
    assert_allclose(dist.cdf(y), 2 - x, rtol=1e-8)
    assert_allclose(dist.pdf(y), 1 / (30 * y), rtol=1e-8)
    x, y = g.samples()
    assert_allclose(y, gain * np.exp(-30 * x), rtol=1e-9)


@pytest.mark.parametrize(
    "g",
    [ODEMap(lambda t, y, x: x * (1 - np.exp(y)), [1], 30), ODEMap(spring, kick, np.pi - 1e-11)],
    ids=["in the rate", "in time"],
)
def test_an_output_that_is_small_through_cancellation_still_warns(g):
    with pytest.warns(FoldWarning, match="few correct digits"):
        FoldedTransform(stats.uniform(1, 1), g)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("y", kick, 1), {}, TypeError, "rhs must be"),
        ((spring, kick, [1, 2]), {}, TypeError, "t must be one number"),
        ((spring, kick, np.inf), {}, FoldError, "t must be finite"),
        ((spring, [0, X], 1), {}, TypeError, "y0 must be"),
        ((spring, kick, 1), {"method": "Euler"}, FoldError, "method must be"),
        ((spring, kick, 1), {"rtol": 0}, FoldError, "rtol must"),
        ((spring, kick, 1), {"atol": [1, 1, 1]}, FoldError, "atol has 3"),
        ((spring, kick, 1), {"output": 2}, FoldError, "only 2 component"),
        ((lambda t, y, x: [y[1]], kick, 1), {}, FoldError, "t = 0, rhs .* 2 real numbers"),
        ((lambda t, y, x: [1j, 0], kick, 1), {}, FoldError, "2 real numbers.*imaginary part"),
        ((spring, np.array([1j, 0]), 1), {}, TypeError, "y0 must be real.*imaginary part"),
        ((lambda t, y: y, kick, 1), {}, FoldError, r"x = 1\.0 and t = 0, rhs raised TypeError"),
        (({Y: V, V: -Y}, [X], 1), {}, FoldError, "y0 has 1 entries"),
        (({Y: "-y"}, [X], 1), {}, TypeError, "sympy expressions"),
        (({X: -X}, [X], 1), {}, FoldError, "name of its own"),
        (({X: -V * X}, [Y], 1), {}, FoldError, "Which of v, y"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        ODEMap(*arguments, **options)([1.0, 2.0])


def test_density_over_time():
    base, g = stats.uniform(1, 1), ODEMap(spring, kick, 1)
    times, y = np.array([1.0, 0.0, np.pi, 4.0, 2.0]), np.array([-1.0, 0.0, 1.0, 1.5, 3.0])
    density = density_over_time(base, g, y, times)
    gain = np.sin(times[[0, 3, 4], None])
    assert_allclose(density[[0, 3, 4]], base.pdf(y / gain) / np.abs(gain), rtol=1e-8)
    assert_array_equal(density[1:3], 0)
    assert len(g.samples()[0]) < 1.1 * len(g.at(4).samples()[0])


@pytest.mark.parametrize(
    ("start", "stop", "t", "options"),
    [
        (8, 9, 12, {}),
        (8, 9, 12, {"method": "LSODA"}),
        (24, 99, 30, {}),
        (8, 8.02, 12, {"max_step": 0.02}),
    ],
)
def test_a_dose_is_neither_stepped_over_nor_a_blow_up(start, stop, t, options):
    def rhs(t, y, k):
        return [-k * y[0] + (100 if start <= t < stop else 0)]

    k = np.array([0.38, 0.3, 0.21])
    level = 100 / k * (np.exp(-k * (t - min(stop, t))) - np.exp(-k * (t - start)))
    dist = FoldedTransform(stats.uniform(0.2, 0.2), ODEMap(rhs, [0], t, **options))
    assert_allclose(dist.cdf(level), [0.1, 0.5, 0.95], rtol=1e-6)


def test_the_density_over_time_leaves_the_far_tails_alone():
    decay, y = ODEMap(lambda t, y, x: [-y[0]], lambda x: [x], 1), np.array([0.3, 9, np.inf, np.nan])
    psi = density_over_time(stats.norm(), decay, y, [1])
    assert_allclose(psi[0], stats.norm(0, np.exp(-1)).pdf(y), rtol=1e-6, atol=1e-16)
    assert np.abs(decay.samples()[0]).max() < 12


def test_mistaken_arguments_get_a_pointer():
    with pytest.raises(FoldError, match=r"called as rhs\(t, y, x\)"):
        ODEMap(lambda t, y: [-y[0]], [1], 1)(0.5)
    with pytest.raises(TypeError, match="t0="):
        ODEMap(pendulum, [0, 1], (0, 40))
    with pytest.raises(FoldError, match="max_step must be positive"):
        ODEMap(pendulum, [0, 1], 1, max_step=0)


@pytest.mark.parametrize("rtol", [1e-6, 1e-4])
def test_a_pole_in_time_is_no_switch(rtol):
    with pytest.raises(FoldError, match="blows up"):
        ODEMap(lambda t, y, x: [x / abs(np.sqrt(2) - t + 1e-17)], [1], 2, rtol=rtol)(1.0)
