"""What the plots draw, read back from matplotlib's artists."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

F = fs.FoldedTransform


@pytest.fixture
def ax():
    """Axes that belong to no window. What was drawn in them must render without a warning."""
    figure = Figure(figsize=(5, 4), dpi=30)
    yield figure.subplots()
    figure.draw_without_rendering()


def curve(ax):
    y, height = ax.lines[0].get_xydata().T
    return y[~np.isnan(height)], height[~np.isnan(height)]


def crosses(ax, at):
    """Whether a segment of the line passes from below a value of y to it or beyond."""
    y, height = ax.lines[0].get_xydata().T
    return bool(((y[:-1] < at) & (y[1:] >= at) & ~np.isnan(np.diff(height))).any())


def test_infinite_peak_runs_off_the_top(ax):
    assert F(stats.norm(), "x^2").plot(ax=ax) is ax
    y, height = curve(ax)
    assert_allclose(height, stats.chi2(1).pdf(y), rtol=1e-9)
    bottom, top = ax.get_ylim()
    assert bottom == 0 and stats.chi2(1).pdf(0.5) < top < 2 < height.max()


def test_gap_is_level_and_no_line_crosses_its_jumps(ax):
    fs.plot.pdf(F(stats.uniform(-1, 3), "1/x"), ax=ax)
    y, height = curve(ax)
    assert_allclose(height, np.where((y > -1) & (y < 0.5), 0, 1 / (3 * y**2)), rtol=1e-9)
    assert not crosses(ax, -1) and not crosses(ax, 0.5) and crosses(ax, 2)
    assert 4 / 3 < ax.get_ylim()[1] < 1.5


@pytest.mark.parametrize(
    ("base", "g"), [(stats.cauchy(), "x"), (stats.norm(0, 2), "tan(x)"), (stats.norm(), "1/x")]
)
def test_heavy_tails_are_cut(ax, base, g):
    Y = F(base, g)
    lo, hi = Y.plot(ax=ax).get_xlim()
    assert hi - lo < 60 and Y.cdf(hi) - Y.cdf(lo) > 0.9


@pytest.mark.parametrize(("mean", "sd"), [(5e-9, 2e-9), (2.4e6, 50)])
def test_view_follows_the_scale(ax, mean, sd):
    F(stats.norm(mean, sd)).plot(ax=ax)
    assert_allclose((np.array(ax.get_xlim()) - mean) / sd, [-4, 4], atol=0.5)
    assert 1 < ax.get_ylim()[1] / stats.norm(mean, sd).pdf(mean) < 1.1


def test_a_narrowly_missed_fold_is_cut_like_a_fold(ax):
    F(stats.uniform(-1, 2), "x^3 + 1e-3*x").plot(ax=ax)
    assert ax.get_ylim()[1] < 10 < 100 < curve(ax)[1].max()


def test_narrow_summits_far_apart_are_seen_whole(ax):
    bumps = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=5000, sigma=1)]
    F(stats.Mixture(bumps)).plot(ax=ax)
    assert_allclose(curve(ax)[1].max(), stats.norm.pdf(0) / 2, rtol=1e-3)
    assert ax.get_ylim()[1] > stats.norm.pdf(0) / 2


def test_point_masses_are_labelled_stems(ax):
    F(stats.uniform(0, 10), "clip(x, 1, 7)").plot(ax=ax)
    low, high = (segment[1] for segment in ax.collections[0].get_segments())
    assert_allclose([low[0], high[0], high[1] / low[1]], [1, 7, 3])
    assert {text.get_text() for text in ax.texts} == {"P = 0.1", "P = 0.3"}
    assert_allclose(curve(ax)[1], 0.1)


def test_rare_continuous_part_is_in_view(ax):
    F(stats.norm(), "max(x - 3.5, 0)").plot(ax=ax)
    assert 1 < ax.get_xlim()[1] < 3
    assert ax.texts[0].get_text() == "P = 0.9998"


@pytest.mark.parametrize("g", ["3", "3 + 1e-18*x"])
def test_constant_is_one_stem(ax, g):
    F(stats.norm(), g).plot(ax=ax)
    assert_allclose(ax.collections[0].get_segments(), [[[3, 0], [3, 1]]])
    assert ax.get_ylabel() == "probability" and ax.get_xlim()[0] < 3 < ax.get_xlim()[1]


def test_many_critical_values_give_the_mean_density(ax):
    F(stats.uniform(), "x + 0.002*sin(2000*x)").plot(ax=ax)
    y, height = ax.lines[0].get_xydata().T
    assert len(y) < 1000
    assert_allclose(height.sum() * (y[1] - y[0]), 1, rtol=1e-6)


def test_deep_iteration_has_a_density_but_no_folds(ax):
    Y = F(stats.beta(2, 3), fs.IteratedMap("4*x*(1 - x)", 25))
    y, height = curve(Y.plot(ax=ax))
    inner = (y > 0.01) & (y < 0.99)
    assert_allclose(height[inner], stats.arcsine.pdf(y[inner]), rtol=1e-4)
    with pytest.raises(fs.FoldError, match="too many branches"):
        Y.plot(kind="folds", ax=ax)


def test_cdf_jumps_at_a_point_mass(ax):
    F(stats.norm(), "max(x, 0)").plot(kind="cdf", ax=ax)
    y, height = curve(ax)
    assert_allclose(height, np.where(y < 0, 0, stats.norm.cdf(y)), rtol=1e-9)
    assert y[0] < 0 and not crosses(ax, 0)
    assert_allclose(ax.lines[1].get_xydata(), [[0, 0.5]])


def test_shapes_loc_and_scale(ax):
    family = F(stats.norm(), "a*x")
    y, height = curve(family.plot(3, loc=1, scale=2, ax=ax))
    assert_allclose(height, stats.norm(1, 6).pdf(y), rtol=1e-9)
    ax.clear()
    y, height = curve(family(a=3).plot(ax=ax))
    assert_allclose(height, stats.norm(0, 3).pdf(y), rtol=1e-9)


def test_overlay_keeps_what_the_user_drew(ax):
    ax.plot([-9, 9], [0, 5])
    ax.set_xlabel("metres")
    fs.plot.pdf(F(stats.norm()), ax=ax, label="mine", color="red")
    assert (ax.lines[1].get_label(), ax.lines[1].get_color()) == ("mine", "red")
    assert ax.get_xlim()[1] >= 9 and ax.get_ylim()[1] >= 5 and ax.get_xlabel() == "metres"


@pytest.mark.parametrize("draw", [fs.plot.pdf, fs.plot.cdf])
@pytest.mark.parametrize("limits", [(5, 6), (-3, -2)])
def test_limits(ax, draw, limits):
    draw(F(stats.expon()), ax=ax, limits=limits)
    y, height = curve(ax)
    assert ax.get_xlim() == (y[0], y[-1]) == limits
    assert_allclose(height, getattr(stats.expon, draw.__name__)(y), rtol=1e-9)


def test_fold_diagram(ax):
    assert F(stats.norm(0, 1.5), "x^3 - 3*x").plot(kind="folds", ax=ax) is ax
    middle, below, side = ax.child_axes
    lines = middle.collections[0]
    branches = lines.get_segments()
    assert_allclose(branches[1][[0, -1]], [[-1, 2], [1, -2]])
    for x, y in (branch.T for branch in branches):
        seen = np.abs(y) < 100
        assert_allclose(y[seen], (x**3 - 3 * x)[seen], atol=1e-12)
    assert len(np.unique(lines.get_colors(), axis=0)) == len(branches) == 3
    assert_allclose(below.collections[0].get_facecolor()[:, :3], lines.get_colors()[:, :3])
    x, height = curve(below)
    assert_allclose(height, stats.norm(0, 1.5).pdf(x), rtol=1e-9)
    assert len(middle.patches) == len(side.patches) == 3
    assert side.get_ylim() == middle.get_ylim() and below.get_xlim() == middle.get_xlim()
    height, y = side.lines[0].get_xydata().T
    at_zero = stats.norm(0, 1.5).pdf([0, 3**0.5]).sum() / 3
    assert_allclose(np.interp(0, y, height), at_zero, rtol=1e-3)


def test_fold_diagram_leaves_out_what_is_conditioned_away(ax):
    F(stats.norm(), "x^2").truncate(1, 4).plot(kind="folds", ax=ax)
    ends = [branch[[0, -1], 0] for branch in ax.child_axes[0].collections[0].get_segments()]
    assert_allclose(ends, [[-2, -1], [1, 2]])


def test_pole_has_a_fold_diagram_but_no_eta(ax):
    Y = F(stats.uniform(-1, 3), "1/x")
    middle = Y.plot(kind="folds", ax=ax).child_axes[0]
    falling, from_above = middle.collections[0].get_segments()
    assert falling[-1, 1] < middle.get_ylim()[0] < middle.get_ylim()[1] < from_above[0, 1]
    with pytest.raises(fs.FoldError, match="pole at x = 0"):
        Y.plot(kind="eta", ax=ax)


def test_eta(ax):
    F(stats.uniform(-1, 3), "x^2").plot(kind="eta", ax=ax)
    u, x = np.concatenate(ax.collections[0].get_segments()).T
    assert_allclose(u, 1 + x * np.abs(x), atol=1e-14)
    assert (x[0], x[-1]) == (-1, 2)


def test_eta_of_a_heavy_tail_keeps_its_digits(ax):
    F(stats.cauchy(), "2*x").plot(kind="eta", ax=ax)
    u, x = ax.collections[0].get_segments()[0].T
    assert_allclose(u, 2 * (x - x[0]), atol=1e-12)


def test_heat_map_is_sorted_and_cut_at_its_peaks(ax):
    y, times = np.arange(40.0), np.array([2.0, 0.0, 1.0])
    psi = 1 + times[:, None] + y / 40
    psi[0, 5], psi[0, 6] = np.inf, 1e6
    assert fs.plot.over_time(psi, y, times, ax=ax) is ax
    cells, (bottom, top) = ax.collections[0].get_array(), ax.collections[0].get_clim()
    assert_allclose(cells[0], [1, 2, 3])
    assert bottom == 0 and 3 < top < 4 and top < cells[5, 2] < np.inf
    with pytest.raises(fs.FoldError, match="a row for each time"):
        fs.plot.over_time(psi.T, y, times, ax=ax)


def test_fit(ax):
    data = np.maximum(np.random.default_rng(0).normal(size=400), 0)
    assert fs.plot.fit(F(stats.norm(), "max(x, 0)"), data, ax=ax) is ax
    left, right = ax.child_axes
    heights, edges, _ = left.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), np.mean((data > 0) & (data <= edges[-1])))
    expected = np.maximum(stats.norm.ppf((np.arange(400) + 0.5) / 400), 0)
    assert_allclose(right.lines[0].get_xydata(), np.column_stack([expected, np.sort(data)]))


@pytest.mark.slow
def test_a_result_is_drawn_with_its_noise_and_all_its_data(ax):
    data = stats.exponnorm(2, scale=0.5).rvs(200, random_state=0)
    result = fs.fit(F(stats.expon(), "a*x"), data, {"a": (0.1, 5)}, noise=stats.norm(0, 0.5))
    left, right = fs.plot.fit(result, ax=ax).child_axes
    truth = stats.exponnorm(result.params.a / 0.5, scale=0.5)
    y, height = left.lines[0].get_data()
    assert_allclose(height, truth.pdf(y), rtol=1e-6)
    heights, edges, _ = left.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), 1)
    assert_allclose(right.lines[0].get_xdata(), truth.ppf((np.arange(200) + 0.5) / 200), atol=1e-3)


def test_fit_of_point_masses_alone(ax):
    left = fs.plot.fit(F(stats.norm(), "sign(x)"), [1, 1, -1, 1], ax=ax).child_axes[0]
    observed, expected = (np.array(lines.get_segments())[:, 1] for lines in left.collections)
    assert_allclose(observed, [[-1, 0.25], [1, 0.75]])
    assert_allclose(expected, [[-1, 0.5], [1, 0.5]])


def test_without_axes_a_new_figure_is_made():
    pyplot.switch_backend("agg")
    pyplot.close("all")
    first, second = F(stats.norm()).plot(), F(stats.norm()).plot()
    assert first.figure is not second.figure and len(pyplot.get_fignums()) == 2
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda Y: Y.plot(kind="hist"), fs.FoldError, "kind must be"),
        (lambda Y: Y.plot("cdf"), TypeError, "by keyword"),
        (lambda Y: Y.plot(ax=[1, 2]), TypeError, "one matplotlib Axes"),
        (lambda Y: fs.plot.pdf(stats.norm()), TypeError, "wrap it"),
        (lambda Y: fs.plot.pdf(Y.transform("a*x")), fs.FoldError, "Freeze.*give it a"),
        (lambda Y: fs.plot.cdf(Y, limits=(1, 0)), fs.FoldError, "the lower first"),
        (lambda Y: fs.plot.fit(Y, [1, np.nan]), fs.FoldError, "finite"),
        (lambda Y: fs.plot.fit(Y, []), fs.FoldError, "at least one"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(F(stats.norm()))


@pytest.mark.slow
def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys; import foldstats as fs; from scipy import stats\n"
        "assert fs.plot.pdf and 'matplotlib' not in sys.modules\n"
        "sys.modules['matplotlib'] = None\n"
        "fs.FoldedTransform(stats.norm()).plot()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.endswith("Plots need matplotlib: pip install 'foldstats[plot]'.\n")


@pytest.mark.parametrize("y", [None, np.linspace(0, 2, 9)])
def test_bands_have_a_legend(y):
    Y = fs.FoldedTransform(stats.uniform(), "x*t")
    ax = fs.plot.over_time(Y, y, [1, 2], mean=True, bands=(0.995, 0.5))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["50%", "99.5%", "mean"]


def test_a_law_with_no_finite_value_cannot_be_drawn():
    with pytest.raises(fs.FoldError, match="no finite values"):
        fs.plot.cdf(fs.mixture([np.inf], [1]))
