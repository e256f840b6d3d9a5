"""The accuracy, coverage and speed of fits. Seconds are those of the processor.

python tests/benchmarks/fitting.py rmse ncx2 regular
python tests/benchmarks/fitting.py tobit domain noise rows families
python tests/benchmarks/fitting.py moving --runs 200 --minutes 20 --workers 2
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

import foldstats as fs

SIZE = 500
CUBIC = fs.FoldedTransform(stats.norm, "x^3 - a*x", base_params="loc")
SQUARE = fs.FoldedTransform(stats.norm, "x^2", base_params=("loc", "scale"))


def timed(function: Callable, *args, **kwds):
    start = time.process_time()
    return function(*args, **kwds), time.process_time() - start


def rmse(options: argparse.Namespace) -> None:
    """X³ − aX of norm(m, 1), with neither bounds nor a guess."""
    truth, runs = np.array([0.5, 3.0]), options.runs or 20
    samples = (CUBIC.rvs(*truth, size=SIZE, random_state=seed) for seed in range(runs))
    fits, seconds = zip(*(timed(CUBIC.fit, y, floc=0, fscale=1) for y in samples), strict=True)
    m, a = np.sqrt(np.mean((np.array(fits)[:, :2] - truth) ** 2, axis=0))
    print(f"rmse: {a:.1e} in a and {m:.3f} in m, over {runs} seeds")
    print(f"      {np.mean(seconds):.2f} s a fit, and at most {max(seconds):.2f} s")


def ncx2(options: argparse.Namespace) -> None:
    """loc and scale of a squared normal, beside scipy's noncentral chi-squared."""
    rows = []
    for seed in range(options.runs or 5):
        y = SQUARE.rvs(1.5, 2, size=10_000, random_state=seed)
        (loc, scale, _, _), ours = timed(SQUARE.fit, y, floc=0, fscale=1)
        (_, nc, _, variance), theirs = timed(stats.ncx2.fit, y, f0=1, floc=0)
        gap = max(abs((loc / scale) ** 2 / nc - 1), abs(scale**2 / variance - 1))
        rows.append((ours, theirs, gap))
    ours, theirs, _ = np.median(rows, axis=0)
    print(f"ncx2: {ours:.3f} s against scipy's {theirs:.3f} s (medians)")
    print(f"      the estimates differ by at most {np.max(rows, axis=0)[2]:.0e}, relatively")


def beside(name: str, ours: Callable, cost: Callable, start: list, target: float) -> None:
    """A fit with its construction, against `minimize` on a likelihood that is written out."""
    tobit_fit(100)  # imports
    runs = [(timed(ours), timed(optimize.minimize, cost, start)) for _ in range(5)]
    mine, theirs = np.median([[one[1] for one in run] for run in runs], axis=0)
    gain = runs[0][0][0].loglik + runs[0][1][0].fun
    print(f"{name}: {mine:.2f} s, {mine / theirs:.1f} times minimize's (target {target})")
    print(f"      its log-likelihood is higher by {gain:.0e}")


def tobit_data(size: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    z = random.normal(size=(2, size))
    return z, np.maximum(0.5 + [1, -0.7] @ z + 1.5 * random.normal(size=size), 0)


def tobit_fit(size: int) -> tuple[fs.FitResult, float, float]:
    """The fit, its seconds, and those of its covariance."""
    z, y = tobit_data(size)
    family = fs.FoldedTransform(stats.norm(), "max(b0 + b1*z1 + b2*z2 + s*x, 0)")
    covariates = {"z1": z[0], "z2": z[1]}
    result, seconds = timed(fs.fit, family, y, {"s": (0, None)}, covariates=covariates)
    return result, seconds, timed(lambda: result.cov)[1]


def tobit(options: argparse.Namespace) -> None:
    """Four parameters. Ours includes the covariance."""
    z, y = tobit_data(size := options.size or 100_000)

    def cost(p: np.ndarray) -> float:
        score = (y - p[0] - p[1:3] @ z) / np.exp(p[3])
        seen = score[y > 0] ** 2 / 2 + p[3] + np.log(2 * np.pi) / 2
        return seen.sum() - special.log_ndtr(score[y == 0]).sum()

    beside("tobit", lambda: tobit_fit(size)[0], cost, [0, 0, 0, 0], 3)


def domain(options: argparse.Namespace) -> None:
    """A lognormal above a threshold."""
    y = stats.lognorm(1.2, scale=2e4).rvs(2 * (size := options.size or 3000), random_state=1)
    y = y[y > 1e4][:size]

    def ours() -> fs.FitResult:
        return fs.fit(fs.FoldedTransform(stats.lognorm, domain=(1e4, None), base_params="scale"), y)

    def cost(p: np.ndarray) -> float:
        shapes = np.exp(p[0]), 0, np.exp(p[1])
        return len(y) * stats.lognorm.logsf(1e4, *shapes) - stats.lognorm.logpdf(y, *shapes).sum()

    beside("domain", ours, cost, [0, np.log(np.median(y))], 10)


def noise(options: argparse.Namespace) -> None:
    """The square of a normal, plus a normal error. The likelihood is a sum over 400 nodes."""
    random, size = np.random.default_rng(0), options.size or 10_000
    y = random.normal(1, 1, size) ** 2 + 0.3 * random.normal(size=size)
    x = np.linspace(-6, 6, 400)

    def cost(p: np.ndarray) -> float:
        kernel = np.exp(-0.5 * ((y[:, None] - x**2) / 0.3) ** 2) / (0.3 * np.sqrt(2 * np.pi))
        masses = stats.norm.pdf(x, p[0], np.exp(p[1])) * (x[1] - x[0])
        return -np.log(kernel @ masses + 1e-300).sum()

    def ours() -> fs.FitResult:
        family = fs.FoldedTransform(stats.norm, "x^2", base_params=("loc", "scale"))
        return fs.fit(family, y, {"base_loc": (0, None)}, noise=stats.norm(0, 0.3))

    beside("noise", ours, cost, [0.5, 0], 1)


def rows(options: argparse.Namespace) -> None:
    """The Tobit fit on ever more rows."""
    tobit_fit(100)  # imports
    for count in (options.size or 10_000) * np.array([1, 10, 100]):
        _, seconds, cov = tobit_fit(count)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"rows: {count:,} take {seconds:.2f} s, and cov {cov:.2f} s, in {memory:.2f} GB")


def families(options: argparse.Namespace) -> None:
    """Other fits beside that of X³ − aX, each with its construction."""
    T, both = fs.FoldedTransform, ("loc", "scale")
    inputs = {"a": stats.norm, "b": stats.expon}
    cases = {
        "cubic": (lambda: T(stats.norm, "x^3 - a*x", base_params="loc"), (0.5, 3), 1),
        "Weibull": (lambda: T(stats.expon, "x^(1/c)", base_params="scale"), (2, 1.7), 2),
        "capped claims": (
            lambda: T(stats.norm, "min(exp(x), 20000)", base_params=both),
            (8, 1.5),
            2,
        ),
        "sinh-arcsinh": (
            lambda: T(stats.norm(), "m + s*sinh((asinh(x) + e)/d)"),
            (0.8, 0.5, 10, 2),
            2,
        ),
        "normal + exponential": (
            lambda: T(inputs, "a + b", base_params={"a": both, "b": "scale"}),
            (1, 0.5, 1),
            5,
        ),
    }
    tobit_fit(100)  # imports
    unit = None
    for name, (make, truth, target) in cases.items():
        seconds = []
        for seed in range(options.runs or 3):
            y = make().rvs(*truth, size=options.size or 1000, random_state=seed)
            seconds.append(timed(lambda make, y: fs.fit(make(), y), make, y)[1])
        unit = unit or np.mean(seconds)
        mean = np.mean(seconds)
        print(f"{name:21}{mean:5.2f} s, {mean / unit:.1f} cubics (target {target})")


def coverage(family, truth: dict, bounds: dict, options: argparse.Namespace) -> None:
    """How often the 95% intervals hold the truth, in as many runs as the time allows."""
    deadline, hits = time.monotonic() + 60 * options.minutes, []
    while len(hits) < (options.runs or 200) and time.monotonic() < deadline:
        random = np.random.default_rng(len(hits))
        result = fs.fit(family, family.rvs(**truth, size=SIZE, random_state=random), bounds)
        found = result.confidence_interval(
            n_resamples=options.resamples, rng=random, workers=options.workers
        )
        hits.append([found[name][0] <= value <= found[name][1] for name, value in truth.items()])
    print(f"coverage in {len(hits)} runs of {family!r}, by {result.method}:")
    for name, count in zip(truth, np.sum(hits, axis=0), strict=True):
        low, high = stats.binomtest(int(count), len(hits)).proportion_ci()
        print(f"      {name} {count / len(hits):.1%} (between {low:.0%} and {high:.0%})")


def regular(options: argparse.Namespace) -> None:
    """Intervals from the observed information."""
    coverage(SQUARE, {"base_loc": 3.0, "base_scale": 2.0}, {"base_loc": (0, None)}, options)


def moving(options: argparse.Namespace) -> None:
    """Intervals by the bootstrap, where a moves the folds."""
    coverage(CUBIC, {"base_loc": 0.5, "a": 3.0}, {}, options)


if __name__ == "__main__":
    every = rmse, ncx2, tobit, domain, noise, rows, families, regular, moving
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--runs", type=int, help="the samples of a study")
    parser.add_argument("--size", type=int, help="the observations of a study of speed")
    parser.add_argument("--minutes", type=float, default=20, help="for a study of coverage")
    parser.add_argument("--resamples", type=int, default=39, help="refits of each bootstrap")
    parser.add_argument("--workers", type=int, default=1, help="processes for each bootstrap")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*mirror solution")
    for name in arguments.studies:
        studies[name](arguments)
