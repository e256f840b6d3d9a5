"""Joint densities against closed forms."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

NORMAL, PI = stats.norm(), np.pi
NORMALS = {"a": NORMAL, "b": NORMAL}
POLAR = ["r*cos(t)", "r*sin(t)"]
# On the axes, a rounding error off them, beside the origin, and far out.
PLANE = np.array(
    [[1, 0], [0, 1], [-1, 0], [1, 1], [1, -1e-16], [1, 1e-16], [1e-9, 0], [20, 20], [0, -30]]
)
phi = NORMAL.pdf


def check(actual, expected, rtol=1e-9):
    assert_allclose(actual, expected, rtol=rtol)


@pytest.mark.parametrize(
    "angle",
    [
        stats.uniform(0, 2 * PI),
        stats.uniform(-PI, 2 * PI),
        stats.uniform(0, 6 * PI),
        stats.uniform(0, 2000 * PI),
        stats.norm(0, 15),
        stats.norm(0, 1000),
    ],
)
def test_polar_coordinates_of_a_normal(angle):
    Y = fs.JointTransform({"r": stats.rayleigh(), "t": angle}, POLAR)
    check(Y.pdf(PLANE), phi(PLANE).prod(axis=1))


def test_a_heavy_tailed_angle():
    Y = fs.JointTransform({"r": stats.rayleigh(), "t": stats.cauchy()}, POLAR)
    wrapped = np.sinh(1) / (np.cosh(1) - np.cos(np.arctan2(*PLANE.T[::-1])))
    check(Y.pdf(PLANE), phi(PLANE).prod(axis=1) * wrapped)


def test_a_curve_that_maps_to_one_point():
    gs = ["sqrt(-2*log(u))*cos(2*pi*v)", "sqrt(-2*log(u))*sin(2*pi*v)"]
    box_muller = fs.JointTransform({"u": stats.uniform(), "v": stats.uniform()}, gs)
    y = np.array([[0, 0], [1e-4, 1e-4], [1, 0], [-1, 0], [20, 20]])
    check(box_muller.pdf(y), phi(y).prod(axis=1))


def test_beside_a_branch_point():
    Y = fs.JointTransform(NORMALS, ["a^2 - b^2", "2*a*b"])
    check(Y.pdf([[0, 0], [1e-40, 0], [1e-200, 0]]), np.array([np.inf, 1e40, 1e200]) / (4 * PI))


def test_the_seams_of_atan2():
    Y = fs.JointTransform(NORMALS, ["hypot(a, b)", "atan2(b, a)"])
    y = np.array([[1, 0], [1, PI / 4], [2, PI / 2], [1, PI], [1, -PI], [1e-50, 1], [0, 1], [30, 2]])
    check(Y.pdf(y), stats.rayleigh.pdf(y[:, 0]) / (2 * PI))
    assert Y.pdf([1, 3.2]) == 0


@pytest.mark.slow
def test_beside_a_fold():
    Y = fs.JointTransform(NORMALS, ["a + b", "a*b"])
    gaps = np.array([1e-3, 1e-6, 1e-9, 1e-13])
    root = np.sqrt(1 - (1 - gaps))
    check(Y.pdf([[2, 1 - gap] for gap in gaps]), phi(1 + root) * phi(1 - root) / root)
    assert not Y.pdf([[2, 1 + gap] for gap in gaps]).any()
    assert Y.pdf([2, 1]) == np.inf


@pytest.mark.parametrize("y", [(0.1, 1), (1e-19, 1e-12), (1e-17, 1e-12), (2 - 1e-11, 3), (9, -30)])
def test_beside_a_cusp(y):
    with mpmath.workdps(80):
        roots = mpmath.polyroots([1, 0, -y[1], -y[0]], maxsteps=2000, extraprec=400)
        real = [a.real for a in roots if abs(a.imag) < 1e-60]
        right = sum(mpmath.npdf(a) * mpmath.npdf(y[1]) / abs(3 * a**2 - y[1]) for a in real)
    check(fs.JointTransform(NORMALS, ["a^3 - a*b", "b"]).pdf(y), float(right))


def test_kinks_and_edges_take_the_greatest_limit():
    ordered = fs.JointTransform(NORMALS, ["min(a, b)", "max(a, b)"])
    check(ordered.pdf([[1, 1], [0, 1], [1, 0]]), [2 * phi(1) ** 2, 2 * phi(0) * phi(1), 0])
    check(fs.JointTransform(NORMALS, ["abs(a)", "abs(b)"]).pdf([0, 0]), 4 * phi(0) ** 2)
    square = fs.JointTransform({"a": stats.uniform(), "b": stats.uniform()}, ["a + b", "a - b"])
    check(square.pdf([[0, 0], [1, 1], [0.5, 0.5], [1, 0], [1, 1.000001]]), [0.5] * 4 + [0])


def test_jumps():
    Y = fs.JointTransform(NORMALS, ["a + floor(b)", "b^2"])
    check(Y.pdf([0.3, 2.25]), (phi(0.3 - 1) + phi(0.3 + 2)) * phi(1.5) / 3)


def test_poles():
    y = np.array([[1e10, 1e-10], [0, 1], [-3, 2], [1e100, -1e-100]])
    right = phi(y.prod(axis=1)) * phi(y[:, 1]) * np.abs(y[:, 1])
    check(fs.JointTransform(NORMALS, ["a/b", "b"]).pdf(y), right)
    shifted = fs.JointTransform(NORMALS, ["1/(a - 1)", "b"])
    check(shifted.pdf([1e12, 0]), phi(1 + 1e-12) * phi(0) / 1e24)
    with pytest.warns(fs.FoldWarning, match="for floats"):
        shifted.pdf([1e17, 0])


def test_a_point_lens():
    Y = fs.JointTransform(NORMALS, ["a - a/(a^2 + b^2)", "b - b/(a^2 + b^2)"])
    images = 0.25 + np.array([1, -1]) * np.sqrt(1.0625)
    check(Y.pdf([0.3, 0.4]), np.sum(phi(images) * phi(0) / np.abs(1 - images**-4.0)))


def test_a_removable_singularity():
    arc = ["L*sin(k)/k", "L*(1 - cos(k))/k"]
    Y = fs.JointTransform({"k": stats.norm(0, 0.3), "L": stats.gamma(9)}, arc)
    check(Y.pdf([8, 1e-6]), stats.norm(0, 0.3).pdf(0) * stats.gamma(9).pdf(8) / 4)


def test_singular_ends_of_the_inputs():
    Y = fs.JointTransform({"a": stats.gamma(0.3), "b": stats.gamma(0.5)}, ["a/(a + b)", "a + b"])
    y = np.array([[0.5, 1], [1e-40, 1], [1 - 1e-12, 1e-30], [1, 1], [0.5, 0], [0.3, 500]])
    check(Y.pdf(y), stats.beta(0.3, 0.5).pdf(y[:, 0]) * stats.gamma(0.8).pdf(y[:, 1]))
    mirrored = fs.JointTransform({"a": stats.beta(2, 3), "b": NORMAL}, ["1 - a", "b"])
    check(mirrored.pdf([[1e-10, 0], [1e-18, 0]]), stats.beta(3, 2).pdf([1e-10, 1e-18]) * phi(0))


def test_dependent_inputs_far_into_their_tails():
    shape, linear = np.array([[1, 0.9], [0.9, 2]]), np.array([[1, 2], [3, -1]])
    y, image = [[1, 2], [40, -30], [1e4, 3]], (linear @ [1, 2], linear @ shape @ linear.T)
    normal = {("a", "b"): stats.multivariate_normal([1, 2], shape)}
    Y = fs.JointTransform(normal, ["a + 2*b", "3*a - b"])
    check(Y.logpdf(y), stats.multivariate_normal(*image).logpdf(y))
    check(Y.cov(), image[1])
    heavy = stats.multivariate_t([1, 2], shape, 3)
    Y = fs.JointTransform(heavy, lambda a, b: (a + 2 * b, 3 * a - b))
    check(Y.pdf(y), stats.multivariate_t(*image, 3).pdf(y), 1e-6)


def test_a_copula():
    base = {"a": stats.lognorm(1), "b": stats.lognorm(1)}
    Y = fs.JointTransform(base, ["log(a)", "log(b)"], correlation={("a", "b"): 0.7})
    y = [[1, 2], [-20, 20]]
    check(Y.logpdf(y), stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]]).logpdf(y))


def test_the_roots_of_a_cubic():
    gs = ["a + b + c", "a*b + b*c + a*c", "a*b*c"]
    Y = fs.JointTransform({**NORMALS, "c": NORMAL}, gs)
    check(Y.pdf([[0, -1, 0], [0, 1, 0]]), [3 * phi([0, 1, 1]).prod(), 0])
    check(Y.preimages([6, 11, 6])[1], [1 / 6] * 6)


@pytest.mark.parametrize(
    ("formulas", "function"),
    [
        (["a^3 - a*b", "b"], lambda a, b: (a**3 - a * b, b)),
        (["a/b", "a + b"], lambda a, b: (a / b, a + b)),
        (["1/(a - b^2)", "a*b"], lambda a, b: (1 / (a - b * b), a * b)),
        (["hypot(a, b)", "atan2(b, a)"], lambda a, b: (np.hypot(a, b), np.arctan2(b, a))),
        (["abs(a) + b", "3*abs(a - b) + a"], lambda a, b: (abs(a) + b, 3 * abs(a - b) + a)),
    ],
)
def test_a_black_box_agrees_with_its_formula(formulas, function):
    formula = fs.JointTransform(NORMALS, formulas)
    y = formula.rvs(150, random_state=0)
    check(fs.JointTransform(NORMALS, function).pdf(y), formula.pdf(y), 1e-6)


def test_a_special_function():
    Y = fs.JointTransform(NORMALS, ["besselj(0, a) + b", "a"])
    check(Y.pdf([1, 2]), phi(2) * phi(1 - float(mpmath.besselj(0, 2))))
    assert not Y.report().proved


def test_a_pendulum_keeps_its_density_along_each_path():
    base = {"a": stats.norm(1, 0.2), "v": stats.norm(0, 0.2)}
    ode = fs.ODEMap(lambda t, y: [y[1], -np.sin(y[0])], lambda a, v: [a, v], 3.0, output=[0, 1])
    Y = fs.JointTransform(base, ode)
    for y in Y.rvs(3, random_state=0):
        (x,), _ = Y.preimages(y)
        check(y[1] ** 2 / 2 - np.cos(y[0]), x[1] ** 2 / 2 - np.cos(x[0]), 1e-6)
        check(Y.pdf(y), base["a"].pdf(x[0]) * base["v"].pdf(x[1]), 1e-6)


def test_the_density_integrates_to_its_marginals():
    Y = fs.JointTransform({"a": stats.norm(1, 1), "b": NORMAL}, ["a + b", "a*b"])
    nodes, weights = np.polynomial.legendre.leggauss(80)
    # The density is singular at the fold, 4p = s², and smooth in the root u of the distance.
    u, weights = 3.5 * (nodes + 1), 3.5 * weights
    for s in (-1, 2):
        along = Y.pdf(np.stack([s + 0 * u, s**2 / 4 - u**2], axis=-1))
        check(weights @ (2 * u * along), Y.marginal(0).pdf(s))
    for p in (0.5, 3):
        s = 2 * np.sqrt(p) + u**2 / 4
        along = sum(Y.pdf(np.stack([side * s, p + 0 * u], axis=-1)) for side in (1, -1))
        check(weights @ (u / 2 * along), Y.marginal(1).pdf(p), 1e-8)
