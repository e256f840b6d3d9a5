"""The batch of lines against the one-at-a-time path, on random formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import foldstats as fs
from foldstats._folding.curve import Region
from foldstats._folding.pieces import Status
from foldstats._folding.unfolding import crossings
from foldstats._lines.formula import formula_lines

LEAVES = ["x", "x", "x", "(x - a)", "(b*x)", "(a*x + b)"]
CONSTANTS = ["a", "b", "a", "b", "1", "2", "0.5", "(a*b)"]
UNARY = [
    *("sin({})", "cos({})", "tan({}/2)", "exp({}/2)", "tanh({})", "atan({})", "asinh({})"),
    *("({})^2", "({})^3", "1/({})", "sqrt({})", "log({})", "asin({}/3)", "erf({})", "cbrt({})"),
    *("abs({})", "abs({})^b", "sign({})", "floor({})", "exp(-({})^2)", "log(1 + ({})^2)"),
]
BINARY = [
    *("({} + {})", "({} - {})", "({} * {})") * 2,
    *("({} / {})", "max({}, {})", "min({}, {})", "where(x > a, {}, {})", "hypot({}, {})"),
]
WINDOW, ROWS = (-4.0, 5.0), 4


def random_formula(rng, depth):
    if not depth:
        return rng.choice(LEAVES)
    if rng.random() < 0.45:
        return rng.choice(UNARY).format(random_formula(rng, depth - 1))
    other = (
        rng.choice(CONSTANTS) if rng.random() < 0.4 else random_formula(rng, rng.integers(depth))
    )
    return rng.choice(BINARY).format(*rng.permutation([random_formula(rng, depth - 1), other]))


def length(x, mask):
    return np.sum((x[1] - x[0])[mask])


def compare_row(lines, row, pieces, rng):
    """Whether both paths resolve a row. If so, they must agree on it."""
    mine = np.flatnonzero(lines.curve == row)
    x, y, status = lines.x[:, mine], lines.y[:, mine], lines.status[mine]
    assert (x[0, 0], x[1, -1]) == WINDOW
    assert (x[0, 1:] == x[1, :-1]).all()
    assert (x[0] <= x[1]).all()
    both = (x, status), (pieces.x.T, pieces.status)
    if any(length(ends, kinds == Status.UNRESOLVED) > 1e-12 for ends, kinds in both):
        return False
    found, expected = (length(ends, kinds == Status.UNDEFINED) for ends, kinds in both)
    assert_allclose(found, expected, atol=1e-9)

    points = rng.uniform(*WINDOW, 12)
    holding, values = np.searchsorted(x[0], points) - 1, pieces(points)
    known = status[holding] <= Status.RISING
    found, error = lines.values(mine[holding[known]], points[known])
    with np.errstate(all="ignore"):
        error += pieces.curve.errors(points, pieces.segment[pieces.holding(points)])[0][known]
    assert (np.abs(found - values[known]) <= 8 * error + 1e-12 * np.abs(found) + 1e-290).all()

    sloped, low, high = np.abs(status) == 1, y.min(axis=0), y.max(axis=0)
    heights = np.append(y[np.isfinite(y)], 0.0)
    for level in values[sloped[holding]]:
        # Beside a critical value, rounding decides the number of roots.
        if not np.abs(heights - level).min() > 1e-6 * (1 + abs(level)) or abs(level) > 1e6:
            continue
        passing = mine[sloped & (low < level) & (level < high)]
        roots = lines.roots(passing, np.full(len(passing), level))
        _, piece, places, _ = crossings(pieces, np.array([level]))
        assert_allclose(roots.x, places, rtol=1e-8, atol=1e-8)
        assert (lines.status[passing] == pieces.status[piece]).all()
        with np.errstate(all="ignore"):
            logs = np.log(np.abs(pieces.curve.jet(places, pieces.segment[piece])[1]))
        assert not (np.abs(roots.log_slope - logs) > 1e-9 + 100 * roots.term_error).any()

    # Each path's critical values are among the other's, but for a pause that only one has seen.
    turning = np.append(True, pieces.status[1:] != pieces.status[:-1]) & pieces.known
    for value in pieces.y[turning, 0]:
        assert np.isclose(y, value, rtol=1e-9, atol=1e-9).any() or not lines.resolved[row]
    turning = np.append(True, status[1:] != status[:-1]) & (status <= Status.RISING)
    for value in y[0, turning] if lines.resolved[row] and pieces.known.all() else ():
        assert np.isclose(pieces.y, value, rtol=1e-9, atol=1e-9).any()
    return True


def compare_formula(seed):
    """The number of rows of one random formula that could be compared."""
    rng = np.random.default_rng(seed)
    g = fs.SymbolicMap(f"{random_formula(rng, rng.integers(1, 4))} + 0*x", var="x")
    values = {"a": rng.uniform(-2, 2, ROWS), "b": rng.uniform(0.2, 2.5, ROWS)}
    # Whole numbers make folds, breaks and ends coincide.
    values["a"][0], values["b"][0] = rng.integers(-1, 3), rng.integers(1, 3)
    lines = formula_lines(g._node, values, np.tile(np.array(WINDOW)[:, None], ROWS))
    region = Region(np.linspace(*WINDOW, 33), np.full(32, 1 / 32), WINDOW, 1e-24)
    compared = 0
    for row in np.flatnonzero(np.bincount(lines.curve) < 200):
        given = {name: column[row] for name, column in values.items()}
        try:
            compared += compare_row(lines, row, g._bind(given)._pieces(region), rng)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {g!r} at {given}: {error}") from error
    return compared


@pytest.mark.slow
@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 300), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_the_batch_agrees_with_one_row_at_a_time(seeds):
    assert sum(map(compare_formula, seeds)) > 0.85 * ROWS * len(seeds)
