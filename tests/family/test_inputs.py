"""A dict as the base: names, shapes, roots and messages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import expon, gamma, norm

import foldstats as fs

T, N = fs.FoldedTransform, norm()


def test_shapes_follow_the_dict_and_then_the_map():
    inputs = {"b": gamma, "a": norm}
    dist = T(inputs, "k*a + b", base_params={"a": ("loc", "scale"), "b": "scale"})
    assert dist.shapes == "b_a, b_scale, a_loc, a_scale, k"
    assert_allclose(dist.cdf(2, 1, 3, 0.5, 1, 2), stats.exponnorm(1.5, 1, 2).cdf(2), rtol=1e-9)
    assert np.isnan(dist.cdf(2, 1, -3, 0.5, 1, 2))
    assert_allclose(dist.mean([1, 2], 3, 0.5, 1, 2), [4, 7])


def test_names_win_over_constants_and_numbers_are_inputs():
    dist = T({"E": norm(3, 1), "pi": 2.0, "x": N}, "E*pi + x")
    assert_allclose(dist.stats(), [6, 5])


def test_a_domain_for_each_input():
    dist = T({"a": N, "b": N}, "a + b", domain={"a": (0, None)})
    assert_allclose(dist.cdf(0.7), stats.skewnorm(1, 0, 2**0.5).cdf(0.7), rtol=1e-9)


def test_a_shared_root_is_one_draw_and_a_scipy_object_is_not():
    x = T(N)
    assert T({"a": x, "b": 2 * x}, "b - 2*a").pmf(0) == 1
    assert_allclose(T({"a": N, "b": N}, "a - b").var(), 2)
    total = x + expon()
    assert_allclose(T({"t": total, "x": x}, "t - x").sf(3), np.exp(-3), rtol=1e-12)
    assert_allclose((total.truncate(None, 100) - x).var(), 3, rtol=1e-9)


def test_a_frozen_model_keeps_its_roots():
    x, z = T(N), T(norm, base_params="loc")
    frozen = (x.transform("k*x") + z)(base_loc=1, k=3)
    assert_allclose((frozen - 3 * x).stats(), [1, 1])
    assert (frozen - 3 * x - z(1)).pmf(0) == 1


def test_two_roots_with_one_shape_point_to_the_dict():
    with pytest.raises(fs.FoldError, match=r"both have the shape base_a.*dict"):
        T(gamma) + T(gamma)
    assert (T(N, "k*x") + T(N, "k*x^2")).shapes == "k"


def test_scipy_operands_on_either_side_and_ufuncs():
    assert_allclose((stats.uniform() + T(N) * expon()).stats(), [0.5, 2 + 1 / 12], rtol=1e-10)
    assert_allclose(np.hypot(T(N), N).sf(9), stats.rayleigh.sf(9), rtol=1e-9)
    with pytest.raises(TypeError, match=r"np.where cannot"):
        np.where(T(N), 1, 0)


def test_methods_of_one_input():
    dist = T({"a": N, "b": expon()}, "a*b")
    for call in (dist.folding, lambda: dist.preimages(1)):
        with pytest.raises(fs.FoldError, match=r"needs a function of one input.*a, b"):
            call()
    assert_allclose(T({"a": N}, "a^2").preimages(4)[0], [-2, 2])


def test_an_undefined_operation_is_an_error_at_once():
    with pytest.raises(fs.FoldError, match=r"no real value|not defined|undefined"):
        np.sqrt(T(N) + expon())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: T({}, "1"), fs.FoldError, "empty"),
        (lambda: T({"a": N, "b": N}), TypeError, "g must be a formula"),
        (lambda: T({"a": N, "b": [1, 2]}, "a + b"), TypeError, "In the input b"),
        (lambda: T({"speed": N, "b": N}, "sped + b"), fs.FoldError, "sped"),
        (lambda: T({"a": N, "b": N}, lambda u, v: u + v), fs.FoldError, "a"),
        (lambda: T({"a": N}, "a", domain=(0, 1)), TypeError, "dict by input"),
        (lambda: T({"a": N}, "a", base_params={"c": "loc"}), fs.FoldError, "names 'c'"),
        (lambda: T({("a", "b"): N}, "a + b"), TypeError, "multivariate_normal"),
        (lambda: T({"a": stats.multivariate_normal([0, 0])}, "a"), fs.FoldError, "in a tuple"),
        (lambda: T({("a",): stats.multivariate_normal([0, 0])}, "a"), fs.FoldError, "2 components"),
        (lambda: T(N, correlation={}), fs.FoldError, "needs several inputs"),
        (lambda: T(N, rtol=0), fs.FoldError, "between 0 and 1"),
        (lambda: T({f"x{k}": 1 for k in range(2001)}, "x0"), fs.FoldError, "may have 2,000"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
