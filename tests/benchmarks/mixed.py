"""The speed of mixtures and empirical bases, as ratios within one run.

OMP_NUM_THREADS=1 python tests/benchmarks/mixed.py
"""

import time

import numpy as np
from scipy import stats

import foldstats as fs

RANDOM = np.random.default_rng(0)


def seconds(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def ten_folds():
    laws = [fs.FoldedTransform(stats.norm(k / 5, 1), f"x^3 - {1 + k / 3}*x") for k in range(10)]
    dist = fs.mixture(laws)
    y, q = dist.rvs(10**6, random_state=RANDOM), RANDOM.random(10**6)
    z = RANDOM.normal(size=10**6)
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf"):
        ours, theirs = getattr(dist, name), getattr(stats.norm, name)
        ours(at := q if name == "ppf" else y)
        ratio = seconds(lambda: ours(at), 1) / seconds(lambda: theirs(q if name == "ppf" else z))  # noqa: B023
        print(
            f"| a mixture of ten folded laws, second {name}: against `stats.norm` | {ratio:.2g}× |"
        )


def empirical():
    def cost(size):
        base = stats.ecdf(RANDOM.normal(size=size))

        def use():
            dist = fs.FoldedTransform(base, "x^3 - x")
            dist.cdf(np.linspace(-1, 1, 200)), dist.ppf(0.3), dist.stats()

        return seconds(use)

    print(f"| an empirical base of 10⁶ values: against 10⁵ | {cost(10**6) / cost(10**5):.3g}× |")


if __name__ == "__main__":
    ten_folds()
    empirical()
