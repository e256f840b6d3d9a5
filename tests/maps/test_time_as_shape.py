"""An `ODEMap` without a time."""

import pickle

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

TIMES = np.array([0.5, 2.0, 1.0, -1.0])


def decay(t, y, x):
    return [-x * y[0]]


def family():
    """exp(−Xt), for X uniform on (1, 2)."""
    return fs.FoldedTransform(stats.uniform(1, 1), fs.ODEMap(decay, [1.0]))


def test_every_method_takes_an_array_of_times():
    Y = pickle.loads(pickle.dumps(family()))
    assert Y.shapes == "t" and "ODEMap(decay)" in repr(Y)
    assert_allclose(Y.mean(TIMES), (np.exp(-TIMES) - np.exp(-2 * TIMES)) / TIMES, rtol=1e-6)
    assert_allclose(Y.median(t=TIMES), y := np.exp(-1.5 * TIMES), rtol=1e-6)
    assert_allclose(Y(TIMES).pdf(y), 1 / np.abs(TIMES * y), rtol=1e-6)
    assert_allclose(Y.atoms(t=0), [[1], [1]])


def test_times_share_their_trajectories():
    calls = []

    def counted(t, y, x):
        calls.append(t)
        return decay(t, y, x)

    def work(times):
        calls.clear()
        fs.FoldedTransform(stats.uniform(1, 1), fs.ODEMap(counted, [1.0])).mean(times)
        return len(calls)

    assert work(np.linspace(0.1, 2, 20)) < 2 * work(2.0)


def test_time_comes_after_the_shapes_of_the_equation():
    x, y, v = sympy.symbols("x y v")
    Y = fs.FoldedTransform(stats.uniform(1, 1), fs.ODEMap({y: -v * x * y}, [1]))
    assert Y.shapes == "v, t"
    rates = np.array([[1.0], [0.5]])
    assert_allclose(Y.median(rates, [1, 2]), np.exp(-1.5 * rates * [1, 2]), rtol=1e-6)


def test_the_map_itself_needs_a_time():
    g = fs.ODEMap(decay, [1.0])
    assert_allclose([g(2, t=0.5), g.at(0.5)(2)], np.exp(-1))
    assert_allclose(fs.density_over_time(stats.uniform(1, 1), g, 0.25, [1]), 4, rtol=1e-6)
    with pytest.raises(fs.FoldError, match=r"\.at\(t\)"):
        g.samples()


@pytest.mark.parametrize("y", [None, np.linspace(0.01, 1, 9)], ids=["alone", "on a heat map"])
def test_the_mean_and_the_bands_are_drawn(y):
    times = np.array([0.5, 1, 2])
    ax = fs.plot.over_time(family(), y, times, mean=True, bands=[0.8], ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), (np.exp(-times) - np.exp(-2 * times)) / times, 1e-6)
    outline = np.unique(ax.collections[-1].get_paths()[0].vertices[:, 1])
    assert_allclose(outline, np.sort(np.exp(-np.outer([1.1, 1.9], times)), None), rtol=1e-6)
    assert len(ax.collections) == (1 if y is None else 2)


def test_bad_requests_for_a_picture():
    with pytest.raises(TypeError, match="family itself"):
        fs.plot.over_time(np.ones((2, 2)), [0, 1], [0, 1], mean=True)
    with pytest.raises(fs.FoldError, match="only shape"):
        fs.plot.over_time(family()(1), None, [0, 1])
    with pytest.raises(fs.FoldError, match="probabilities"):
        fs.plot.over_time(family(), None, [0, 1], bands=[90])
