"""Sobol' indices against `scipy.stats.sobol_indices` at equal error, as ratios within one run.

OMP_NUM_THREADS=1 python tests/benchmarks/sensitivity.py

scipy's points are doubled until its greatest error, as the median of five seeds, is no more than
ours. The time of one run is interpolated between the last two sizes. Our model is made beforehand.
"""

import time

import numpy as np
from scipy import stats

import foldstats as fs

SEEDS, FIRST_POINTS = 5, 2**9
WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def g_function(a, b, c, d, e, f, g, h):
    factors = zip((a, b, c, d, e, f, g, h), WEIGHTS, strict=True)
    return np.prod([abs(4 * x - 2) + weight for x, weight in factors], axis=0)


def beam(a, b, c, d):
    return a * b**3 / (c * d**4)


def of_product(relative_variances):
    whole = np.prod(1 + (v := relative_variances))
    return np.array([v, v * whole / (1 + v)]) / (whole - 1)


def of_ishigami():
    a, b, ac = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)


MODELS = {
    ishigami: ([stats.uniform(-np.pi, 2 * np.pi)] * 3, of_ishigami()),
    g_function: ([stats.uniform()] * 8, of_product(1 / 3 / (1 + WEIGHTS) ** 2)),
    beam: ([stats.lognorm(0.1)] * 4, of_product(np.expm1(np.array([1, 9, 1, 16]) / 100))),
}


def ours(Y):
    found = Y.sensitivity()
    return [*found.first_order.values()], [*found.total_order.values()]


def scipys(g, laws, points, seed):
    found = stats.sobol_indices(func=lambda x: g(*x), n=points, dists=laws, rng=seed)
    return found.first_order, found.total_order


def measured(truth, method, *args):
    start = time.process_time()
    error = np.abs(method(*args) - truth).max()
    return error, time.process_time() - start


def main():
    print("| callable | error | our seconds | scipy's | its time over ours |")
    print("|---|---|---|---|---|")
    for g, (laws, truth) in MODELS.items():
        inputs = dict(zip("abcdefgh", laws, strict=False))
        runs = [measured(truth, ours, fs.FoldedTransform(inputs, g)) for _ in range(SEEDS)]
        error, seconds = np.median(runs, axis=0)
        ladder = [(np.inf, 0.0)]
        while ladder[-1][0] > error:
            points = FIRST_POINTS * 2 ** len(ladder)
            runs = [measured(truth, scipys, g, laws, points, seed) for seed in range(SEEDS)]
            ladder.append(np.median(runs, axis=0))
        other = np.exp(np.interp(np.log(error), *np.log(ladder[:-3:-1]).T))
        print(
            f"| {g.__name__} | {error:.1e} | {seconds:.2f} | {other:.2f} | {other / seconds:.1f} |"
        )


if __name__ == "__main__":
    main()
