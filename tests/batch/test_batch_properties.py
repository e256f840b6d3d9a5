"""Random formulas and bases at arrays of shapes, against one law at a time."""

import warnings

import numpy as np
import pytest
from scipy import stats

import foldstats as fs
from foldstats._batch.rows import Rows

ROWS = 9
# Each path is good to 1e-10, and as good as if y had moved by 64 floats.
RTOL, MOVE = 2e-10, 128 * np.finfo(float).eps
LEVELS = np.array([[1e-14], [1e-4], [0.13], [0.57], [0.98]])

# Each base, with the parameters that are free.
BASES = [
    (stats.norm(0.3, 1.2), ()),
    (stats.uniform(-2, 5), ()),
    (stats.norm, ("loc", "scale")),
    (stats.uniform, ("loc", "scale")),
    (stats.laplace(0, 0.3), ("loc",)),
    (stats.beta, ()),
    (stats.gamma(2, 0, 0.3), ()),
    (stats.weibull_min, ("loc",)),
    (stats.poisson, ()),
    (fs.mixture([0.5, stats.norm(1, 0.5)], ["p", "1 - p"]), ()),
]
RANGES = {"base_scale": (0.3, 1.5), "base_a": (0.6, 4), "base_b": (0.6, 4), "p": (0.1, 0.9)}
RANGES |= {"base_c": (1.5, 4), "base_mu": (0.2, 4)}
LEAVES = ["x", "x", "(x - a)", "(b*x)", "(a + b*x)", "(0.37*x + 1)"]
UNARY = [
    *(
        "sin({})",
        "tanh({}/2)",
        "atan({})",
        "abs({})",
        "exp(-{}^2/4)",
        "{}^2",
        "{}^3/4",
        "exp({}/3)",
    ),
    *(
        "sqrt(abs({}))",
        "log(1 + {}^2)",
        "floor({})",
        "max({}, c)",
        "c*{}",
        "c + {}",
        "1/({} - 0.2)",
    ),
]
BINARY = ["{} + {}", "{} - c*{}", "{}*{}", "{}/(1 + {}^2)", "max({}, {})", "where(x > c, {}, {})"]


def formula(random, depth):
    if not depth:
        return random.choice(LEAVES)
    if random.random() < 0.55:
        return f"({random.choice(UNARY).format(formula(random, depth - 1))})"
    terms = formula(random, depth - 1), formula(random, random.integers(depth))
    return f"({random.choice(BINARY).format(*terms)})"


def family(random):
    base, free = BASES[random.integers(len(BASES))]
    F = fs.FoldedTransform(base, formula(random, random.integers(1, 3)), base_params=free)
    if random.random() < 0.15 and F.shapes:
        F = F.truncate(0.1, None)
    return F if F.shapes else family(random)


def one_at_a_time(method, shapes, *points):
    """The results, and the mask of those that came without a warning."""
    results, quiet = [], []
    for k, row in enumerate(zip(*shapes, strict=True)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(method(*(y[:, k] for y in points), *map(float, row)))
        quiet.append(not caught)
    return np.transpose(results), np.array(quiet)


def agree(name, F, shapes, *points, scale=np.abs, slack=0.0):
    method = getattr(F, name)
    right, quiet = one_at_a_time(method, shapes, *points)
    with warnings.catch_warnings():
        warnings.simplefilter("error" if quiet.all() else "ignore")
        found = np.asarray(method(*points, *shapes))
    with np.errstate(all="ignore"):
        wrong = ~(np.abs(found - right) <= RTOL * scale(right) + slack) & (found != right) & quiet
        wrong &= ~(np.isnan(found) & np.isnan(right))
        if name == "support":
            wrong |= np.isinf(right) & (found != right) & quiet
        if wrong.any() and points:
            moved = [one_at_a_time(method, shapes, points[0] * (1 + s))[0] for s in (-MOVE, MOVE)]
            wrong &= ~(np.abs(found - right) <= np.abs(moved - right).max(axis=0))
    where = np.argwhere(wrong)[:1].ravel()
    assert not wrong.any(), (
        *(name, F, [shape[where[-1]] for shape in shapes], [y[wrong][0] for y in points]),
        *(found[wrong][0], right[wrong][0]),
    )
    return right


def check(seed):
    random = np.random.default_rng(seed)
    F = family(random)
    names = F.shapes.split(", ")
    shapes = [random.uniform(*RANGES.get(name, (-1.5, 1.5)), ROWS) for name in names]
    shapes += [random.normal(size=ROWS), random.uniform(0.5, 2, ROWS)] * (random.random() < 0.3)
    levels = LEVELS + np.zeros(ROWS)
    y = one_at_a_time(F.ppf, shapes, levels)[0]
    with np.errstate(all="ignore"):
        # The error of a quantile is relative to |y| + p / pdf.
        density = one_at_a_time(F.pdf, shapes, y)[0]
        slack = RTOL * np.nan_to_num(levels / density, posinf=0.0)
    agree("ppf", F, shapes, levels, slack=slack)
    y = np.vstack([y, random.normal(size=ROWS), np.zeros(ROWS)])
    for name in ("pdf", "cdf", "sf", "pmf"):
        agree(name, F, shapes, y)
    for name in ("logpdf", "logcdf", "logsf", "logprob"):
        agree(name, F, shapes, y, scale=lambda log: np.maximum(np.abs(log), 1))
    variance = agree("var", F, shapes, slack=1e-28)
    agree("mean", F, shapes, slack=RTOL * np.sqrt(np.nan_to_num(variance, posinf=0.0)))
    agree("support", F, shapes, slack=1e-14)
    return ~np.isnan(Rows(F._family, shapes[: len(names)], most_laws=0).quantile(levels[3], False))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seeds", [range(30, 35), pytest.param(range(35, 50), marks=pytest.mark.slow)]
)
def test_a_batch_agrees_with_its_single_laws(seeds):
    batched = [check(seed) for seed in seeds]
    assert np.mean(batched) > 0.7
