"""The picture of two inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

pyplot = pytest.importorskip("matplotlib.pyplot")
NORMALS = {"a": stats.norm(), "b": stats.norm(1, 2)}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_contours_lie_at_quantiles_and_on_g():
    plane, side = fs.FoldedTransform(NORMALS, "a - k*b").plot(k=2, loc=1, kind="folds").child_axes
    lines = plane.collections[-1]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("a", "b")
    assert_allclose(stats.norm(-1, 17**0.5).cdf(lines.levels[[0, 4]]), [0.01, 0.5])
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        assert_allclose(1 + path.vertices @ [1, -2], level, atol=1e-9)
    height, y = side.lines[-1].get_data()
    assert_allclose(height, stats.norm(-1, 17**0.5).pdf(y), rtol=1e-6)


def test_the_shading_is_the_joint_density():
    Y = fs.FoldedTransform(NORMALS, "a + b", correlation={("a", "b"): 0.7})
    mesh = Y.plot(kind="folds").child_axes[0].collections[0]
    corners = mesh.get_coordinates()
    centres, shades = (corners[1:, 1:] + corners[:-1, :-1]) / 2, mesh.get_array()
    density = stats.multivariate_normal([0, 1], [[1, 1.4], [1.4, 4]]).pdf(centres)
    assert_allclose(shades, np.minimum(density, shades.max()), rtol=1e-8)


def test_by_default_the_density_is_drawn():
    ax = fs.FoldedTransform(NORMALS, "a + b").plot()
    assert (ax.child_axes, ax.get_ylabel()) == ([], "density")
