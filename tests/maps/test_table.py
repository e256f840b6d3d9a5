"""Tables, against the functions that they were sampled from."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from foldstats import FoldedTransform, FoldError, FoldWarning, SampledMap
from foldstats._folding.curve import Region
from foldstats._folding.pieces import Status

both_methods = pytest.mark.parametrize("method", ["smooth", "linear"])
# Many of the random tables do zigzag.
may_zigzag = pytest.mark.filterwarnings("ignore:The table turns or stalls")


def pieces_of(g, lo, hi):
    nodes = np.linspace(max(lo, -1e3), min(hi, 1e3), 9)
    pieces = g._pieces(Region(nodes, np.full(8, 1 / 8), (lo, hi), 1e-16))
    assert_array_equal(pieces.x.ravel()[[0, -1]], [lo, hi])
    assert_array_equal(pieces.x[1:, 0], pieces.x[:-1, 1])
    assert np.all(pieces.x[:, 0] < pieces.x[:, 1])
    return pieces


def turns(pieces):
    """Where the direction changes, and the direction between those places."""
    change = np.flatnonzero(np.diff(pieces.status)) + 1
    return pieces.x[change, 0], list(pieces.status[np.append(0, change)])


def slopes(pieces, x):
    return pieces.curve.jet(x, pieces.segment[pieces.holding(x)])[1]


def chebyshev(lo, hi, n):
    return lo + (hi - lo) * np.sin(np.linspace(0, np.pi / 2, n)) ** 2


def adaptive(lo, hi, edge):
    """Grids that an adaptive model leaves: one on another, and bisections toward an edge."""
    closer = edge + np.outer([-1, 0.7], 2.0 ** -np.arange(2, 60)).ravel()
    grids = chebyshev(lo, hi, 129), chebyshev(lo, edge, 257), chebyshev(edge, hi, 257)
    return np.concatenate([*grids, closer, grids[0][1:-1] + 1e-13])


GRIDS = {
    "even": np.linspace(2, 4, 2001),
    "random": np.append([2, 4], np.random.default_rng(0).uniform(2, 4, 4000)),
    "adaptive": adaptive(2, 4, 2.9),
}


@pytest.mark.parametrize("grid, tolerance", [("even", 1e-10), ("random", 1e-7), ("adaptive", 1e-6)])
def test_smooth_data(grid, tolerance):
    x, at = GRIDS[grid], np.linspace(2, 4, 7919)
    pieces = pieces_of(SampledMap(x, x + 2 * np.cos(6 * x)), 2, 4)
    k = np.arange(4, 8)
    assert_allclose(pieces.x[1:, 0], (k * np.pi + (-1) ** k * np.arcsin(1 / 12)) / 6, tolerance)
    assert_allclose(pieces(at), at + 2 * np.cos(6 * at), rtol=0, atol=tolerance)
    assert_allclose(slopes(pieces, at), 1 - 12 * np.sin(6 * at), rtol=0, atol=12 * tolerance)


@pytest.mark.parametrize("offset, scale", [(5e-9, 1e-9), (2.4e6, 50), (0, 1e-100), (0, 1e100)])
def test_any_units(offset, scale):
    x = offset + scale * np.linspace(0, 3, 301)
    g = SampledMap(x, scale * np.sin((x - offset) / scale))
    pieces = g._pieces(Region(x, np.diff(x), (x[0], x[-1]), 1e-16))
    assert_allclose(pieces.y / scale, [[0, 1], [1, np.sin(3)]], rtol=1e-10)


def test_logarithmic_steps():
    x, at = np.geomspace(1e-12, 1e3, 1501), np.geomspace(1e-12, 1e3, 997)
    assert_allclose(SampledMap(x, np.sqrt(x))(at), np.sqrt(at), rtol=1e-10)


def test_folds_at_one_height_share_it():
    y = x = np.linspace(0, 1, 2001)
    for _ in range(3):
        y = 3.9 * y * (1 - y)
    second = 3.9 * 0.975 * 0.025
    critical = pieces_of(SampledMap(x, y), 0, 1).critical
    assert_allclose(critical, [0, second, 3.9 * second * (1 - second), 0.975], rtol=1e-12)


@pytest.mark.parametrize("rows", [5, 8, 20, 21, 200, 201])
@pytest.mark.parametrize("power, directions", [(2, [-1, 1]), (3, [1]), (4, [-1, 1]), (9, [1])])
def test_stationary_points(rows, power, directions):
    x = np.arange(rows) - (rows - 1) / 2
    assert turns(pieces_of(SampledMap(x, x**power), x[0], x[-1]))[1] == directions


def test_a_fold_in_the_last_step():
    x = np.linspace(0, np.pi / 2 + 0.002, 100)
    assert_allclose(turns(pieces_of(SampledMap(x, np.sin(x)), 0, x[-1]))[0], [np.pi / 2])


@pytest.mark.parametrize("corner", [2.9, 2.9005, 2.90003, 2.90091])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("left, right", [(-1, 2), (0, 1), (1, 0), (1, 3)])
def test_corners(corner, grid, left, right):
    x = adaptive(2, 4, corner) if grid == "adaptive" else GRIDS[grid]
    y = 0.1 + np.where(x < corner, left, right) * np.expm1(x - corner)
    pieces = pieces_of(SampledMap(x, y), 2, 4)
    assert list(pieces.status) == [np.sign(left), np.sign(right)]
    assert_allclose(pieces.x[0, 1], corner, rtol=1e-6)
    assert np.all(pieces.y[pieces.status == Status.FLAT] == 0.1)
    at = corner + np.array([-2e-4, 2e-4])
    assert_allclose(slopes(pieces, at), [left, right] * np.exp(at - corner), rtol=1e-4)


def test_a_plateau_among_logarithmic_steps():
    x = np.geomspace(1e-9, 1e3, 500)
    places, directions = turns(pieces_of(SampledMap(x, np.maximum(x, 1e-4)), x[0], x[-1]))
    assert directions == [0, 1]
    assert_allclose(places, [1e-4])


@both_methods
def test_a_plateau_that_wobbles_by_rounding(method):
    x = np.linspace(0, 3, 301)
    y = (x - 0.1).clip(0) - (x - 0.4).clip(0)
    assert len(np.unique(y[x > 0.5])) > 1
    assert turns(pieces_of(SampledMap(x, y, method=method), 0.2, 3))[1] == [1, 0]


@pytest.mark.parametrize("digits", [6, 8, 10])
def test_rounded_values_make_no_corners(digits):
    x = GRIDS["even"]
    assert len(pieces_of(SampledMap(x, (x + 2 * np.cos(6 * x)).round(digits)), 2, 4)) == 5


def test_slight_noise_in_a_cluster_is_no_fold():
    x = np.unique(GRIDS["adaptive"])
    y = np.exp(x) + np.random.default_rng(0).normal(0, 1e-10, len(x))
    assert turns(pieces_of(SampledMap(x, y), 2, 4))[1] == [1]


def test_a_trapezoid_keeps_its_top():
    g = SampledMap([0, 1, 2, 3, 10, 11, 12, 13], [0, 1, 2, 3, 3, 2, 1, 0])
    assert_array_equal(pieces_of(g, 0, 13).y, [[0, 3], [3, 3], [3, 0]])


def test_a_jump_does_not_ring():
    x = np.linspace(0, 1, 101)
    g, at = SampledMap(x, np.exp(x) + (x > 0.505)), np.array([0.495, 0.515])
    assert turns(pieces_of(g, 0, 1))[1] == [1]
    assert_allclose(g(at), np.exp(at) + (at > 0.505), rtol=1e-12)


@both_methods
def test_a_coarse_power_curve(method):
    speed, power = [0, 3, 4, 6, 9, 12, 25, 25.1, 30], [0, 0, 40, 220, 820, 2000, 2000, 0, 0]
    places, directions = turns(pieces_of(SampledMap(speed, power, method=method), 0, 30))
    assert_array_equal(places, [3, 12, 25, 25.1])
    assert directions == [0, 1, 0, -1, 0]


@may_zigzag
@pytest.mark.parametrize("seed", range(4))
def test_rough_data_turn_only_where_their_rows_do(seed):
    rng = np.random.default_rng(seed)
    for rows in rng.integers(2, 40, 50):
        x = np.cumsum(rng.lognormal(0, seed, rows).clip(0.05, 20))
        steps = rng.choice([-1, 0, 1], rows, p=[0.1, 0.1, 0.8]) * rng.lognormal(0, seed + 0.1, rows)
        g = SampledMap(x, y := np.cumsum(steps))
        pieces = pieces_of(g, x[0], x[-1])
        assert_array_equal(g(x), y)
        assert len(turns(pieces)[0]) <= np.count_nonzero(np.diff(np.sign(steps[1:])))
        inside = np.diff(g(np.linspace(*pieces.x.T, 200)), axis=0)
        assert np.all(np.where(pieces.status, inside * pieces.status, -abs(inside)) >= -1e-12)


def test_dydx_is_used():
    x, at = np.linspace(0, 6, 13), np.linspace(0, 6, 200)
    g = SampledMap(x, np.sin(x), dydx=np.cos(x))
    assert_allclose(slopes(pieces_of(g, 0, 6), x), np.cos(x), rtol=1e-14)
    errors = [np.abs(h(at) - np.sin(at)).max() for h in (g, SampledMap(x, np.sin(x)))]
    assert errors[0] < errors[1] / 2


def test_dydx_shows_a_fold_that_the_rows_hide():
    assert_allclose(pieces_of(SampledMap([0, 2], [0, 0], dydx=[2, -2]), 0, 2).y, [[0, 1], [1, 0]])


@pytest.mark.parametrize("rows", [4, 5, 100, 101])
def test_dydx_at_a_corner(rows):
    x = np.linspace(-1, 1, rows)
    pieces = pieces_of(SampledMap(x, x.clip(0), dydx=x >= 0), -1, 1)
    assert turns(pieces)[1] == [0, 1]


def test_linear_joins_the_rows():
    x, y, at = [0, 1, 3, 4], [0, 2, 2, -1], np.linspace(0, 4, 33)
    g = SampledMap(x, y, method="linear")
    assert_allclose(g(at), np.interp(at, x, y))
    pieces = pieces_of(g, 0.5, 3.5)
    assert_array_equal(pieces.y, [[1, 2], [2, 2], [2, 0.5]])
    assert_array_equal(slopes(pieces, np.array([0.7, 2, 3.2])), [2, 0, -3])


@both_methods
@pytest.mark.parametrize(
    "ends, directions",
    [
        ((-np.inf, np.inf), [2, 1, 2]),
        ((0.25, 7), [1, 2]),
        ((0.31, 0.32), [1]),
        ((1, 2), [2]),
        ((-3, -2), [2]),
        ((-1e-16, 1 + 4e-16), [1]),
        ((0, 1 + 1e-12), [1, 2]),
    ],
)
def test_nothing_is_extrapolated(method, ends, directions):
    x = np.linspace(0, 1, 11)
    g = SampledMap(x, np.exp(x), method=method)
    assert turns(pieces_of(g, *ends))[1] == directions
    assert np.isnan(g([-0.1, 1.1, np.nan, np.inf])).all()


X, Y = np.array([0, 1, 2, 4, 5, 8]), np.array([3, 1, 0, 2, 6, 7])


@both_methods
@pytest.mark.parametrize(
    "untidy",
    [
        list,
        lambda c: c[::-1],
        lambda c: c[[3, 0, 5, 1, 3, 4, 2, 0]],
        lambda c: np.append(c, c * (1 + 2e-16)),
        lambda c: np.insert(c.astype(float), [0, 2], np.nan),
        lambda c: [*c, None, " "],
        lambda c: np.ma.masked_equal([*c, -99], -99),
        lambda c: c[:, None],
        lambda c: c.astype(np.uint8),
        lambda c: c.astype(str),
    ],
)
def test_an_untidy_table_gives_the_clean_result(method, untidy):
    at = np.linspace(0, 8, 50)
    expected = SampledMap(X * 1.0, Y * 1.0, method=method)(at)
    assert_array_equal(SampledMap(untidy(X), untidy(Y), method=method)(at), expected)


def test_pandas_columns_and_labels():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"x": [*X, None], "y": [*Y, None]}, index=range(10, 17), dtype="Int64")
    assert_array_equal(SampledMap(frame.x, frame[["y"]])(X), Y)
    frame.loc[12, "x"] = pd.NA
    with pytest.raises(FoldError, match="row 12 of the table, x is missing"):
        SampledMap(frame.x, frame.y)


@pytest.mark.parametrize(
    "x, y, options, message",
    [
        ([2, 1, 0, 2], [5, 1, 0, 6], {}, "x = 2.0: y is 5.0 in row 0 .* but 6.0 in row 3"),
        ([0, 1, 1], [0, 1, 1], {"dydx": [1, 1, 2]}, "dydx is 1.0 in row 1"),
        ([None, 0, np.nan], [None, 1, 2], {}, "row 2 .* x is missing"),
        ([0, 1, 2], [0, np.inf, 2], {}, "row 1 .* y is infinite"),
        ([0, 1, 2], [0, 1, "n/a"], {}, "row 2 .* y is 'n/a'"),
        ([0, 1, 2], [0, 1j, 2], {}, "row 1 .* y is 1j"),
        ([0, 1, 2], [0, 1], {}, "x has 3, y has 2"),
        ([0, 1], np.eye(2), {}, r"shape is \(2, 2\)"),
        ([0, 1], [0, [1, 2]], {}, "ragged"),
        ([1, 1], [2, 2], {}, "at least two rows"),
        ([], [], {}, "at least two rows"),
        ([0, 1e-300], [0, 1e300], {}, "Change the units"),
        ([0, 1], [0, 1], {"method": "cubic"}, "'smooth' or 'linear'"),
        ([0, 1], [0, 1], {"method": "linear", "dydx": [1, 1]}, "cannot use dydx"),
    ],
)
def test_refusals(x, y, options, message):
    with pytest.raises(FoldError, match=message):
        SampledMap(x, y, **options)


@pytest.mark.parametrize("y", [np.sin, None, "ab", np.array([0, 1], dtype="datetime64[D]")])
def test_wrong_types(y):
    with pytest.raises(TypeError, match="y must be a column of numbers"):
        SampledMap([0, 1], y)


@both_methods
@pytest.mark.parametrize("size", [1e-4, 1e-2, 10])
def test_noise_warns(method, size):
    x = np.linspace(0, 3, 1001)
    y = np.sin(x) + np.random.default_rng(0).normal(0, size, len(x))
    with pytest.warns(FoldWarning, match="look like noise.*make_smoothing_spline"):
        SampledMap(x, y, method=method)


@both_methods
def test_it_copies_its_input_and_pickles(method):
    x, y = X * 1.0, Y * 1.0
    g = SampledMap(x, y, method=method)
    x[:] = y[:] = 0
    assert_array_equal(pickle.loads(pickle.dumps(g))(X), Y)
    assert repr(g) == f"SampledMap(<6 rows, x from 0 to 8>, method={method!r})"


@both_methods
def test_a_long_table_takes_little_memory(method):
    x = np.linspace(0, 3, 300_000)
    y = np.sin(x)
    tracemalloc.start()
    try:
        pieces = pieces_of(SampledMap(x, y, method=method), 0, 3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(turns(pieces)[0], [np.pi / 2], rtol=1e-5)
    assert peak < 40 * x.nbytes


@pytest.mark.parametrize("grid", GRIDS)
def test_the_cosine_of_a_uniform_angle_is_arcsine(grid):
    x, y = GRIDS[grid], np.linspace(-0.999, 0.999, 101)
    dist = FoldedTransform(stats.uniform(2, 2), SampledMap(x, np.cos(np.pi * x)))
    truth = stats.arcsine(-1, 2)
    assert_allclose(dist.pdf(y), truth.pdf(y), rtol=1e-6)
    assert_allclose(dist.cdf(y), truth.cdf(y), rtol=1e-6)


def test_a_plateau_between_rows_has_its_mass():
    x = np.linspace(0, 3, 2001)
    dist = FoldedTransform(stats.uniform(0, 3), SampledMap(x, np.minimum(2 * np.sin(x), 1)))
    assert_allclose(dist.atoms(), [[1], [2 * np.pi / 9]], rtol=1e-7)


def test_linear_gives_a_stepped_density():
    g = SampledMap([0, 1, 3, 4], [0, 2, 2, -1], method="linear")
    dist = FoldedTransform(stats.uniform(0, 4), g)
    assert_allclose(dist.pdf([-0.5, 1]), [1 / 12, 1 / 12 + 1 / 8], rtol=1e-12)
    assert_allclose(dist.atoms(), [[2], [0.5]], rtol=1e-12)


@both_methods
def test_a_table_must_cover_the_base(method):
    g = SampledMap([0, 1, 2], [0, 1, 4], method=method)
    with pytest.raises(FoldError, match="domain="):
        FoldedTransform(stats.norm(), g).cdf(1)
    dist = FoldedTransform(stats.uniform(-2, 8), g, domain=(0, 2))
    assert_allclose(dist.cdf(1), 0.5, rtol=1e-12)
