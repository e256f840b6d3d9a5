"""The logistic example of the FDF paper: three steps of 3.9x(1 - x), from a random start.

Usage: python logistic.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import foldstats as fs


class Wavy(stats.rv_continuous):
    """A density proportional to sin(5x) + 2 on [0, 1]."""

    def _pdf(self, x):
        return (np.sin(5 * x) + 2) / (2 + (1 - np.cos(5)) / 5)


def monte_carlo(size):
    """Draws of Y that owe nothing to foldstats: X by rejection, then the three steps."""
    rng = np.random.default_rng(0)
    x = rng.random(size)
    x = x[3 * rng.random(size) < np.sin(5 * x) + 2]
    for _ in range(3):
        x = 3.9 * x * (1 - x)
    return x


def main(path="logistic.png"):
    Y = fs.FoldedTransform(Wavy(a=0, b=1), fs.IteratedMap("3.9*x*(1 - x)", 3))
    folding, draws = Y.folding(), monte_carlo(1_000_000)

    print("Y = g(g(g(X))), where g(x) = 3.9x(1 - x) and X has a density like sin(5x) + 2")
    print("folds:          ", *(f"{x:.6f}" for x in folding.points[1:-1]))
    print("critical values:", *(f"{y:.6f}" for y in folding.values))
    print(f"\n{'':16}{'foldstats':>14}{'Monte Carlo':>14}")
    rows = [(f"P(Y <= {y})", Y.cdf(y), np.mean(draws <= y)) for y in (0.1, 0.5, 0.9)]
    rows += [("median", Y.median(), np.median(draws)), ("mean", Y.mean(), draws.mean())]
    for name, exact, sampled in rows:
        print(f"{name:16}{exact:14.10f}{sampled:14.4f}")

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.hist(draws, bins=150, density=True, color="0.8", label=f"{len(draws):,} random draws")
    fs.plot.pdf(Y, ax=ax, label="foldstats")
    ax.set_title("Three steps of the logistic map")
    ax.legend(loc=(0.45, 0.8))
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
