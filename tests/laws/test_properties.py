"""Random formulas and bases, against a dense push-forward of quantiles by NumPy."""

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

SIZE = 200_000
BASES = [
    stats.norm(0.3, 1.2),
    stats.uniform(-2, 5),
    stats.beta(0.6, 2, -1, 3),
    stats.laplace(-0.2, 0.4),
    stats.gamma(2, 0, 0.5),
    stats.triang(0.3, -1, 2),
]
QUANTILES = [base.ppf((np.arange(SIZE) + 0.5) / SIZE) for base in BASES]

# Each term is its text, and the same function in NumPy.
UNARY = [
    ("sin({})", np.sin),
    ("cos(2*{})", lambda u: np.cos(2 * u)),
    ("tanh({}/2)", lambda u: np.tanh(u / 2)),
    ("atan({})", np.arctan),
    ("abs({})", np.abs),
    ("exp(-{}^2/4)", lambda u: np.exp(-(u**2) / 4)),
    ("{}^2", np.square),
    ("{}^3/4", lambda u: u**3 / 4),
    ("sqrt(abs({}))", lambda u: np.sqrt(np.abs(u))),
    ("log(1 + {}^2)", lambda u: np.log1p(u**2)),
    ("Mod({}, 1.5)", lambda u: u % 1.5),
    ("floor({})", np.floor),
]
BINARY = [
    ("{} + {}", np.add),
    ("{} - {}", np.subtract),
    ("{}*{}", np.multiply),
    ("{}/(1 + {}^2)", lambda u, v: u / (1 + v**2)),
    ("max({}, {})", np.maximum),
    ("min({}, {})", np.minimum),
]


def applied(operation, *terms):
    text, function = operation
    return f"({text.format(*(t[0] for t in terms))})", lambda x: function(*(t[1](x) for t in terms))


def line(slope, offset):
    return f"({slope}*x + {offset})", lambda x: slope * x + offset


lines = st.builds(line, st.sampled_from([1, -1, 0.37, 2.1]), st.sampled_from([0, 1, -0.43, 0.81]))
formulas = st.recursive(
    lines,
    lambda terms: (
        st.builds(applied, st.sampled_from(UNARY), terms)
        | st.builds(applied, st.sampled_from(BINARY), terms, terms)
    ),
    max_leaves=4,
)
poles = st.builds(applied, st.just(("{}/{}", np.divide)), formulas, lines)


@settings(
    max_examples=120,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(formulas | poles, st.integers(0, len(BASES) - 1))
@pytest.mark.slow
def test_random_formulas(formula, which):
    text, function = formula
    values = function(QUANTILES[which])
    turns = np.count_nonzero(np.diff(np.sign(np.diff(values))))
    assume(turns < 200)
    values = np.sort(values)
    dist = fs.FoldedTransform(BASES[which], text)

    # Just off the values themselves, which may be atoms that rounding has moved.
    y = values[np.linspace(200, SIZE - 200, 15).astype(int)]
    y = np.sort(y + 1e-9 * (1 + np.abs(y)))
    cdf = dist.cdf(y)
    assert_allclose(cdf, np.searchsorted(values, y, side="right") / SIZE, atol=(turns + 4) / SIZE)
    assert (np.diff(cdf) >= -1e-14).all()
    assert_allclose(cdf + dist.sf(y), 1, atol=1e-11)
    assert_allclose(dist.expect(lambda y: 1), 1, atol=1e-10)

    q = np.array([0.02, 0.31, 0.64, 0.97])
    y = dist.ppf(q)
    step = 1e-10 * np.abs(y) + 1e-14
    assert (dist.cdf(y - step) <= q + 1e-10).all()
    assert (dist.cdf(y + step) >= q - 1e-10).all()
