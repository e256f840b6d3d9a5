"""Data from inspections, whose intervals share no grid."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()

NORMAL = T(stats.norm, base_params="loc")


def assert_like_the_information(result):
    low, high = result.confidence_interval(method="information")["base_loc"]
    first, last = result.confidence_interval(method="bootstrap")["base_loc"]
    assert_allclose([first, last], [low, high], atol=(high - low) / 5)


def test_the_bootstrap_of_one_inspection_each():
    random = np.random.default_rng(0)
    y, time = random.normal(0, 1, 400), random.uniform(-6, 6, 400)
    assert_like_the_information(fs.fit(NORMAL, time, censored=np.where(y > time, 1, -1)))


def intervals(y, width, random):
    offset = random.uniform(0, width, len(y))
    return (offset + width * np.floor((y - offset) / width))[:, None] + [0, width]


def test_the_bootstrap_of_overlapping_intervals():
    random = np.random.default_rng(0)
    data = stats.CensoredData(interval=intervals(random.normal(0, 1, 200), 6, random))
    assert_like_the_information(fs.fit(NORMAL, data))


def test_overlapping_intervals_raise_no_false_alarm():
    random = np.random.default_rng(1)
    middles = intervals(random.uniform(0, 10, 200), 4, random).mean(axis=1)
    assert_allclose(fs.fit(T(stats.uniform(), "a*x"), middles, resolution=4).params.a, 10, atol=0.5)
