"""The ordered map, and expensive maps on every kind of worker."""

import math
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats
from foldstats import CallableMap, FoldedTransform, FoldError, ODEMap
from foldstats._parallel import Parallel

# Newer Pythons warn of forking once any test has started a thread.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

Y = np.array([0.3, 1.0, 4.0])
SETTINGS = {}


def assert_squares(g):
    assert_allclose(FoldedTransform(stats.norm(), g).pdf(Y), stats.chi2(1).pdf(Y), rtol=1e-8)


def square(x):
    return math.pow(x, 2)


def amplified(x):
    return SETTINGS["gain"] * x


@pytest.fixture(params=["serial", "number", "all", "map", "threads", "processes"])
def workers(request):
    pools = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}
    if request.param in pools:
        with pools[request.param](2) as pool:
            yield pool
    else:
        yield {"serial": 1, "number": 2, "all": -1, "map": map}[request.param]


def test_results_keep_their_order(workers):
    with Parallel(workers).session("items") as session:
        assert session.map(math.factorial, range(20)) == [math.factorial(n) for n in range(20)]
        assert session.map(math.factorial, []) == []


def test_callable_on_every_kind_of_worker(workers):
    assert_squares(CallableMap(np.square, workers=workers))


def test_finished_items_are_kept_when_another_fails():
    kept, finished = {}, []

    class Eager(ThreadPoolExecutor):
        def submit(self, *args):
            finished.append(super().submit(*args))
            wait(finished)
            return finished[-1]

    with (
        Eager(2) as pool,
        Parallel(pool).session("items") as session,
        pytest.raises(ZeroDivisionError),
    ):
        session.map(lambda n: 6 // n, [1, 0, 2, 3], keep=kept.__setitem__)
    assert kept == {0: 6, 2: 3, 3: 2}


def test_samples_survive_an_error_in_a_worker():
    computed = []

    def f(x):
        if float(x) > 0.9:
            raise RuntimeError("diverged")
        computed.append(x)
        return x

    g = CallableMap(f, workers=lambda function, items: [function(item) for item in items])
    with pytest.raises(FoldError, match=r"x = 0\.9.*diverged"):
        FoldedTransform(stats.uniform(), g).cdf(0.5)
    assert len(computed) > 100
    assert_array_equal(g.samples()[0], np.sort(computed))


def test_work_leaves_the_calling_thread():
    threads = set()
    with ThreadPoolExecutor(2) as pool:
        g = CallableMap(lambda x: threads.add(threading.get_ident()) or square(x), workers=pool)
        assert_squares(g)
    assert threads
    assert threading.get_ident() not in threads
    assert g._costly


def test_a_pickle_leaves_the_executor_behind():
    with ThreadPoolExecutor(2) as pool:
        g = CallableMap(square, workers=pool)
        g([1.0, 2.0])
    copy = pickle.loads(pickle.dumps(g))
    assert_array_equal(copy.samples(), [[1, 2], [1, 4]])
    assert copy(3.0) == 9


class Stubborn(Exception):
    """It pickles, but cannot be unpickled."""

    def __init__(self, code, text):
        super().__init__(f"{text} ({code})")


def stubborn(x):
    if np.max(x) > 0.5:
        raise Stubborn(7, "no convergence")
    return x


def stubborn_rate(t, y, x):
    return [-stubborn(x) * y[0]]


def assert_errors_arrive(workers):
    for g in (
        CallableMap(stubborn, workers=workers),
        ODEMap(stubborn_rate, [1.0], 1.0, workers=workers),
    ):
        with pytest.raises(FoldError, match=r"Stubborn: no convergence \(7\)"):
            FoldedTransform(stats.uniform(), g)


def test_an_exception_that_cannot_be_unpickled_is_reported():
    assert_errors_arrive(2)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard": False,
                "dashboard_address": "127.0.0.1:0",
                "allowed_failures": 0,
            },
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["executor", "map"])
def dask(request, client):
    return client.get_executor() if request.param == "executor" else client.map


@pytest.mark.slow
def test_dask_cluster(dask):
    here = os.getpid()

    def elsewhere(x):
        assert os.getpid() != here
        return x * x

    assert_squares(CallableMap(elsewhere, workers=dask))
    decay = ODEMap(lambda t, y, x: [-x * y[0]], [1.0], 1.0, workers=dask)
    assert_allclose(FoldedTransform(stats.uniform(), decay).pdf(0.5), 2, rtol=1e-8)
    assert_errors_arrive(dask)


@pytest.mark.slow
def test_the_death_of_a_dask_worker_is_reported_and_loses_no_value(dask):
    def fatal(x):
        if x == 5:
            os._exit(1)
        return x * x

    g = CallableMap(fatal, workers=dask)
    g(np.arange(4.0))
    with pytest.raises(FoldError, match="Dask worker died"):
        g(np.arange(8.0))
    x, y = g.samples()
    assert {0, 1, 2, 3} <= {*x} and 5 not in x
    assert_array_equal(y, x * x)
    assert_array_equal(g(np.array([6.0, 7.0])), [36, 49])


def test_an_executor_that_remembers_results_gives_no_stale_ones(monkeypatch):
    known = {}

    class Remembering(ThreadPoolExecutor):
        """As Dask by default, it takes tasks that pickle alike for one."""

        def submit(self, *task):
            if (key := pickle.dumps(task)) not in known:
                known[key] = super().submit(*task)
            return known[key]

    with Remembering(2) as pool:
        for gain in (2, 3):
            monkeypatch.setitem(SETTINGS, "gain", gain)
            assert_array_equal(CallableMap(amplified, workers=pool)([1.0, 2.0]), [gain, 2 * gain])


@pytest.mark.slow
def test_lsoda_in_threads():
    x = np.linspace(0.5, 2, 32)
    with ThreadPoolExecutor(4) as pool:
        g = ODEMap(lambda t, y, x: [y[1], -x * x * y[0]], [1, 0], 9, method="LSODA", workers=pool)
        assert_allclose(g(x), np.cos(9 * x), atol=1e-9)


SCRIPT = """
import math, multiprocessing
import foldstats as fs
from scipy import stats

def square(x):
    return math.pow(x, 2)

multiprocessing.set_start_method({method!r}, force=True)
if {guard}:
    print(fs.FoldedTransform(stats.uniform(), fs.CallableMap(square, workers=2)).cdf(0.25))
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", sorted(set(multiprocessing.get_all_start_methods()) - {"fork"}))
@pytest.mark.parametrize("guarded", [True, False])
def test_fresh_processes_need_a_guard(tmp_path, method, guarded):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT.format(method=method, guard=not guarded or "__name__ == '__main__'"))
    env = os.environ | {"PYTHONPATH": str(Path(foldstats.__file__).parents[1])}
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, env=env)
    if guarded:
        assert_allclose(float(run.stdout), 0.5, rtol=1e-9)
    else:
        assert "FoldError: A worker process died" in run.stderr
        assert 'if __name__ == "__main__":' in run.stderr


def test_processes_need_a_function_that_pickles():
    with pytest.raises(FoldError, match="top level of a module"):
        CallableMap(lambda x: x, workers=2)([1.0, 2.0])


@pytest.mark.parametrize(
    ("bad", "error"), [(0, FoldError), (-2, FoldError), (1.5, TypeError), ("4", TypeError)]
)
def test_bad_workers(bad, error):
    with pytest.raises(error, match="workers must be"):
        CallableMap(np.sin, workers=bad)


def test_progress_counts_the_values(capsys):
    g = CallableMap(square, progress=True)
    g(np.arange(37.0))
    assert "37/37" in capsys.readouterr().err


def test_progress_without_tqdm_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r"foldstats\[progress\]"):
        CallableMap(np.sin, progress=True)
