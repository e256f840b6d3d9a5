"""How often a fit's search misses its optimum, and what each of its strategies is worth.

python tests/benchmarks/search.py misses --first-seed 100 --seeds 4
python tests/benchmarks/search.py ablation --seeds 2

A fit has missed if it raises, or if its objective is worse by more than `MISS` than that of the
truth or of a search that starts there. Seconds are those of the processor.
"""

import argparse
import time
import warnings
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import stats

import foldstats as fs
from foldstats._fitting.search import estimate, local, starts

T, BOTH = fs.FoldedTransform, ("loc", "scale")
# In log-likelihood: one standard error, in one parameter.
MISS = 0.5


class Model(NamedTuple):
    family: Any
    truth: dict[str, float]
    bounds: dict[str, Any] | None = None


def normal(formula: str, loc: float, scale: float, **shapes: float) -> Model:
    family = T(stats.norm, formula, base_params=BOTH)
    return Model(family, {"base_loc": loc, "base_scale": scale, **shapes})


MODELS = {
    "cubic": Model(T(stats.norm, "x^3 - a*x", base_params="loc"), {"base_loc": 0.5, "a": 3}),
    "large cubic": normal("x^3 - a*x", 500, 1000, a=3e6),
    "tiny cubic": normal("x^3 - a*x", 5e-6, 1e-5, a=3e-10),
    "large quartic": normal("x^4 - a*x^2 + b*x", 0, 100, a=3e4, b=5e5),
    "quartic": Model(T(stats.norm(), "x^4 - a*x^2 + b*x"), {"a": 3, "b": 0.5}),
    "wave": Model(T(stats.uniform(2, 2), "x + 2*cos(w*x)"), {"w": 6}, {"w": (1, 10)}),
    "free wave": Model(
        T(stats.beta(2, 3, 2, 2), "x + A*cos(w*x)"), {"A": 2, "w": 6}, {"A": (0, 5), "w": (1, 10)}
    ),
    "kink": Model(T(stats.gamma, "abs(x - c)"), {"base_a": 3, "c": 2}),
    "logistic": Model(T(stats.beta, "r*x*(1 - x)"), {"base_a": 2, "base_b": 5, "r": 3.7}),
    "shifted square": normal("x^2 + c", 1, 0.7, c=-40),
    "throw": Model(T(stats.norm(0.6, 0.2), "v^2*sin(2*x)/9.81 + c"), {"v": 20, "c": 3}),
    "uniform": Model(T(stats.uniform, base_params=BOTH), {"base_loc": 3, "base_scale": 2}),
    "threshold": normal("exp(x) + c", 2, 0.3, c=10),
    "Weibull": Model(T(stats.expon(), "s*x^(1/c)"), {"c": 1.7, "s": 30}),
    "small Weibull": Model(
        T(stats.expon, "x^(1/c)", base_params="scale"), {"base_scale": 1e-6, "c": 2}
    ),
    "claims": normal("min(max(exp(x) - 500, 0), 20000)", 8, 1.5),
    "moving cap": normal("min(exp(x), c)", 1, 0.8, c=5),
    "sinh-arcsinh": Model(
        T(stats.norm(), "m + s*sinh((asinh(x) + e)/d)"), {"m": 10, "s": 2, "e": 0.5, "d": 0.8}
    ),
    "g-and-h": Model(
        T(stats.norm(), "m + s*(exp(g*x) - 1)/g*exp(h*x^2/2)"),
        {"m": 3, "s": 1, "g": 0.4, "h": 0.1},
        {"h": (0, None)},
    ),
    "square": normal("x^2", 150, 200),
    "mixture": Model(
        fs.mixture([T(stats.norm(), "a + x"), T(stats.norm(), "b + s*x")], ["p", "1 - p"]),
        {"a": 0, "b": 5, "s": 2, "p": 0.4},
        {"s": (0.2, None)},
    ),
}


def unchanged(objective, point, *_):
    return point


# Where each strategy lives, and what stands in for it when it is taken out.
STRATEGIES = {
    "other units": (starts, "_rescaled", lambda s: starts.Start(np.inf, False, s.problem.lo)),
    "bins": (estimate, "binned_search", lambda *_: []),
    "moves of folds": (local, "_move_landmarks", unchanged),
    "ridges": (local, "_follow_ridge", lambda objective, point, _: (point, True)),
    "simplex": (local, "_simplex", unchanged),
}


class Run(NamedTuple):
    cost: float
    seconds: float
    method: str


class Spy:
    """A strategy that notes its time, and whether it did more than its stand-in would have."""

    def __init__(self, module: Any, name: str, stand_in: Any) -> None:
        self._strategy, self._stand_in = getattr(module, name), stand_in
        self.seconds, self.mattered = 0.0, False

    def __call__(self, *args: Any) -> Any:
        start, found = time.process_time(), self._strategy(*args)
        self.seconds += time.process_time() - start
        self.mattered |= repr(found) != repr(self._stand_in(*args))
        return found


def cost_of(model: Model, y: np.ndarray, shapes: Any, method: str) -> float:
    function = model.family._penalized_nlpsf if method == "MPS" else model.family._penalized_nnlf
    return function((*shapes, 0, 1), y)


def run(model: Model, y: np.ndarray, method: str | None = None) -> Run:
    """A fit with no guess, scored by the objective of `method` or else by its own."""
    start = time.process_time()
    try:
        result = fs.fit(model.family, y, model.bounds)
    except fs.FoldError:
        return Run(np.inf, time.process_time() - start, method or "MPS")
    seconds, method = time.process_time() - start, method or result.method
    return Run(cost_of(model, y, result.params[:-2], method), seconds, method)


def reference(model: Model, y: np.ndarray, method: str) -> float:
    """The cost of the truth, or of the optimum beside it."""
    truth = [model.truth[name] for name in model.family.shapes.split(", ")]
    found = model.family.fit(y, *truth, floc=0, fscale=1, method=method)[:-2]
    bounds = [
        (model.bounds or {}).get(name, (None, None)) for name in model.family.shapes.split(", ")
    ]
    lo, hi = np.array(bounds, dtype=float).T
    candidates = [truth] if ((found < lo) | (found > hi)).any() else [truth, found]
    return min(cost_of(model, y, shapes, method) for shapes in candidates)


def samples(options: argparse.Namespace):
    for name in options.models:
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            model = MODELS[name]
            yield name, seed, model.family.rvs(**model.truth, size=options.size, random_state=seed)


def misses(options: argparse.Namespace) -> None:
    """The share of fits that miss."""
    missed = []
    for name, seed, y in samples(options):
        found = run(MODELS[name], y)
        loss = found.cost - reference(MODELS[name], y, found.method)
        missed.append(loss > MISS)
        note = f"  missed by {loss:.3g}" * bool(missed[-1])
        print(f"{name:16} {seed:4} {found.method} {found.seconds:5.2f} s{note}", flush=True)
    print(f"{sum(missed)} of {len(missed)} fits missed their optimum")


def ablation(options: argparse.Namespace) -> None:
    """Each strategy taken out in turn, on the samples in whose fit it did something."""
    tally = {key: np.zeros(4) for key in options.strategies}
    for name, seed, y in samples(options):
        with ExitStack() as stack:
            spies = {key: Spy(*STRATEGIES[key]) for key in tally}
            for key, spy in spies.items():
                stack.enter_context(mock.patch.object(*STRATEGIES[key][:2], spy))
            whole = run(MODELS[name], y)
        notes = []
        for key, spy in spies.items():
            if not spy.mattered:
                tally[key][3] += spy.seconds
                continue
            with mock.patch.object(*STRATEGIES[key]):
                without = run(MODELS[name], y, whole.method)
            loss = without.cost - whole.cost
            tally[key] += 1, loss > MISS, loss < -MISS, whole.seconds - without.seconds
            notes += [f"{key} {loss:+.2g}"] * bool(abs(loss) > MISS / 10)
        print(f"{name:16} {seed:4} {whole.seconds:5.2f} s  {', '.join(notes)}", flush=True)
    print(f"{'without':18} fits  worse  better  seconds saved")
    for key, (count, worse, better, saved) in tally.items():
        print(f"{key:18} {count:4.0f} {worse:6.0f} {better:7.0f} {saved:14.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["misses", "ablation"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=4, help="for each model")
    parser.add_argument("--size", type=int, default=300)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=list(STRATEGIES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fs.FoldWarning)
    {"misses": misses, "ablation": ablation}[arguments.study](arguments)
