"""The examples of the FDF paper, by its fixed grid and by the adaptive method.

F. Masullo, F. Zanolin and J. Bonet Avalos, "Folding Domain Functions (FDF): a Random Variable
Transformation technique for the non-invertible case, with applications to RDEs".

Usage: python paper.py [directory for the pictures]
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

import foldstats as fs


def area(x):
    return 2 * x - np.cos(5 * x) / 5


class Wavy(stats.rv_continuous):
    """A density proportional to sin(5x) + 2 on [a, b]."""

    def _pdf(self, x):
        return (np.sin(5 * x) + 2) / (area(self.b) - area(self.a))


def logistic(x):
    for _ in range(3):
        x = 3.9 * x * (1 - x)
    return x


def duffing(x):
    amplitude = (x**2 / 2) ** 0.25
    return amplitude * special.ellipj(2 * amplitude * 5 - special.ellipk(0.5), 0.5)[1]


def pendulum(x):
    return 2 * np.arcsin(x / 2 * special.ellipj(18, x**2 / 4)[0])


def swing(force, t):
    """y(t), where y'' = -force(y), y(0) = 0 and y'(0) = x."""
    return fs.ODEMap(lambda t, y, x: [y[1], -force(y[0])], lambda x: [0.0, x], t)


class Example(NamedTuple):
    """`closed` is g in closed form. If `ode` is given, foldstats sees only that."""

    name: str
    ends: tuple[float, float]
    steps: int
    printed: str
    closed: Callable
    ode: Callable | None = None

    def new_map(self):
        return self.ode() if self.ode else fs.CallableMap(self.closed)

    def transform(self, g):
        return fs.FoldedTransform(Wavy(a=self.ends[0], b=self.ends[1]), g)


EXAMPLES = [
    Example("logistic", (0, 1), 400, "[0, 0.975], 4 values", logistic),
    Example(
        "duffing",
        (0, 5),
        300,
        "[-1.3015, 1.6717], 7 values",
        duffing,
        lambda: swing(lambda y: 4 * y**3, 5),
    ),
    Example(
        "pendulum",
        (0, 1.99),
        200,
        "[-2.5019, 2.9224], 5 values",
        pendulum,
        lambda: swing(np.sin, 18),
    ),
    Example("oscillator", (2, 4), 200, "6 values", lambda x: x + 2 * np.cos(6 + x)),
    Example("oscillator-6x", (2, 4), 200, "6 values", lambda x: x + 2 * np.cos(6 * x)),
]


def true_cdf(example, y):
    """P(g(X) <= y) without foldstats: the roots of the closed form, and the cdf of X at them."""
    g, (a, b) = example.closed, example.ends
    x = np.linspace(a, b, 20_001)
    below = g(x) <= y[:, None]
    level, k = np.nonzero(below[:, :-1] != below[:, 1:])
    roots = elementwise.find_root(lambda x, y: g(x) - y, (x[k], x[k + 1]), args=(y[level],)).x
    mass = (area(roots) - area(a)) / (area(b) - area(a))
    return below[:, -1] + np.bincount(level, np.where(below[level, k], mass, -mass), len(y))


def draws(example, size, rng):
    """Monte Carlo without foldstats: X by rejection, then the closed form."""
    x = rng.uniform(*example.ends, 2 * size + 100)
    return example.closed(x[3 * rng.random(len(x)) < np.sin(5 * x) + 2][:size])


def on_grid(example, g, steps, method="linear"):
    """With straight lines, this is the paper's algorithm."""
    x = np.linspace(*example.ends, steps + 1)
    return example.transform(fs.SampledMap(x, g(x), method=method))


def describe(Y):
    values = Y.folding().values
    lo, hi = values[[0, -1]].round(5) + 0.0
    return f"[{lo:.5f}, {hi:.5f}], {len(values)} values"


def draw_example(example, adaptive, fixed):
    figure, axes = plt.subplots(
        1, 3, figsize=(12, 3.6), width_ratios=(4, 2, 3), layout="constrained"
    )
    fs.plot.folds(adaptive, ax=axes[0])
    fs.plot.eta(adaptive, ax=axes[1])
    sample = draws(example, 200_000, np.random.default_rng(0))
    axes[2].hist(sample, 80, density=True, histtype="stepfilled", color="0.8", label="Monte Carlo")
    fs.plot.pdf(fixed, ax=axes[2], color="C1", linewidth=2.5, label=f"{example.steps} steps")
    fs.plot.pdf(adaptive, ax=axes[2], color="0.1", linewidth=1, label="adaptive")
    axes[2].set_ylim(0, 7 / np.ptp(adaptive.support()))
    axes[2].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def study(example, ax, grids):
    """Print one example's figures, draw its errors in `ax`, and return its picture."""
    g = example.new_map()
    adaptive = example.transform(g)
    evaluations = len(g.samples()[0])
    fixed = on_grid(example, g, example.steps)

    y = np.linspace(*adaptive.support(), 202)[1:-1]
    truth, rng = true_cdf(example, y), np.random.default_rng(0)

    def error(cdf):
        return np.abs(cdf(y) - truth).max()

    def monte_carlo(size):
        runs = (stats.ecdf(draws(example, size, rng)).cdf.evaluate for _ in range(20))
        return np.mean([error(run) for run in runs])

    nodes = example.steps + 1
    smooth = on_grid(example, g, example.steps, "smooth")
    print(f"{example.name}, x in [{example.ends[0]}, {example.ends[1]}]")
    print(f"  {'the paper':13}{example.printed}")
    for name, Y, count in (
        ("fixed grid", fixed, nodes),
        ("smooth table", smooth, nodes),
        ("adaptive", adaptive, evaluations),
    ):
        print(f"  {name:13}{describe(Y):32}{count:6} evaluations, error {error(Y.cdf):.0e}")
    print(f"  {'Monte Carlo':45}{nodes:6} evaluations, error {monte_carlo(nodes):.0e}")
    print(f"  {'folds':12}", *(f"{x:.6f}" for x in adaptive.folding().points[1:-1]))

    ax.loglog(grids, [monte_carlo(n) for n in grids], "o-", color="0.5", label="Monte Carlo")
    for name, method, colour in (("fixed grid", "linear", "C1"), ("smooth table", "smooth", "C2")):
        errors = [error(on_grid(example, g, n - 1, method).cdf) for n in grids]
        ax.loglog(grids, errors, "o-", color=colour, label=name)
    ax.loglog(evaluations, error(adaptive.cdf), "*", color="C0", markersize=13, label="adaptive")
    ax.set(title=example.name, xlabel="evaluations of g")
    return draw_example(example, adaptive, fixed)


def figures(grids=(101, 201, 401, 801, 1601, 3201)):
    """Each picture, with its name."""
    errors, axes = plt.subplots(
        1, len(EXAMPLES), figsize=(12, 3.4), sharey=True, layout="constrained"
    )
    for example, ax in zip(EXAMPLES, axes, strict=True):
        yield f"paper-{example.name}", study(example, ax, grids)
    axes[0].set_ylabel("greatest error of the cdf")
    errors.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    yield "paper-errors", errors


def main(directory=".", **settings):
    for name, figure in figures(**settings):
        figure.savefig(Path(directory, f"{name}.png"), dpi=85)
        plt.close(figure)


if __name__ == "__main__":
    main(*sys.argv[1:])
