"""Exact laws of several inputs, beside OpenTURNS' arithmetic and 2²⁰ Sobol points.

OMP_NUM_THREADS=1 python tests/benchmarks/several.py

It needs the `bench` extra. Each time is that of construction and 200 values of the cdf.
"""

import math
from functools import partial

import mpmath
import numpy as np
import openturns as ot
from scipy import integrate, special, stats
from scipy.stats import qmc
from speed import header, second_time, seconds

import foldstats as fs

T, N, RANDOM = fs.FoldedTransform, stats.norm(), np.random.default_rng(0)
LEVELS = np.linspace(0.005, 0.995, 200)
NUMPY = {"sqrt": np.sqrt}


def integral(f, lo, hi):
    return np.vectorize(lambda y: integrate.quad(f, lo, hi, (y,), epsabs=0, epsrel=1e-13)[0])


def product_cdf(y):
    return 0.5 + np.sign(y) * np.vectorize(lambda y: float(mpmath.quad(k0, [0, y])))(abs(y)) / np.pi


def k0(x):
    return mpmath.besselk(0, x)


@np.vectorize
def irwin_hall(y):
    with mpmath.workdps(40):
        terms = (
            (-1) ** k * math.comb(10, k) * (mpmath.mpf(y) - k) ** 10 for k in range(int(y) + 1)
        )
        return float(sum(terms) / math.factorial(10))


TEN = [f"u{k}" for k in range(10)]
# The inputs, the formula, the same in OpenTURNS' arithmetic, and the true cdf.
REDUCED = {
    "a·b": ({"a": N, "b": N}, "a*b", lambda: ot.Normal() * ot.Normal(), product_cdf),
    "a/b": ({"a": N, "b": N}, "a/b", lambda: ot.Normal() / ot.Normal(), stats.cauchy.cdf),
    "√(a² + b²)": (
        {"a": stats.norm(2), "b": N},
        "sqrt(a**2 + b**2)",
        lambda: (ot.Normal(2, 1).sqr() + ot.Normal().sqr()).sqrt(),
        lambda y: stats.ncx2.cdf(y * y, 2, 4),
    ),
    "gammas of unequal scale": (
        {"a": stats.gamma(2), "b": stats.gamma(3.5, 0, 3)},
        "a + b",
        lambda: ot.Gamma(2, 1) + ot.Gamma(3.5, 1 / 3),
        np.vectorize(
            lambda y: integral(
                lambda a, y: a * np.exp(-a) * special.gammainc(3.5, (y - a) / 3), 0, y
            )(y)
        ),
    ),
    "a/(b + c)": (
        {"a": stats.gamma(2), "b": stats.gamma(3), "c": stats.expon()},
        "a/(b + c)",
        lambda: ot.Gamma(2, 1) / (ot.Gamma(3, 1) + ot.Exponential()),
        stats.betaprime(2, 4).cdf,
    ),
    "ten uniforms": (
        dict.fromkeys(TEN, stats.uniform()),
        " + ".join(TEN),
        lambda: sum((ot.Uniform(0, 1) for _ in range(9)), ot.Uniform(0, 1)),
        irwin_hall,
    ),
}
TANGLED = {
    "a/(a + b)": (
        {"a": stats.gamma(2), "b": stats.gamma(3)},
        "a/(a + b)",
        lambda: ot.Gamma(2, 1) / (ot.Gamma(2, 1) + ot.Gamma(3, 1)),
        stats.beta(2, 3).cdf,
    ),
    "ab/√(a² + b²)": ({"a": N, "b": N}, "a*b/sqrt(a**2 + b**2)", None, stats.norm(0, 0.5).cdf),
    "a² + ab + b²": (
        {"a": N, "b": N},
        "a**2 + a*b + b**2",
        None,
        integral(lambda t, y: -np.expm1(-y / (2 + np.sin(2 * t))) / np.pi, 0, np.pi),
    ),
}


def by_sobol(inputs, text, y):
    u = qmc.Sobol(len(inputs), seed=0).random_base2(20).T
    x = {name: base.ppf(row) for (name, base), row in zip(inputs.items(), u, strict=True)}
    return np.searchsorted(np.sort(eval(text, NUMPY | x)), y) / 2**20


def by_openturns(make, y):
    return np.ravel(make().computeCDF(y[:, None]))


def compare(cases):
    header("model", "foldstats", "error", "OpenTURNS", "error", "Sobol", "error", "time / Sobol's")
    ratios, beside = [], []
    for name, (inputs, text, theirs, cdf) in cases.items():
        y = T(inputs, text).ppf(LEVELS)
        ways = [
            partial(lambda *model, y: T(*model).cdf(y), inputs, text, y=y),
            theirs and partial(by_openturns, theirs, y),
            partial(by_sobol, inputs, text, y),
        ]
        right, cells, times = cdf(y[::9]), [], []
        for way in ways:
            times.append(way and seconds(way, 3))
            error = way and np.abs(way()[::9] / right - 1).max()
            cells.append(f"{1e3 * times[-1]:.3g} ms | {error:.0e}" if way else " | ")
        ratios.append(times[0] / times[2])
        beside += [times[0] / times[1]] if theirs else []
        print(f"| {name} | {' | '.join(cells)} | {ratios[-1]:.2g}× |", flush=True)
    print(f"\nGeometric mean of the time against Sobol's: {stats.gmean(ratios):.2g}×")
    if cases is REDUCED:
        print(f"The same against OpenTURNS: {stats.gmean(beside):.2g}×")


def second_calls():
    header("second call on 10⁶ points, against `stats.norm`", "pdf", "cdf", "ppf")
    q = RANDOM.random(10**6)
    for name in ("a·b", "ten uniforms", "a/(a + b)"):
        make = partial(T, *(REDUCED | TANGLED)[name][:2])
        y = make().rvs(10**6, random_state=RANDOM)
        ratios = [
            second_time(make, method, ours) / second_time(stats.norm, method, theirs)
            for method, ours, theirs in (("pdf", y, N.ppf(q)), ("cdf", y, N.ppf(q)), ("ppf", q, q))
        ]
        print(f"| {name} | " + " | ".join(f"{ratio:.2g}×" for ratio in ratios) + " |", flush=True)


def long_sums():
    def cost(count):
        kinds = (
            stats.gamma,
            stats.lognorm,
            stats.weibull_min,
            stats.t,
            lambda c, *at: stats.uniform(*at),
        )
        shapes = RANDOM.uniform([0.5, 0.2, 1, 3, 0], [4, 0.8, 3, 9, 1], (count // 5, 5)).ravel()
        inputs = {f"x{k}": kinds[k % 5](c, 0, RANDOM.uniform(1, 2)) for k, c in enumerate(shapes)}
        return seconds(lambda: T(inputs, " + ".join(inputs)).cdf(count * (1 + LEVELS)), 2)

    few, many = cost(10), cost(100)
    print(f"\nA sum of 100 different inputs: {many:.2g} s, which is {many / few:.3g}× that of 10.")


if __name__ == "__main__":
    ot.TBB.Disable()
    compare(REDUCED)
    compare(TANGLED)
    second_calls()
    long_sums()
