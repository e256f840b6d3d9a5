"""The speed of a family at arrays of distinct shapes, with construction, as ratios within one run.

OMP_NUM_THREADS=1 python tests/benchmarks/shapes.py [rows] [most rows]
"""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np
from scipy import stats

import foldstats as fs

RANDOM = np.random.default_rng(0)
G_AND_H = "(exp(g*x) - 1)/g * exp(h*x^2/2)"
# For each: the map of a normal, the ranges of its shapes, and the target against ncx2.logpdf.
FAMILIES = {
    "x², a shape of the base": ("x^2", {"base_loc": (0.1, 3)}, 5),
    "x³ − ax": ("x^3 - a*x", {"a": (-1, 3)}, 30),
    "Tukey's g-and-h": (G_AND_H, {"g": (0.1, 0.8), "h": (0, 0.2)}, 30),
    "x³ − ax as a Python function": (lambda x, a: x * (x * x - a), {"a": (-1, 3)}, None),
}


def seconds(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def calls(g, ranges, rows):
    """By name: methods at a value of its own for each row. Each builds the family anew."""
    shapes = {name: RANDOM.uniform(lo, hi, rows) for name, (lo, hi) in ranges.items()}

    def call(method, *args):
        family = fs.FoldedTransform(stats.norm, g, base_params=["loc"] * ("base_loc" in shapes))
        return getattr(family, method)(*args, **shapes)

    y, q = call("rvs"), RANDOM.random(rows)
    arguments = {"logpdf": (y,), "cdf": (y,), "ppf": (q,), "mean": (), "var": ()}
    return {method: partial(call, method, *args) for method, args in arguments.items()}


def show(what, against, ratio, target):
    print(f"| {what} | {against} | {ratio:.3g}× | {f'≤ {target}×' if target else ''} |", flush=True)


def against_scipy(rows):
    centrality = RANDOM.uniform(0.1, 3, rows) ** 2
    y = stats.ncx2.rvs(1, centrality, random_state=RANDOM)
    theirs = seconds(lambda: stats.ncx2.logpdf(y, 1, centrality), 9)
    for name, (g, ranges, target) in FAMILIES.items():
        ours = {method: seconds(call) for method, call in calls(g, ranges, rows).items()}
        for method in ("logpdf", "cdf"):
            show(f"{name}: {method}", "`stats.ncx2.logpdf`", ours[method] / theirs, target)
        for method in ("ppf", "mean", "var"):
            show(f"{name}: {method}", "its logpdf", ours[method] / ours["logpdf"], target and 10)


def growth(rows, most):
    for name, (g, ranges, target) in FAMILIES.items():
        size, before = rows, None
        while target and size <= most:
            logpdf = calls(g, ranges, size)["logpdf"]
            now = seconds(logpdf, 3 if size == rows else 1)
            if before:
                show(f"{name}: logpdf of {size:,} rows", "a tenth as many", now / before, 12)
            size, before = 10 * size, now
        if target:
            tracemalloc.start()
            logpdf()
            peak = tracemalloc.get_traced_memory()[1] / 1e9
            tracemalloc.stop()
            print(f"| {name}: memory of {size // 10:,} rows | | {peak:.2g} GB | < 1 GB |")


if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:]]
    rows, most = given + [10_000, 1_000_000][len(given) :]
    print("| what | against | ratio | target |\n|---|---|---|---|")
    against_scipy(rows)
    growth(rows, most)
