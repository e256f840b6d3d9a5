"""What an unbounded base and a switch cost an ODE, as ratios within one run.

    OMP_NUM_THREADS=1 python tests/benchmarks/ode.py

Run it on an idle machine.
"""

import time

import numpy as np
from scipy import stats

import foldstats as fs

# For each: the base, rhs, y0 and t.
SMOOTH = {
    "growth": (stats.norm(0, 0.25), lambda t, y, x: x * y, [1], 2),
    "decay": (stats.norm(1, 0.2), lambda t, y, x: -x * y, [1], 1),
    "logistic": (stats.norm(1, 0.2), lambda t, y, x: x * y * (1 - y), [0.1], 3),
    "spring": (stats.norm(2, 0.3), lambda t, y, x: [y[1], -x * x * y[0]], [1, 0], 2),
    "pendulum": (stats.norm(1, 0.1), lambda t, y, x: [y[1], -np.sin(y[0])], lambda x: [0, x], 5),
    "Duffing": (stats.norm(1, 0.2), lambda t, y, x: [y[1], -(y[0] ** 3)], lambda x: [x, 0], 3),
}
# For each: rhs with a switch at t = x, and a smooth one. All give the map 2x − 3 at t = 3.
SWITCHING = {
    "numbers only": (
        lambda t, y, x: [1.0 if t < x else -1.0],
        lambda t, y, x: [2 * float(x) / 3 - 1],
    ),
    "arrays": (lambda t, y, x: np.where(t < x, 1.0, -1.0), lambda t, y, x: 2 * x / 3 - 1),
}


def timed_mean(base, *ode, domain=None):
    """The least time of three for the mean of a new distribution, and that mean."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        mean = fs.FoldedTransform(base, fs.ODEMap(*ode), domain=domain).mean()
        times.append(time.perf_counter() - start)
    return min(times), mean


def row(*cells):
    print("|", " | ".join(cells), "|")


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def unbounded():
    header("the mean", "within ±8 deviations", "unbounded, over that", "difference")
    for name, (base, *ode) in SMOOTH.items():
        domain = tuple(base.mean() + np.array([-8, 8]) * base.std())
        (short, near), (long, mean) = timed_mean(base, *ode, domain=domain), timed_mean(base, *ode)
        row(name, f"{short:.2g} s", f"{long / short:.1f}×", f"{abs(mean / near - 1):.0e}")


def switches():
    header("rhs takes", "smooth", "with a switch, over that", "error of the mean")
    for name, pair in SWITCHING.items():
        (long, mean), (short, _) = (timed_mean(stats.uniform(1, 1), rhs, [0], 3) for rhs in pair)
        row(name, f"{short:.2g} s", f"{long / short:.1f}×", f"{abs(mean):.0e}")


if __name__ == "__main__":
    unbounded()
    switches()
