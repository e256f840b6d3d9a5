"""Formulas, Python functions and differential equations of several inputs."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal

import foldstats as fs
from foldstats import FoldError, FoldWarning
from foldstats._maps.several.coerce import function_of
from foldstats._parallel import sharing_workers

A, B, K, Y, V = sympy.symbols("a b k y v")
X = np.random.default_rng(0).uniform(0.5, 2, (2, 40))


def scalar(a, b):
    return a * math.exp(-b)


def spring(t, y, b):
    return [y[1], -(b**2) * y[0]]


def at_rest(a):
    return [a, 0]


@pytest.mark.parametrize(
    ("g", "costly"),
    [
        ("a*exp(-b)", False),
        (A * sympy.exp(-B), False),
        (sympy.Lambda((B, A), A * sympy.exp(-B)), False),
        (fs.SymbolicMap("a*exp(-b)", var="b"), False),
        (lambda b, a: a * np.exp(-b), False),
        (lambda *, a, b: a * np.exp(-b), False),
        (lambda a, rate=1, b=0: a * np.exp(-rate * b), False),
        (lambda **inputs: inputs["a"] * np.exp(-inputs["b"]), False),
        (lambda *inputs: inputs[0] * np.exp(-inputs[1]), False),
        (fs.CallableMap(lambda *, a, b: a * np.exp(-b)), False),
        (scalar, True),
        (lambda a, b: np.prod([a, np.exp(-b)]), True),
        (lambda a, b: a * np.exp(-np.max([b, 0 * b])), True),  # it mixes the points of an array
        (fs.ODEMap(lambda t, y, b: -b * y, lambda a: a, 1), True),
        (fs.ODEMap(lambda t, y, a, b: -float(b) * y[0], lambda b, a: [a], 1), True),
        (fs.ODEMap({Y: -B * Y}, [A], 1), True),
    ],
)
def test_every_form_gives_the_same_values(g, costly):
    f = function_of(g, ["a", "b"])
    f.prepare(X[:, :8])
    assert (f.parameters, f.costly) == ((), costly)
    assert_allclose(f(X), X[0] * np.exp(-X[1]), rtol=1e-11)
    assert_allclose(f(X[:, :1]), scalar(*X[:, 0]), rtol=1e-11)
    assert f.values(X[:, :0]).shape == (1, 0)


@pytest.mark.parametrize(
    "g",
    [
        ["a*cos(b)", "-a*b*sin(b)"],
        sympy.Matrix([A * sympy.cos(B), -A * B * sympy.sin(B)]),
        ["a*cos(b)", lambda a, b: -a * b * np.sin(b)],
        lambda a, b: (a * np.cos(b), -a * b * np.sin(b)),
        lambda a, b: [a * math.cos(b), -a * b * math.sin(b)],
        lambda a, b: np.stack([a * np.cos(b), -a * b * np.sin(b)], axis=-1),
        fs.ODEMap(spring, at_rest, 1, output=[0, lambda y: y[1]]),
        fs.ODEMap(spring, at_rest, 1, output=lambda y: y),
        fs.ODEMap({Y: V, V: -(B**2) * Y}, [A, 0], 1, output=[Y, 1]),
    ],
)
def test_several_outputs(g):
    f = function_of(g, "ab", outputs=2)
    for a, b in (X[:, :2], X, X[:, :2] + 1, X[:, :1] + 2):  # as many points as outputs, too
        assert_allclose(f.values(np.array([a, b])), [a * np.cos(b), -a * b * np.sin(b)], atol=1e-11)


@pytest.mark.parametrize("name", ["E", "pi", "gamma", "e", "sin", "lambda", "inf", "µ", "π"])
def test_an_input_wins_over_constants_and_functions(name):
    f = function_of(f"{name}^b + gamma(3)", [name, "b"])
    assert_allclose(f(X), X[0] ** X[1] + 2, rtol=1e-14)


@pytest.mark.parametrize(
    "g",
    [
        lambda u, w, k: u * np.exp(-k * w),
        sympy.Lambda((B, A), B * sympy.exp(-K * A)),
        fs.ODEMap(lambda t, y, u, w, *, k: -k * w * y, lambda u, w: u, 1),
    ],
)
def test_inputs_by_position_and_a_parameter(g):
    f = function_of(g, "ab", by_position=True)
    assert f.parameters == ("k",)
    for k in (2, 3, 2):
        assert_allclose(f.bind({"k": k, "other": 1})(X), X[0] * np.exp(-k * X[1]), rtol=1e-10)


def test_functions_without_names_take_the_inputs_in_order():
    assert function_of(np.arctan2, "ab").formulas
    for g in (np.arctan2, math.atan2):
        assert_allclose(function_of(g, "ab")(X), np.arctan2(*X), rtol=1e-14)


def test_assumptions_bound_a_parameter():
    n = sympy.Symbol("n", integer=True, positive=True)
    for g in (A**n + B, fs.ODEMap({Y: -n * B * Y}, [A], 1)):
        assert function_of(g, "ab").bounds("n") == (1, np.inf, True)


@pytest.mark.parametrize("k", [0, 1e-14])
def test_a_removable_singularity_in_a_parameter(k):
    f = function_of("((a + b)^k - 1)/k + (exp(k*a) - exp(k*b))/(k*(a - b))", "ab")
    assert_allclose(f.bind({"k": k})(X), np.log(X.sum(axis=0)) + 1, rtol=1e-12)


def test_a_pole_in_a_parameter_stays():
    with np.errstate(all="ignore"):
        assert not np.isfinite(function_of("(a - b)/k", "ab").bind({"k": 0})(X)).any()


def test_a_domain_error_means_undefined():
    y = function_of(lambda a, b: math.sqrt(a - b), "ab")(X)
    assert_array_equal(np.isnan(y), X[0] < X[1])


@pytest.mark.parametrize(
    ("g", "names", "options", "message"),
    [
        (lambda x, y: x, "ab", {}, r"do not match the inputs: among \(x, y\) there is no a or b"),
        (lambda a: a, "ab", {}, "there is no b"),
        (lambda v: v[0], "ab", {"by_position": True}, "takes 1 argument.* there are 2"),
        (np.sin, "ab", {}, "sin takes 1 argument"),
        (fs.ODEMap(lambda t, y, x: -y, lambda a: a, 1), "ab", {}, "rhs and y0 .* no b"),
        ("speed*sin(angel)", ["speed", "angle"], {}, "never uses the input 'angle'.*'angel'"),
        ("r*I", ["R", "I"], {}, "Did you mean 'R'"),
        (fs.ODEMap({Y: -K * Y}, [A], 1), "aK", {}, "Did you mean 'K'"),
        (fs.ODEMap({Y: -Y}, [A], 1), "ay", {}, "name of a state"),
        (fs.ODEMap(lambda s, y, t: -t * y, lambda a: a), "at", {}, "t is the time"),
        (fs.ODEMap(spring, at_rest, 1, output=[0, 1]), "ab", {}, "JointTransform"),
        (fs.ODEMap(spring, at_rest, 1), "ab", {"outputs": 2}, "a list as output"),
        (sympy.E * B, "Eb", {}, "sympy's constant E"),
        (fs.SampledMap([0, 1], [0, 1]), "ab", {}, "SampledMap takes one input only"),
        (fs.CallableMap(scalar, breakpoints=[1]), "ab", {}, "for a map of one input"),
        ("a", ["a", "wind speed"], {}, "cannot be named 'wind speed'"),
        ("a", ["a", 1], {}, "cannot be named 1"),
        (["a", "b"], "ab", {}, "JointTransform"),
        ("a", "ab", {"outputs": 2}, "Give a list"),
    ],
)
def test_bad_maps(g, names, options, message):
    with pytest.raises(FoldError, match=message):
        function_of(g, names, **options)


def test_an_input_may_go_unused():
    assert function_of("a*c", "ab").parameters == ("c",)


@pytest.mark.parametrize(
    ("g", "outputs", "message"),
    [
        (lambda a, b: (a, b), 1, "At a = .*, b = .* shape"),
        (lambda a, b: (a, b, a), 2, r"3 value\(s\), not 2"),
        (lambda a, b: a + 1j * b, 1, "complex"),
        (lambda a, b: {}[a], 1, "raised KeyError.*domain="),
        (fs.ODEMap(lambda t, y, b: b * y**2, lambda a: a, 1), 1, "of a = .*, b = .* blows up"),
    ],
)
def test_bad_values(g, outputs, message):
    with pytest.raises(FoldError, match=message):
        function_of(g, "ab", outputs=outputs).values(X)


@pytest.mark.parametrize(
    ("g", "error", "message"),
    [
        (fs.ODEMap({Y: -B * Y}, [A], 1), FoldError, "Which of a, b"),
        (fs.ODEMap(spring, at_rest, 1, output=[0, 1]), FoldError, "2 outputs"),
        (fs.CallableMap(lambda *, a, b: a), TypeError, "first positional"),
    ],
)
def test_a_map_for_several_inputs_refuses_one(g, error, message):
    with pytest.raises(error, match=message):
        g(1.0)


def test_an_attempt_gives_what_can_be_had():
    x = np.array([[0.1, 0.2, 0.3, 3], [1, 1, 1, 1]])
    ode = fs.ODEMap(lambda t, y, b: b * y**2, lambda a: a, 1, rtol=1e-8)
    for g in (ode, lambda a, b: a / (1 - a * b) if a < 1 else {}[a]):
        assert_allclose(function_of(g, "ab").attempt(x)[0], [1 / 9, 1 / 4, 3 / 7, np.nan], 1e-7)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_samples_survive_and_are_not_computed_again(error):
    seen, stop = [], [15]

    def f(a, b):
        a = float(a)
        if len(seen) in stop:
            raise error
        seen.append((a, b))
        return scalar(a, b)

    g = fs.CallableMap(f)
    with pytest.raises((error, FoldError)):
        function_of(g, "ab")(X)
    x, y = g.samples()
    assert x.shape == (15, 2)
    assert_allclose(y, x[:, 0] * np.exp(-x[:, 1]))
    stop.clear()
    function_of(g, "ab")(X)
    assert len(seen) == len(g.samples()[1]) == X.shape[1]


def test_times_share_their_trajectories():
    starts = []
    g = fs.ODEMap(spring, lambda a: starts.append(1) or [a, 0])
    f = function_of(g, "ab")
    assert f.parameters == ("t",)
    f.bind({"t": 1})(X)
    starts.clear()
    for t in (0.5, 3, 2):
        assert_allclose(f.bind({"t": t})(X), X[0] * np.cos(X[1] * t), atol=1e-10)
    assert_allclose(function_of(g.at(2.5), "ab")(X), X[0] * np.cos(X[1] * 2.5), atol=1e-10)
    assert not starts
    x, y = g.at(2).samples()
    assert x.shape == (40, 2)
    assert_allclose(y, x[:, 0] * np.cos(2 * x[:, 1]), atol=1e-10)


def test_a_decay_keeps_its_digits():
    f, x = function_of(fs.ODEMap({Y: -B * Y}, [A], 40), "ab"), X[:, :6]
    f.prepare(x)
    assert_allclose(f(x), x[0] * np.exp(-40 * x[1]), rtol=1e-9)


def test_an_output_that_has_settled_warns():
    with pytest.warns(FoldWarning, match="hardly depends on the inputs"):
        function_of(fs.ODEMap({Y: 1 - Y}, [A + B], 22), "ab").prepare(X)


@pytest.mark.parametrize(
    "g", [A * B * K, scalar, fs.ODEMap(spring, at_rest), fs.ODEMap({Y: -K * B * Y}, [A], 1)]
)
def test_pickling(g):
    f, values = function_of(g, "ab"), {"k": 2, "t": 1}
    y = (bound := f.bind(values))(X)
    for copy in (pickle.loads(pickle.dumps(f)).bind(values), pickle.loads(pickle.dumps(bound))):
        assert_allclose(copy(X), y, atol=1e-12)


def test_workers_have_a_smaller_budget():
    with ThreadPoolExecutor(2) as pool:
        f = function_of(fs.CallableMap(scalar, workers=pool), "ab")
        assert_allclose(f(X), X[0] * np.exp(-X[1]))
    (alone := function_of(scalar, "ab")).prepare(X)
    assert f.costly
    assert f.max_evaluations < alone.max_evaluations < function_of("a", "ab").max_evaluations


def test_one_bar_serves_many_calls(capsys):
    pytest.importorskip("tqdm")
    f = function_of(fs.CallableMap(scalar, progress=True), "ab")
    with sharing_workers():
        f(X), f(X + 1)
    assert "80/80" in capsys.readouterr().err


@pytest.mark.slow
def test_spawned_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        f = function_of(fs.CallableMap(math.hypot, workers=pool), "ab")
        assert_allclose(f(X), np.hypot(*X))
        f = function_of(fs.ODEMap({Y: -B * Y}, [A], 1, workers=pool), "ab")
        assert_allclose(f(X), X[0] * np.exp(-X[1]), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        pool = client.get_executor(pure=False)
        decay = fs.ODEMap(lambda t, y, b: -b * y, lambda a: a, 1, workers=pool)
        for g in (fs.CallableMap(lambda a, b: a * math.exp(-b), workers=pool), decay):
            assert_allclose(function_of(g, "ab")(X), X[0] * np.exp(-X[1]), rtol=1e-11)
