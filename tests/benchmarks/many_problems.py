"""Seeded problems of many inputs whose laws are known, and the error of their estimates.

They go to the estimator as they stand, since reduction would solve some of them exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from foldstats._expression.parse import parse
from foldstats._family.bases import family_of
from foldstats._maps.several.capped import Capped
from foldstats._maps.several.formula import Formulas
from foldstats._several.inputs import Inputs
from foldstats._several.many.law import many_inputs

# The probabilities, in each tail, at which the bulk is compared with the truth.
BULK = np.geomspace(0.01, 0.5, 40)


class Problem(NamedTuple):
    """A formula in x0, x1, …, the distributions of those, and that of the result."""

    formula: str
    inputs: list[Any]
    truth: Any

    def law(self, rtol: float | None = None, cap: int | None = None):
        names = [f"x{k}" for k in range(len(self.inputs))]
        laws = [family_of(one).source.law({}) for one in self.inputs]
        g = Formulas([parse(self.formula)], names)
        return many_inputs(Capped(g, cap) if cap else g, Inputs(names, laws), rtol)


class Greatest(NamedTuple):
    """The maximum of independent variables."""

    parts: list[Any]

    def cdf(self, y):
        return np.prod([part.cdf(y) for part in self.parts], axis=0)

    def sf(self, y):
        return -np.expm1(np.sum([part.logcdf(y) for part in self.parts], axis=0))


def terms(indices, form: str = "{}", joint: str = " + ") -> str:
    return joint.join(form.format(f"x{k}") for k in indices)


def blend(random) -> Problem:
    a, b = random.uniform(0.2, 1.5, 2)
    formula = f"(x0 + {a}*x1*x2)/sqrt(1 + ({a}*x2)^2) + {b}*x3"
    return Problem(formula, [stats.norm()] * 4, stats.norm(0, np.hypot(1, b)))


def gamma_sum(random) -> Problem:
    shapes = random.uniform(0.7, 5, random.integers(3, 13))
    return Problem(terms(range(len(shapes))), [*map(stats.gamma, shapes)], stats.gamma(sum(shapes)))


def share(random) -> Problem:
    shapes = random.uniform(1, 6, random.integers(3, 7))
    formula = f"(x0 + x1)/({terms(range(len(shapes)))})"
    return Problem(
        formula, [*map(stats.gamma, shapes)], stats.beta(sum(shapes[:2]), sum(shapes[2:]))
    )


def product(random) -> Problem:
    sigmas = random.uniform(0.1, 0.8, random.integers(3, 31))
    formula = terms(range(len(sigmas)), joint="*")
    return Problem(formula, [*map(stats.lognorm, sigmas)], stats.lognorm(np.linalg.norm(sigmas)))


def squares(random) -> Problem:
    means = random.uniform(0, 1.5, count := random.integers(3, 9))
    truth = stats.ncx2(count, means @ means)
    return Problem(terms(range(count), "{}^2"), [*map(stats.norm, means)], truth)


def studentized(random) -> Problem:
    mean, df = random.uniform(0.1, 2), random.integers(2, 6)
    formula = f"x0/sqrt(({terms(range(1, df + 1), '{}^2')})/{df})"
    return Problem(formula, [stats.norm(mean), *[stats.norm()] * df], stats.nct(df, mean))


def greatest(random) -> Problem:
    kinds = stats.norm, stats.logistic, stats.uniform, stats.gumbel_r
    parts = [kinds[k](random.normal(0, 0.5), random.uniform(0.5, 2)) for k in random.choice(4, 3)]
    return Problem("max(x0, x1, x2)", parts, Greatest(parts))


def folded(random) -> Problem:
    a, mean = random.uniform(0.2, 1), random.uniform(0.1, 2)
    formula = f"abs((x0 + {a}*x1*x2)/sqrt(1 + ({a}*x2)^2) + {mean})"
    return Problem(formula, [stats.norm()] * 3, stats.foldnorm(mean))


def wave(random) -> Problem:
    formula = f"sin(2*pi*({random.integers(1, 4)}*x0 + {random.uniform(0.2, 2)}*x1*x2))"
    return Problem(formula, [stats.uniform()] * 3, stats.arcsine(-1, 2))


def pole(random) -> Problem:
    a = random.uniform(0.1, 1)
    return Problem(
        f"x0/x1 + {a}*x2", [stats.norm(), stats.norm(), stats.cauchy()], stats.cauchy(0, 1 + a)
    )


KINDS: list[Callable[[np.random.Generator], Problem]] = [
    blend, gamma_sum, share, product, squares, studentized, greatest, folded, wave, pole,
]  # fmt: skip


def problem(seed: int) -> Problem:
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))


@np.errstate(all="ignore")
def true_error(law, truth, tails=BULK) -> float:
    """The greatest relative error of the probabilities in both tails."""
    below, above = truth.cdf(law.quantile(tails, False)), truth.sf(law.quantile(tails, True))
    return float(np.max(np.abs(tails / np.array([below, above]) - 1)))
