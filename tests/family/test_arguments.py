"""What the methods accept as arguments, and what they say of the rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

FAMILY = fs.FoldedTransform(stats.norm(), "a*x^2")
CALLS = {
    "pdf": (4.0,),
    "logsf": (4.0,),
    "ppf": (0.3,),
    "interval": (0.5,),
    "moment": (2,),
    "mean": (),
    "std": (),
    "stats": (),
    "support": (),
    "entropy": (),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_series_is_an_array(name):
    a, loc, scale = (pd.Series([1.0, k], index=[k, 7]) for k in (2, 3, 4))
    truth = getattr(stats.chi2(1, loc.values, a.values * scale.values), name)(*CALLS[name])
    assert_allclose(getattr(FAMILY, name)(*CALLS[name], a, loc, scale), truth, rtol=1e-9)
    assert_allclose(getattr(FAMILY(a, loc, scale), name)(*CALLS[name]), truth, rtol=1e-9)


def test_draws_take_a_series_and_a_size_by_position():
    series = FAMILY.rvs(pd.Series([1, 2]), pd.Series([3, 4]), 1, (5, 2), random_state=0)
    assert_array_equal(series, FAMILY.rvs([1, 2], loc=[3, 4], size=(5, 2), random_state=0))


@pytest.mark.parametrize("name", [*CALLS, "rvs"])
def test_bad_arguments_are_named(name):
    method, first = getattr(FAMILY, name), CALLS.get(name, ())
    with pytest.raises(TypeError, match=r"The call missing .* 'a'.*takes the shapes a"):
        method(*first)
    with pytest.raises(TypeError, match="a is complex"):
        method(*first, a=np.array([1 + 1j]))
    with pytest.raises(TypeError, match="loc must be real numbers, not 'left'"):
        method(*first, a=1, loc="left")


def test_a_complex_point_is_refused():
    with pytest.raises(TypeError, match="first argument is complex"):
        FAMILY.cdf(1j, 1)
