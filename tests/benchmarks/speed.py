"""The speed table: ratios within one run, and the errors reached.

    OMP_NUM_THREADS=1 python tests/benchmarks/speed.py [section ...]

It needs the `bench` extra. Run it on an idle machine.
"""

import compileall
import os
import platform
import subprocess
import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import openturns as ot
import scipy
from scipy import optimize, stats

import foldstats as fs
from foldstats._maps.formula.curve import compiled

MILLION = 10**6
RANDOM = np.random.default_rng(0)


def logistic(x):
    return 3.9 * x * (1 - x)


def logistic_text(steps):
    return "x" if not steps else "(3.9*{0}*(1 - {0}))".format(logistic_text(steps - 1))


class Workload:
    """A base and a map, as foldstats, OpenTURNS and NumPy each take them."""

    def __init__(self, name, base, native, text, function, formula=None):
        self.name, self.base, self.native = name, base, native
        self.text, self.function, self.formula = text, function, formula or (lambda: text)
        self.y = function(base.rvs(MILLION, random_state=RANDOM))
        self.q = RANDOM.random(MILLION)

    def ours(self, black_box=False):
        compiled.cache_clear()
        return fs.FoldedTransform(self.base, self.function if black_box else self.formula())

    def theirs(self):
        return ot.CompositeDistribution(ot.SymbolicFunction(["x"], [self.text]), self.native)

    def points(self, method):
        return self.q if method == "ppf" else self.y

    def truth(self, y):
        """The pdf and the cdf by scipy's root finder, with a slope by a complex step."""
        grid = np.linspace(*self.base.ppf([1e-16, 1 - 1e-16]), 400_001)
        cells = np.flatnonzero(np.diff(self.function(grid) > y))
        miss = lambda x: self.function(x) - y  # noqa: E731
        x = np.array([optimize.brentq(miss, grid[i], grid[i + 1], xtol=1e-16) for i in cells])
        edges = np.concatenate([grid[:1], x, grid[-1:]])
        below = self.function(edges[:-1] / 2 + edges[1:] / 2) <= y
        slope = self.function(x + 1e-30j).imag / 1e-30
        return np.sum(self.base.pdf(x) / np.abs(slope)), np.diff(self.base.cdf(edges)) @ below


def workloads():
    return [
        Workload("x²", stats.norm(1, 2), ot.Normal(1, 2), "x^2", lambda x: x * x),
        Workload(
            "x + 2cos 6x",
            stats.beta(2, 3, 2, 2),
            ot.Beta(2, 3, 2, 4),
            "x + 2*cos(6*x)",
            lambda x: x + 2 * np.cos(6 * x),
        ),
        Workload(
            "logistic³",
            stats.beta(2, 3),
            ot.Beta(2, 3, 0, 1),
            logistic_text(3),
            lambda x: logistic(logistic(logistic(x))),
            lambda: fs.IteratedMap("3.9*x*(1 - x)", 3),
        ),
        Workload(
            "x + sin 300x",
            stats.uniform(),
            ot.Uniform(0, 1),
            "x + sin(300*x)",
            lambda x: x + np.sin(300 * x),
        ),
    ]


def seconds(call, repeats=5):
    """The least of a few timings."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        timings.append(time.perf_counter() - start)
    return min(timings)


def row(what, target, values, form="{:.2g}×"):
    cells = [form.format(float(f"{value:.3g}")) for value in values]
    print(f"| {what} | {target} | " + " | ".join(cells) + " |", flush=True)


def header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def by_openturns(dist, method, points):
    if method == "ppf":
        return np.ravel(dist.computeQuantile(list(points)))
    return np.ravel(getattr(dist, f"compute{method.upper()}")(points[:, None]))


def against_openturns(load, method):
    count, theirs = (100 if method == "ppf" else 3000), load.theirs()
    each = seconds(lambda: by_openturns(theirs, method, load.points(method)[:count]), 3) / count
    return each * MILLION / seconds(lambda: getattr(load.ours(), method)(load.points(method)), 3)


def second_time(make, method, points):
    """The time of a new distribution's second call: the least over a few distributions."""
    timings = []
    for _ in range(3):
        call = partial(getattr(make(), method), points)
        call()
        timings.append(seconds(call, 1))
    return min(timings)


def second_call(load, method, black_box):
    make, points = partial(load.ours, black_box), load.points(method)
    normal = points if method == "ppf" else stats.norm.ppf(load.q)
    return second_time(make, method, points) / second_time(stats.norm, method, normal)


def scalar_calls(load):
    ours, normal, y = load.ours()(), stats.norm(), load.y[:30_000].tolist()
    return seconds(lambda: [ours.pdf(v) for v in y], 1) / seconds(
        lambda: [normal.pdf(v) for v in y]
    )


def first_look(load):
    return seconds(lambda: load.ours().pdf(load.y[:200]), 20)


def summaries(load):
    fresh = [load.ours() for _ in range(5)]
    return seconds(lambda: (dist := fresh.pop()) and (dist.mean(), dist.var(), dist.entropy()))


def errors(load):
    y = np.quantile(load.y, [0.07, 0.23, 0.41, 0.58, 0.76, 0.94])
    pdf, cdf = np.transpose([load.truth(one) for one in y])
    ours, theirs = load.ours(), load.theirs()
    large = {m: getattr(ours, m)(np.append(y, load.y))[:6] for m in ("pdf", "cdf")}
    return [
        np.abs(got / want - 1).max()
        for got, want in [
            (large["pdf"], pdf),
            (large["cdf"], cdf),
            (ours.ppf(np.append(cdf, load.q))[:6], y),
            (by_openturns(theirs, "pdf", y), pdf),
            (by_openturns(theirs, "cdf", y), cdf),
        ]
    ]


def main_table():
    loads = workloads()
    header("what", "target", *(load.name for load in loads))
    gains = {m: [against_openturns(load, m) for load in loads] for m in ("pdf", "cdf", "ppf")}
    for method, values in gains.items():
        target = "≥ 150×" if method == "ppf" else "≥ 20×"
        row(
            f"{method}, 10⁶ points with construction: gain on OpenTURNS", target, values, "{:,.0f}×"
        )
    for black_box, form in ((False, "formula"), (True, "callable")):
        for method in ("pdf", "logpdf", "cdf", "sf", "ppf"):
            values = [second_call(load, method, black_box) for load in loads]
            row(f"{method}, {form}, second call: time against `stats.norm`", "≤ 3×", values)
    row("scalar pdf in a loop: against frozen `stats.norm`", "≤ 2×", map(scalar_calls, loads))
    ours = [first_look(load) for load in loads]
    theirs = [seconds(lambda w=w: by_openturns(w.theirs(), "pdf", w.y[:200]), 20) for w in loads]
    row("construction and a 200-point pdf: against OpenTURNS", "≤ 5×", np.divide(ours, theirs))
    row("the same, in milliseconds", "", 1e3 * np.array(ours), "{:.2g}")
    row(
        "mean, var and entropy: against that time",
        "≤ 20×",
        np.divide([*map(summaries, loads)], ours),
    )
    normal = seconds(stats.norm, 200)
    row(
        "freezing: against `stats.norm()`", "≤ 2×", [seconds(w.ours(), 200) / normal for w in loads]
    )
    draws = [
        seconds(partial(w.ours().rvs, MILLION, random_state=RANDOM), 9)
        / seconds(lambda w=w: w.function(w.base.rvs(MILLION, random_state=RANDOM)), 9)
        for w in loads
    ]
    row("rvs: against drawing X and applying g", "≤ 1.2×", draws)
    names = ["pdf", "cdf", "ppf", "OpenTURNS' pdf", "OpenTURNS' cdf"]
    for name, values in zip(names, np.transpose([errors(load) for load in loads]), strict=True):
        row(f"relative error of {name}", "" if "Open" in name else "≤ 1e-10", values, "{:.0e}")
    means = ", ".join(f"{m} {stats.gmean(gains[m]):.0f}×" for m in ("pdf", "cdf"))
    print(f"\nGeometric mean of the gains on OpenTURNS (target ≥ 60×): {means}.")


def waves(branches):
    return fs.FoldedTransform(stats.uniform(), f"x + sin({branches * np.pi}*x)")


def staged(count):
    def job():
        dist = stats.norm()
        for k in range(count):
            dist = fs.FoldedTransform(dist, f"x + tanh(x)/{10 + k}")
        return dist.pdf(np.linspace(-2, 2, 200))

    return seconds(job)


def import_time(module):
    compileall.compile_dir(os.path.dirname(fs.__file__), quiet=1)  # as an install does
    return seconds(
        lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True), 9
    )


def others():
    header("what", "target", "measured")
    makers = partial(fs.FoldedTransform, stats.norm(1, 2), "x^2"), partial(waves, 1000)
    times = [second_time(make, "pdf", make().rvs(MILLION, random_state=RANDOM)) for make in makers]
    row("pdf on 1,000 branches, second call: time against 2", "≤ 2×", [times[1] / times[0]])
    row(
        "import: against `scipy.stats`",
        "≤ 1.15×",
        [import_time("foldstats") / import_time("scipy.stats")],
        "{:.3g}×",
    )
    row("50 monotone stages, built and used: time against 1", "≤ 50×", [staged(50) / staged(1)])
    deep = fs.IteratedMap("3.9*x*(1 - x)", 100)
    took = seconds(lambda: fs.FoldedTransform(stats.beta(2, 3), deep).cdf(0.5), 2)
    row("100 logistic steps", "≤ 5 s", [took], "{:.2g} s")


def scaling():
    def points(size):
        y = RANDOM.normal(1, 2, size) ** 2
        return lambda: fs.FoldedTransform(stats.norm(1, 2), "x^2").pdf(y), y.nbytes

    def branches(size):
        y = RANDOM.uniform(-0.5, 1.5, 1000)
        return lambda: waves(size).pdf(y), y.nbytes

    def rows(method, size):
        x, y = np.linspace(0, 1, size), RANDOM.uniform(-0.5, 1.5, 1000)
        g = x + np.sin(30 * x)
        table = partial(fs.SampledMap, x, g, method=method)
        return lambda: fs.FoldedTransform(stats.uniform(), table()).pdf(y), 2 * x.nbytes

    header(
        "pdf with construction",
        "time against a tenth of the size (≤ 12×)",
        "peak memory",
        "allowed",
    )
    for name, job, size in [
        ("10⁷ points", points, 10 * MILLION),
        ("10,000 branches, 1,000 points", branches, 10_000),
        ("a smooth table of 10⁶ rows", partial(rows, "smooth"), MILLION),
        ("a linear table of 10⁶ rows", partial(rows, "linear"), MILLION),
    ]:
        call, given = job(size)
        ratio = seconds(call, 3) / seconds(job(size // 10)[0], 3)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"| {name} | {ratio:.1f}× | {peak / 1e6:.0f} MB | {6 * given / 1e6 + 200:.0f} MB |",
            flush=True,
        )


class Ripple(stats.rv_continuous):
    """The paper's base."""

    def _pdf(self, x):
        area = 2 * (self.b - self.a) - (np.cos(5 * self.b) - np.cos(5 * self.a)) / 5
        return (np.sin(5 * x) + 2) / area

    def draws(self, size):
        x = RANDOM.uniform(self.a, self.b, 3 * size)
        return x[RANDOM.uniform(0, 3, len(x)) < np.sin(5 * x) + 2][:size]


def swing(force, time):
    return fs.ODEMap(lambda t, y, x: [y[1], -force(y[0])], lambda x: [0.0, x], time)


def swung(force, time, x):
    """All the trajectories in one system, at a tolerance that is enough for a histogram."""
    rhs = lambda t, y: np.append(y[len(x) :], -force(y[: len(x)]))  # noqa: E731
    start = np.append(0 * x, x)
    return scipy.integrate.solve_ivp(rhs, (0, time), start, "DOP853", [time], rtol=1e-6).y[
        : len(x), 0
    ]


def histogram_times(base, function, edges, truth, goals=(1e-2, 1e-3), limit=40):
    """The time to reach each relative error, as the mean over the bins.

    Past the limit it is extrapolated as 1/error², and marked.
    """
    counts, start, reached, took = 0, time.perf_counter(), {}, 0
    while len(reached) < len(goals) and took < limit:
        counts = counts + np.histogram(function(base.draws(10_000)), edges)[0]
        error, took = np.abs(counts / counts.sum() / truth - 1).mean(), time.perf_counter() - start
        reached = {goal: f"{took:.2g} s" for goal in goals if error <= goal} | reached
    return [reached.get(goal, f"≈ {round(took * (error / goal) ** 2, -1):.0f} s") for goal in goals]


def monte_carlo():
    header("example", "foldstats, 200 points", "Monte Carlo to 1e-2", "Monte Carlo to 1e-3")
    cubic = lambda y: 4 * y * y * y  # noqa: E731
    for name, base, g, function in [
        (
            "logistic",
            Ripple(a=0, b=1),
            lambda: fs.IteratedMap("3.9*x*(1 - x)", 3),
            lambda x: logistic(logistic(logistic(x))),
        ),
        ("oscillator", Ripple(a=2, b=4), lambda: "x + 2*cos(6*x)", lambda x: x + 2 * np.cos(6 * x)),
        ("Duffing", Ripple(a=0, b=5), partial(swing, cubic, 5), partial(swung, cubic, 5)),
        ("pendulum", Ripple(a=0, b=1.99), partial(swing, np.sin, 18), partial(swung, np.sin, 18)),
    ]:
        dist = fs.FoldedTransform(base, g())
        edges, y = np.linspace(*dist.support(), 51), np.linspace(*dist.support(), 202)[1:-1]
        ours = seconds(lambda base=base, g=g, y=y: fs.FoldedTransform(base, g()).pdf(y), 3)
        theirs = histogram_times(base, function, edges, np.diff(dist.cdf(edges)))
        print(f"| {name} | {ours:.2g} s | " + " | ".join(theirs) + " |", flush=True)


if __name__ == "__main__":
    ot.TBB.Disable()  # one thread each, so that the ratios compare like with like
    sections = {
        "main": main_table,
        "others": others,
        "scaling": scaling,
        "monte-carlo": monte_carlo,
    }
    print(
        f"{platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"numpy {np.__version__}, scipy {scipy.__version__}, OpenTURNS {ot.__version__}"
    )
    for section in sys.argv[1:] or sections:
        sections[section]()
