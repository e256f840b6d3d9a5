"""The estimated law of many inputs, beside plain Sobol sampling and OpenTURNS.

Errors are relative, and times are those of the processor within one run.

OMP_NUM_THREADS=1 python tests/benchmarks/many.py [study ...] [--quick]
"""

import argparse
import inspect
import time
import tracemalloc
import warnings

import numpy as np
from scipy import stats
from scipy.stats import qmc

import foldstats as fs

NORMAL, ANGLE = stats.norm(), stats.uniform(-np.pi, 2 * np.pi)
BULK = np.array([0.02, 0.1, 0.3])
BLOCK = 2**14
# A stated error is so many standard errors.
STATED_DEVIATIONS = 3.5
MARGINALS = {
    "uniform": lambda a, b: stats.uniform(a, b - a),
    "normal": stats.norm,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "gumbel": stats.gumbel_r,
    "triangular": lambda a, b, c: stats.triang((c - a) / (b - a), a, b - a),
    "trunc-normal": lambda m, s, a, b: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
    "trunc-gumbel": lambda m, s, a, b: stats.truncate(
        stats.make_distribution(stats.gumbel_r)() * s + m, a, b
    ),
}


def blend(a, b, c):
    return (a + b * c) / np.sqrt(1 + c**2)


def t_statistic(a, b, c, d):
    total = a + b + c + d
    return total / 2 / np.sqrt((a**2 + b**2 + c**2 + d**2 - total**2 / 4) / 3)


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def flood(u, ks, zv, zm, hd, cb, length, width):
    flow = 1013 - 558 * np.log(-np.log(u))
    return zv + (flow / (width * ks * np.sqrt((zm - zv) / length))) ** 0.6 - hd - cb


# The inputs, the formula, the same in NumPy, and the law if it is known. The last two are from
# Ishigami and Homma, and from Iooss and Lemaître, as UQTestFuns gives them.
SMOOTH = {
    "blend": (dict.fromkeys("abc", NORMAL), "(a + b*c)/sqrt(1 + c^2)", blend, NORMAL),
    "t statistic": (
        dict.fromkeys("abcd", NORMAL),
        "(a + b + c + d)/2/sqrt((a^2 + b^2 + c^2 + d^2 - (a + b + c + d)^2/4)/3)",
        t_statistic,
        stats.t(3),
    ),
    "Ishigami": (
        dict.fromkeys("abc", ANGLE),
        "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)",
        ishigami,
        None,
    ),
    "flood": (
        {
            "u": stats.uniform(0.08145765086911357, 0.8905298488958984),
            "ks": stats.truncnorm(-1.875, np.inf, 30, 8),
            "zv": stats.triang(0.5, 49, 2),
            "zm": stats.triang(0.5, 54, 2),
            "hd": stats.uniform(7, 2),
            "cb": stats.triang(0.5, 55, 1),
            "length": stats.triang(0.5, 4990, 20),
            "width": stats.triang(0.5, 295, 10),
        },
        "zv + ((1013 - 558*log(-log(u)))/(width*ks*sqrt((zm - zv)/length)))^0.6 - hd - cb",
        flood,
        None,
    ),
}
# From otbenchmark: the inputs, a formula that is negative at failure, and the probability of that.
RELIABILITY = {
    "RP33": ([NORMAL] * 3, "min(-x1 - x2 - x3 + 3*sqrt(3), -x3 + 3)", 2.575597790800259e-3),
    "RP60": (
        [
            *(
                stats.lognorm(0.0997513451195927, 0, scale)
                for scale in (2189.081818462, 2089.578099441, 2288.585537483, 1990.07438042)
            ),
            stats.lognorm(0.38525317015992666, 0, 1114.1720290623111),
        ],
        "min(x1 - x5, max(min(x2 - x5/2, x3 - x5/2, x4 - x5/2), "
        "max(x4 - x5, min(x2 - x5, x3 - x5))))",
        4.4839699976775546e-2,
    ),
    "RP91": (
        [*map(stats.norm, (0.07433, 0.1, 13, 4751, -684), (0.005, 0.01, 60, 48, 11))],
        "min(0.847 + 0.96*x2 + 0.986*x3 - 0.216*x4 + 0.077*x2^2 + 0.11*x3^2 + 7/378*x4^2 - x3*x2 "
        "- 0.106*x2*x4 - 0.11*x3*x4, 84000*x1/sqrt(x3^2 + x4^2 - x3*x4 + 3*x5^2) - 1, "
        "84000*x1/abs(x4) - 1)",
        7.002535081588292e-4,
    ),
}


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def quantiles(law, u):
    return law.ppf(u) if hasattr(law, "ppf") else law.icdf(u)


def sobol_cdf(inputs, function, y, blocks, seed):
    engine, below = qmc.Sobol(len(inputs), rng=seed), np.zeros(len(y) + 1)
    for _ in range(blocks):
        u = engine.random(BLOCK).T + 2.0**-31
        values = function(*map(quantiles, inputs.values(), u))
        below += np.bincount(np.searchsorted(y, values), minlength=len(below))
    return np.cumsum(below)[:-1] / below.sum()


def against_sobol(label, names, p, options):
    """The root mean square of the errors of the smaller tail, at equal time."""
    gains = []
    for name in names[: 1 if options.quick else None]:
        inputs, formula, function, truth = SMOOTH[name]
        y = (truth or fs.FoldedTransform(inputs, formula, rtol=2e-5)).ppf(p)
        ours, seconds = timed(lambda i, f, y: fs.FoldedTransform(i, f).cdf(y), inputs, formula, y)
        pace = timed(sobol_cdf, inputs, function, y, 16, 0)[1] / 16
        # A power of 2 is the best for Sobol points, so they get up to √2 more time or less.
        blocks = 1 if options.quick else 2 ** round(np.log2(seconds / pace))
        theirs = [sobol_cdf(inputs, function, y, blocks, seed) for seed in range(4)]
        errors = [
            np.sqrt(np.mean(((one - p) / np.minimum(p, 1 - p)) ** 2)) for one in (ours, theirs)
        ]
        gains.append(errors[1] / errors[0])
        print(
            f"{label}: {name:12} {errors[0]:.1e} in {seconds:.1f} s; Sobol {errors[1]:.1e} in "
            f"{blocks * pace:.1f} s; {gains[-1]:.1f} times"
        )
    print(f"{label}: geometric mean {stats.gmean(gains):.1f} times")


def bulk(options):
    against_sobol("bulk", [*SMOOTH], np.append(BULK, 1 - BULK[::-1]), options)


def rare(options):
    against_sobol("1e-6", ["blend", "t statistic"], np.array([1e-6]), options)


def published(name):
    """The inputs and the function of a problem of UQTestFuns; in four dimensions, if it has any."""
    import uqtestfuns

    try:
        problem = getattr(uqtestfuns, name)(input_dimension=4)
    except (TypeError, ValueError):
        problem = getattr(uqtestfuns, name)()
    laws = [MARGINALS[one.distribution](*one.parameters) for one in problem.prob_input.marginals]
    names = [f"x{k}" for k in range(len(laws))]

    def function(*columns):
        columns = np.broadcast_arrays(*columns)
        rows = np.column_stack([column.ravel() for column in columns])
        return problem._evaluate(rows, **(problem.parameters or {})).reshape(columns[0].shape)

    parameters = [inspect.Parameter(one, inspect.Parameter.POSITIONAL_ONLY) for one in names]
    function.__signature__ = inspect.Signature(parameters)
    return dict(zip(names, laws, strict=True)), function if problem.output_dimension == 1 else None


@np.errstate(all="ignore")
def suite(options):
    """The errors of three probabilities over UQTestFuns, beside those of Sobol points in that time.

    No truth is known, so both are standard errors: the one that foldstats states, and the spread of
    six scrambles, each of which gets the whole time.
    """
    import uqtestfuns

    warnings.simplefilter("ignore", fs.FoldWarning)
    p, gains = np.array([0.05, 0.5, 0.95]), {}
    # The sample of a solar cell would take an hour.
    names = sorted(set(uqtestfuns.list_functions(tabulate=False)) - {"SolarCell"})
    for name in ["Borehole"] if options.quick else names:
        inputs, function = published(name)
        if function is None:
            continue
        u = qmc.Sobol(len(inputs), rng=0).random(BLOCK).T + 2.0**-31
        y = np.quantile(function(*map(quantiles, inputs.values(), u)), p)
        if not np.ptp(y):
            continue
        law, building = timed(fs.FoldedTransform, inputs, function)
        seconds = building + timed(law.cdf, y)[1]
        ours = [law.report(at=one).probability_error / STATED_DEVIATIONS for one in y]
        pace = timed(sobol_cdf, inputs, function, y, 4, 0)[1] / 4
        blocks = 2 ** max(round(np.log2(seconds / pace)), 0)
        theirs = np.array([sobol_cdf(inputs, function, y, blocks, seed) for seed in range(6)])
        theirs = (
            theirs.std(axis=0, ddof=1) / np.minimum(p, 1 - p) * np.sqrt(blocks * pace / seconds)
        )
        gains[name] = len(inputs), np.linalg.norm(theirs) / max(np.linalg.norm(ours), 1e-16)
        print(f"suite: {name:22} {seconds:5.1f} s, {gains[name][1]:.2g} times", flush=True)
    counts, ratios = np.transpose([*gains.values()])
    for label, some in (("all", ratios), ("three inputs or more", ratios[counts > 2])):
        print(f"suite, {label}: quartiles of {len(some)}", np.percentile(some, [25, 50, 75]))


def by_openturns(laws, formula):
    """Functions that give the probability of failure by FORM, and by subset sampling."""
    import openturns as ot

    marginals = [
        ot.Normal(*law.args or (0, 1))
        if law.dist.name == "norm"
        else ot.LogNormal(np.log(law.args[2]), law.args[0])
        for law in laws
    ]
    inputs = ot.JointDistribution(marginals)
    g = ot.SymbolicFunction([f"x{k + 1}" for k in range(len(laws))], [formula])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(inputs)), ot.Less(), 0.0)

    def form():
        solver = ot.Cobyla()
        solver.setStartingPoint(inputs.getMean())
        solver.setMaximumCallsNumber(10_000)
        (analysis := ot.FORM(solver, event)).run()
        return analysis.getResult().getEventProbability()

    def subset():
        ot.RandomGenerator.SetSeed(0)
        analysis = ot.SubsetSampling(event)
        analysis.setMaximumOuterSampling(100)
        analysis.setBlockSize(1000)
        analysis.run()
        return analysis.getResult().getProbabilityEstimate()

    return {"FORM": form, "subset sampling": subset}


def reliability(options):
    for name, (laws, formula, truth) in [*RELIABILITY.items()][: 1 if options.quick else None]:
        inputs = {f"x{k + 1}": law for k, law in enumerate(laws)}
        methods = {"foldstats": lambda i=inputs, f=formula: fs.FoldedTransform(i, f).cdf(0)}
        for label, method in (methods | by_openturns(laws, formula)).items():
            try:
                value, seconds = timed(method)
                print(f"{name}: {label:16} {abs(value / truth - 1):.1e} in {seconds:.2f} s")
            except RuntimeError as error:
                print(f"{name}: {label:16} fails: {error}")


def ten(options):
    """A formula of ten inputs, built and asked 200 values of its cdf."""
    inputs = {f"x{k}": stats.lognorm(0.1 + k / 50) for k in range(10)}
    formula = " + ".join(f"x{k}*x{(k + 1) % 10}/(1 + x{(k + 2) % 10})" for k in range(10))

    def function(*x):
        return sum(x[k] * x[(k + 1) % 10] / (1 + x[(k + 2) % 10]) for k in range(10))

    y = np.linspace(4.2, 6.3, 200)
    _, theirs = timed(sobol_cdf, inputs, function, y, 2**20 // BLOCK, 0)
    _, ours = timed(lambda: fs.FoldedTransform(inputs, formula).cdf(y))
    print(f"ten inputs: {ours / theirs:.1f} times the time of 2²⁰ Sobol points")
    if not options.quick:
        tracemalloc.start()
        fs.FoldedTransform(inputs, formula).cdf(y)
        print(f"ten inputs: at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (bulk, rare, reliability, ten, suite)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(studies)}; by default all")
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    arguments = parser.parse_args()
    for chosen in arguments.studies or studies:
        studies[chosen](arguments)
