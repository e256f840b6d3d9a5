"""The product against values computed in 120-digit arithmetic.

A probe passes if |got − value| ≤ rtol · size + slack. `size` is |value|, except |y| + p / pdf(y)
for a quantile, |mean| + sd for a mean, and max(1, |value|) for a logarithm. `slack` is what moving
y by 64 roundings does to the true value. Probes of the zone "edge" are for formulas only.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

CASES = json.loads((Path(__file__).parent / "reference" / "cases.json").read_text())
RTOL = {"symbolic": 1e-10, "callable": 1e-7, "ode": 1e-6, "sampled": 1e-4}
RUNS = [pytest.param(c, form, id=f"{c['name']}-{form}") for c in CASES for form in c["forms"]]
LARGE_RUNS = [
    pytest.param(*run.values, id=run.id, marks=[pytest.mark.slow] * ("many-folds" in run.id))
    for run in RUNS
]


class Ripple(stats.rv_continuous):
    """The paper's base, by its density alone."""

    def _pdf(self, x):
        area = 2 * (self.b - self.a) - (np.cos(5 * self.b) - np.cos(5 * self.a)) / 5
        return (np.sin(5 * x) + 2) / area


def as_function(text, name="x"):
    symbol = sympy.Symbol(name, real=True)
    function = sympy.lambdify(symbol, sympy.sympify(text, {name: symbol}), ["scipy", "numpy"])
    return np.errstate(all="ignore")(lambda x: function(np.asarray(x, dtype=float)))


def build(case, form):
    name, numbers = case["base"].rstrip(")").split("(")
    args = [float(number) for number in numbers.split(",")]
    dist = Ripple(a=args[0], b=args[1]) if name == "ripple" else getattr(stats, name)(*args)
    spec = case["map"]
    if form == "ode":
        force = as_function(spec["force"], "y")
        ode = fs.ODEMap(lambda t, y, x: [y[1], -force(y[0])], lambda x: [0.0, x], spec["t"])
        return fs.FoldedTransform(dist, ode)
    for text in spec.get("chain", [spec.get("expr")]):
        g = text if form == "symbolic" else as_function(text)
        g = fs.IteratedMap(g, spec.get("iterate", 1))
        if form == "sampled":
            x = np.linspace(*dist.support(), 2001)
            g = fs.SampledMap(x, g(x))
        dist = fs.FoldedTransform(dist, g)
    return dist


def probes_of(case, form):
    return [p for p in case["probes"] if form == "symbolic" or p["zone"] == "bulk"]


def check(got, probe, form):
    want = float(probe["value"])
    atol = RTOL[form] * probe["size"] + probe["slack"] if np.isfinite(want) else 0
    assert_allclose(got, want, rtol=0, atol=atol, err_msg=str(probe))


@pytest.mark.parametrize(("case", "form"), RUNS)
def test_each_probe_alone(case, form):
    dist = build(case, form)
    for probe in probes_of(case, form):
        with warnings.catch_warnings():
            if not np.isfinite(float(probe["value"])):
                warnings.filterwarnings("ignore", "The .* does not exist", fs.FoldWarning)
            check(
                getattr(dist, probe["call"])(*[probe[k] for k in ["at"] if k in probe]), probe, form
            )
    if "folds" in case:
        assert_allclose(dist.folding().points[1:-1], case["folds"], rtol=0, atol=RTOL[form] / 100)


@pytest.mark.parametrize(("case", "form"), LARGE_RUNS)
def test_probes_inside_a_large_call(case, form, tabulated_share):
    """The tables answer most of such a call, and must not show."""
    dist, random = build(case, form), np.random.default_rng(0)
    draws, levels = dist.rvs(60_000, random_state=random), random.random(60_000)
    probes = [p for p in probes_of(case, form) if "at" in p]
    for call in sorted({p["call"] for p in probes}):
        some = [p for p in probes if p["call"] == call]
        points = np.append([p["at"] for p in some], levels if call in ("ppf", "isf") else draws)
        for got, probe in zip(getattr(dist, call)(points), some, strict=False):
            check(got, probe, form)
        if not len(dist.atoms()[0]):  # draws on a point mass lie at the edge of a table
            assert tabulated_share(len(points)) > 0.8, call
