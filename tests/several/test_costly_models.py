"""Models of which only so many values may be taken."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

T = fs.FoldedTransform
INPUTS = {"a": stats.lognorm(0.2), "b": stats.lognorm(0.1), "c": stats.lognorm(0.3)}
TRUTH = stats.lognorm(math.hypot(0.2, 0.2, 0.15))


class Simulator:
    """A function of scalars that notes where it ran, and may be interrupted once."""

    def __init__(self, stop_at=None):
        self.runs, self.stop_at = [], stop_at

    def __call__(self, a, b, c):
        point = float(a), float(b), float(c)
        if len(self.runs) == self.stop_at:
            self.stop_at = None
            raise KeyboardInterrupt
        self.runs.append(point)
        return a * b * b / math.sqrt(c)


def test_three_hundred_runs_give_two_digits_and_serve_every_question():
    Y = T(INPUTS, g := Simulator(), rtol=0.02, max_evaluations=300)
    p = np.array([0.05, 0.5, 0.9])
    error = np.abs(Y.cdf(TRUTH.ppf(p)) - p) / np.minimum(p, 1 - p)
    assert error.max() < Y.report().probability_error < 0.02
    assert_allclose([Y.mean(), Y.std(), Y.median()], [TRUTH.mean(), TRUTH.std(), 1], rtol=0.01)
    Y.rvs(1000, random_state=0)
    assert len(set(g.runs)) == len(g.runs) <= 300


def test_the_runs_are_handed_out():
    T(INPUTS, box := fs.CallableMap(g := Simulator()), rtol=0.02, max_evaluations=300)
    x, y = box.samples()
    assert {*map(tuple, x)} == set(g.runs)
    assert_allclose(y, np.prod(x ** [1, 2, -0.5], axis=1), rtol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_cap_that_is_too_low_is_kept_and_the_answer_is_loud(count):
    seen = []

    def rough(x):
        seen.append(np.size(x))
        return np.arccos(np.cos(101 * np.pi * x)) / np.pi

    g = [lambda a: rough(a), lambda a, b: rough(a + 2 * b), lambda a, b, c: rough(a + b * c)]
    inputs = {"a": stats.uniform(0, 2), "b": stats.norm(), "c": stats.poisson(3)}
    with pytest.warns(fs.FoldWarning) as caught:
        Y = T(dict([*inputs.items()][:count]), g[count - 1], max_evaluations=200)
        value, report = Y.cdf(0.3), Y.report(at=0.3)
    assert "max_evaluations" in str(caught[0].message)
    assert abs(value / 0.3 - 1) < report.probability_error
    assert sum(seen) <= 200


def test_a_sparse_polynomial_follows_the_ishigami_function():
    def ishigami(a, b, c):
        return math.sin(a) * (1 + 0.1 * c**4) + 7 * math.sin(b) ** 2

    inputs = dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi))
    Y = T(inputs, ishigami, rtol=0.05, max_evaluations=300)
    variance = 49 / 8 + 0.1 * np.pi**4 / 5 + 0.01 * np.pi**8 / 18 + 0.5
    assert_allclose(Y.stats(), [3.5, variance], rtol=0.01)


def test_an_interrupt_loses_no_run():
    g = Simulator(stop_at=70)
    with pytest.raises(KeyboardInterrupt):
        T(INPUTS, box := fs.CallableMap(g), rtol=0.02, max_evaluations=300)
    assert len(g.runs) == 70
    assert_allclose(T(INPUTS, box, rtol=0.02, max_evaluations=300).median(), 1, rtol=0.01)
    assert len(set(g.runs)) == len(g.runs)


def test_runs_go_to_workers_in_batches():
    batches = []

    def mapper(f, tasks):
        batches.append(len(tasks := list(tasks)))
        return map(f, tasks)

    options = {"rtol": 0.02, "max_evaluations": 300}
    Y = T(INPUTS, fs.CallableMap(Simulator(), workers=mapper), **options)
    assert_array_equal(Y.cdf(1.2), T(INPUTS, Simulator(), **options).cdf(1.2))
    assert len(batches) <= 4 < max(batches)


def test_a_run_that_fails_says_where():
    def fragile(a, b, c):
        if a > 1.3:
            raise RuntimeError("the mesh is tangled")
        return a * b * c

    with pytest.raises(Exception, match="the mesh is tangled") as caught:
        T(INPUTS, fragile, max_evaluations=300)
    assert "a = 1." in "".join([str(caught.value), *getattr(caught.value, "__notes__", [])])


@pytest.mark.parametrize("cap", [0, 10, 99.5, "300", True])
def test_a_bad_cap(cap):
    with pytest.raises(fs.FoldError, match="max_evaluations"):
        T(INPUTS, Simulator(), max_evaluations=cap)


def test_a_cap_on_the_runs_of_one_input():
    runs = []

    def g(x):
        runs.append(np.size(x))
        return np.exp(x / 2)

    Y = fs.FoldedTransform(stats.norm(), g, max_evaluations=100, rtol=0.01)
    assert_allclose(Y.cdf([0.5, 2]), stats.lognorm(0.5).cdf([0.5, 2]), rtol=0.01)
    assert sum(runs) <= 100
