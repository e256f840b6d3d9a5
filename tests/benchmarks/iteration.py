"""Iterations that close in on a cycle, against a chaotic one of as many steps.

python tests/benchmarks/iteration.py [steps ...]
"""

import sys
import time

import numpy as np
from scipy import stats

import foldstats as fs

CHAOTIC = 3.9
PERIODS = {2.8: 1, 2.95: 1, 3.2: 2, 3.5: 4, 3.55: 8, 3.63: 6, 3.74: 5, 3.83: 3}


def timed(r, steps):
    """The time to build the distribution of the logistic map's iterate, and to take 10 cdfs."""
    start = time.perf_counter()
    dist = fs.FoldedTransform(stats.beta(2, 3), fs.IteratedMap(f"{r}*x*(1 - x)", steps))
    dist.cdf(np.linspace(0.05, 0.95, 10))
    return time.perf_counter() - start


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:]] or [100, 200, 400]
    row("r", "period", *(f"{steps} steps" for steps in counts))
    print("|" + "---|" * (2 + len(counts)))
    chaotic = [timed(CHAOTIC, steps) for steps in counts]
    row(str(CHAOTIC), "chaos", *(f"{seconds:.2g} s" for seconds in chaotic))
    for r, period in PERIODS.items():
        ratios = (timed(r, n) / seconds for n, seconds in zip(counts, chaotic, strict=True))
        row(str(r), str(period), *(f"{ratio:.1f}×" for ratio in ratios))
