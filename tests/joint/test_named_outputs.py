"""Any number of outputs of any number of inputs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

N = stats.norm()
NORMALS = dict.fromkeys("abc", N)


def three(a, b, c):
    return {"u": a + b * c, "v": np.exp(a / 4) + c, "w": a - b}


SLOPE = np.exp(1 / 32) / 4
THREE_COV = [[2, SLOPE, 1], [SLOPE, 1 + np.exp(1 / 8) - np.exp(1 / 16), SLOPE], [1, SLOPE, 2]]


def test_resistance_and_reactance_of_the_gum():
    """JCGM 100:2008, H.2. Table H.3 gives three digits, and Gauss's rule gives the rest."""
    readings = np.array(
        [
            [5.007, 4.994, 5.005, 4.990, 4.999],
            [19.663e-3, 19.639e-3, 19.640e-3, 19.685e-3, 19.678e-3],
            [1.0456, 1.0438, 1.0468, 1.0428, 1.0433],
        ]
    )
    mean, cov = readings.mean(axis=1), np.cov(readings) / 5
    inputs = dict(zip(("V", "I", "phi"), map(stats.norm, mean, np.diag(cov) ** 0.5), strict=True))
    outputs = {"Z": "V/I", "R": "Z*cos(phi)", "X": "Z*sin(phi)"}
    J = fs.JointTransform(inputs, outputs, correlation=np.corrcoef(readings))
    assert_allclose(J.mean(), [254.260, 127.732, 219.847], atol=1e-3)
    assert_allclose(np.sqrt(np.diag(found := J.cov())), [0.236, 0.071, 0.295], atol=1e-3)
    z, w = np.polynomial.hermite_e.hermegauss(6)
    grid, weights = np.reshape(np.meshgrid(z, z, z), (3, -1)), np.einsum("i,j,k", w, w, w).ravel()
    V, current, phi = mean[:, None] + np.linalg.cholesky(cov) @ grid
    truth = np.cov(V / current * [phi**0, np.cos(phi), np.sin(phi)], aweights=weights, ddof=0)
    assert_allclose(found, truth, rtol=1e-3)
    assert_allclose((J["R"] + J["X"]).var(), truth[1:, 1:].sum(), rtol=1e-3)


def test_more_outputs_than_inputs():
    J = fs.JointTransform({"a": N}, {"s": "a^2", "c": "cos(a)"})
    assert_allclose(J.cov()[0], [2, -np.exp(-0.5)], rtol=1e-9)
    s, c = J.rvs(100, random_state=0).T
    assert_allclose(c, np.cos(np.sqrt(s)), atol=1e-14)


def test_a_count_among_the_inputs():
    J = fs.JointTransform({"k": stats.poisson(3), "a": N}, {"s": "k*a", "t": "k + a"})
    assert_allclose(J.cov(), [[12, 3], [3, 4]], rtol=1e-8)


@pytest.mark.parametrize(
    ("g", "mean"),
    [("u > 0 and v > 0", 1 / 3), ("u*c", 1), (lambda v, a: v * v + a, 2), (lambda p, q: p * q, 1)],
)
def test_transform(g, mean):
    J = fs.JointTransform(NORMALS, {"u": "a + c", "v": "b + c"})
    assert_allclose(J.transform(g).mean(), mean, rtol=1e-3)


def test_a_callable_that_returns_a_dict_survives_pickling():
    J = pickle.loads(pickle.dumps(fs.JointTransform(NORMALS, three)))
    assert_allclose(J.cov(), THREE_COV, atol=2e-3)


def test_the_runs_of_a_callable_serve_every_output():
    runs = []

    def counted(a, b, c):
        runs.append(np.size(a))
        return three(a, b, c)

    J = fs.JointTransform(NORMALS, counted, max_evaluations=300, rtol=0.02)
    assert_allclose(J.cov(), THREE_COV, atol=0.02)
    assert_allclose(np.cov(J.rvs(20_000, random_state=0).T), THREE_COV, atol=0.1)
    assert sum(runs) <= 300


def test_the_states_of_an_ode():
    ode = fs.ODEMap(lambda t, y, k: [-k * y[0], k * y[0]], [1.0, 0.0], 1.0, output=[0, 1])
    J = fs.JointTransform({"k": stats.uniform()}, ode)
    variance = (1 - np.exp(-2)) / 2 - (1 - np.exp(-1)) ** 2
    assert_allclose(J.cov(), variance * np.array([[1, -1], [-1, 1]]), rtol=1e-5)


def test_the_density_of_callables_by_name():
    outputs = {"u": lambda a, b: a + b, "v": lambda u, b: u - 3 * b}
    truth = stats.multivariate_normal([0, 0], [[2, -1], [-1, 5]])
    J = fs.JointTransform({"a": N, "b": N}, outputs)
    assert_allclose(J.pdf([0.3, 1]), truth.pdf([0.3, 1]), rtol=1e-6)


def test_a_costly_callable_where_inputs_and_outputs_are_zero():
    J = fs.JointTransform({"a": N, "b": N}, lambda a, b: (float(a + b), float(a - b)))
    y = [[0, 0], [1e-12, 0], [1e-6, 0], [0.3, 0.3], [0.3, -0.3]]
    assert_allclose(J.pdf(y), stats.multivariate_normal([0, 0], 2).pdf(y), rtol=1e-6)


def test_two_models_of_one_dict_warn():
    first, second = fs.FoldedTransform(NORMALS, "a + b"), fs.FoldedTransform(NORMALS, "a - b")
    with pytest.warns(fs.FoldWarning, match="JointTransform"):
        assert_allclose((first * second).var(), 4)
    assert_allclose((first + fs.FoldedTransform(dict(NORMALS), "a")).var(), 3)
    assert_allclose((first + fs.FoldedTransform(NORMALS, "c")).var(), 3)
    assert_allclose((first + first).var(), 8)


@pytest.mark.parametrize(
    ("gs", "message"),
    [({}, "no outputs"), ({"a": "a + b"}, "both named"), ({"u 1": "a"}, "cannot be named")],
)
def test_refusals(gs, message):
    with pytest.raises(fs.FoldError, match=message):
        fs.JointTransform(NORMALS, gs)
