"""Mixtures, order statistics, summaries and posteriors."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()
CLIPPED = T(N, "clip(x, 0, 1)")


class TestMixtures:
    def test_of_every_kind_of_component(self):
        dist = fs.mixture([2, stats.poisson(3), T(N, "x^2"), CLIPPED], [0.1, 0.2, 0.3, 0.4])
        y = np.array([0, 0.5, 1, 2, 40])
        clipped = np.where(y < 1, N.sf(y), 0)
        truth = (
            0.1 * (y < 2) + 0.2 * stats.poisson(3).sf(y) + 0.3 * stats.chi2(1).sf(y) + 0.4 * clipped
        )
        assert_allclose(dist.sf(y), truth, rtol=1e-10)
        assert_allclose(dist.transform("-x").cdf(-y - 1e-13)[1:], truth[1:], rtol=1e-10)
        assert_allclose(dist.pmf([0, 2]), [0.2 * np.exp(-3) + 0.2, 0.1 + 0.9 * np.exp(-3)])
        assert dist.ppf(dist.cdf(2) - 0.05) == 2

    def test_a_narrow_and_distant_component(self):
        dist = fs.mixture([N, stats.norm(1e6, 1e-3)], [1 - 1e-6, 1e-6])
        assert_allclose(dist.mean(), 1, rtol=1e-9)
        assert_allclose(dist.transform(lambda x: 2 * x).sf(2e6), 5e-7, rtol=1e-6)
        assert_allclose(dist.isf(5e-7), 1e6, rtol=1e-12)

    def test_a_thin_tail_beside_a_point_mass(self):
        square = fs.mixture([CLIPPED, 5]).transform("(x - 1e-30)^2").truncate(None, 1e-61)
        assert_allclose(square.cdf(2.5e-62), 0.5, rtol=1e-10)

    def test_a_condition_moves_the_weights(self):
        dist = fs.mixture([0, stats.expon(), stats.uniform()]).truncate(0.5, 2)
        first = np.exp(-0.5) - np.exp(-2)
        assert_allclose(dist.sf(1), (np.exp(-1) - np.exp(-2)) / (first + 0.5))
        assert fs.mixture([0, stats.expon()]).truncate(-1, 0).mean() == 0

    def test_shapes(self):
        scaled = T(stats.norm, base_params="scale")
        dist = fs.mixture({"a": scaled, "b": stats.gamma}, {"b": "1 - p", "a": "p"})
        assert dist.shapes == "a_scale, b_a, p"
        assert_allclose(
            dist.cdf(1, 2, 3, [0, 0.25]),
            [0, 0.25] * N.cdf([0.5, 0.5]) + [1, 0.75] * stats.gamma.cdf([1, 1], 3),
        )
        assert np.isnan(dist.cdf(1, 2, 3, 1.5))
        with pytest.raises(fs.FoldError, match="dict"):
            fs.mixture([stats.gamma, stats.gamma])

    @pytest.mark.parametrize(
        ("weights", "fault"),
        [
            ([0.5, 0.6], "sum to 1"),
            ([1.5, -0.5], "negative"),
            ([1], "2 components"),
            ([np.nan, 1], "finite"),
        ],
    )
    def test_bad_weights(self, weights, fault):
        with pytest.raises(fs.FoldError, match=fault):
            fs.mixture([0, N], weights)

    def test_weights_that_are_wrong_at_some_shapes(self):
        with pytest.raises(fs.FoldError, match=r"not to 0\.6 at p = 0\.3, q = 0\.3"):
            fs.mixture([0, N], ["p", "q"])(0.3, 0.3)

    def test_a_fit_of_two_normals(self):
        random = np.random.default_rng(0)
        y = np.append(random.normal(0, 1, 300), random.normal(5, 1, 100))
        family = fs.mixture([N, T(stats.norm, base_params="loc")], ["1 - p", "p"])
        best = optimize.minimize(
            lambda v: -np.log((1 - v[1]) * N.pdf(y) + v[1] * N.pdf(y - v[0])).sum(),
            [5, 0.25],
            tol=1e-9,
        )
        assert_allclose(fs.fit(family, y).params[:2], best.x, rtol=1e-4)

    def test_a_made_distribution_is_unwrapped(self):
        made = stats.make_distribution(CLIPPED)()
        assert_allclose(T(2 * made + 1).pmf(1), 0.5)
        with pytest.raises(fs.FoldError, match="wrappers lose"):
            T(stats.order_statistic(made, r=1, n=2))

    def test_a_kernel_estimate_with_its_own_evaluate(self):
        class Reflected(stats.gaussian_kde):
            def evaluate(self, x):
                return (x >= 0) * (super().evaluate(x) + super().evaluate(-x))

        data = [0.1, 0.5, 2.0]
        truth = stats.gaussian_kde(data).integrate_box_1d(-1, 1)
        assert_allclose(T(Reflected(data), "x^2").cdf(1), truth, rtol=1e-10)


class TestOrderStatistics:
    @pytest.mark.parametrize(
        ("r", "n"), [(1, 1), (1, 7), (3, 7), (7, 7), (500, 1000), (10**6, 10**6)]
    )
    def test_of_uniforms(self, r, n):
        dist, truth = T(stats.uniform()).order_statistic(r, n), stats.beta(r, n - r + 1)
        y = truth.ppf([1e-12, 0.1, 0.7])
        assert_allclose(dist.pdf(y), truth.pdf(y), rtol=1e-9)
        assert_allclose(dist.cdf(y), truth.cdf(y), rtol=1e-9)
        assert_allclose(dist.stats(), truth.stats(), rtol=1e-9)

    def test_tails(self):
        largest = T(N).order_statistic(10**9, 10**9)
        assert_allclose(largest.sf(20), 1e9 * N.sf(20), rtol=1e-10)
        assert_allclose(largest.logcdf([1, 6]), 1e9 * N.logcdf([1, 6]), rtol=1e-10)
        assert_allclose(largest.logsf(50), np.log(1e9) + N.logsf(50), rtol=1e-10)

    @pytest.mark.parametrize("r", [1, 2, 3])
    def test_of_dice(self, r):
        throws = np.sort(list(itertools.product(range(1, 7), repeat=3)))[:, r - 1]
        dist = T(stats.randint(1, 7)).order_statistic(r, 3)
        assert_allclose(dist.atoms(), [range(1, 7), np.bincount(throws)[1:] / 216])
        assert_allclose(dist.transform("x^2").mean(), np.mean(throws**2))

    def test_of_a_mixed_law_under_a_map(self):
        dist = CLIPPED.order_statistic(2, 2).transform("(x - 0.25)^2")
        assert_allclose(dist.cdf(0.01), N.cdf(0.35) ** 2 - N.cdf(0.15) ** 2, rtol=1e-10)
        assert_allclose(dist.pmf(0.0625), 0.25)

    def test_across_a_peak(self):
        dist = T(N, "x^3 - 3*x").order_statistic(2, 2)
        parent = T(N, "x^3 - 3*x")
        spread = sum(
            integrate.quad(lambda y: parent.cdf(y) * parent.sf(y), a, b, epsabs=1e-11)[0]
            for a, b in [(0, 2), (2, 600)]
        )
        assert_allclose(dist.mean(), 2 * spread, rtol=1e-9)

    @pytest.mark.slow
    def test_a_heavy_tail_of_point_masses(self):
        k = np.arange(2.0, 1e5)
        least = T(stats.zipf(2.2)).order_statistic(1, 2).mean()
        assert_allclose(
            least, 1 + np.sum((special.zeta(2.2, k) / special.zeta(2.2)) ** 2), rtol=1e-7
        )
        largest = T(stats.zipf(2.2)).order_statistic(2, 2).mean()
        assert_allclose(least + largest, 2 * stats.zipf(2.2).mean(), rtol=1e-9)

    def test_bad_ranks(self):
        with pytest.raises(fs.FoldError, match="1 ≤ r ≤ n"):
            CLIPPED.order_statistic(0, 3)


class TestSummaries:
    @pytest.mark.parametrize(
        ("dist", "mode"),
        [
            (T(stats.gamma(3.3)), 2.3),
            (T(stats.expon()), 0),
            (T(stats.triang(0.3)), 0.3),
            (T(stats.uniform(1, 2)), 2),
            (T(stats.norm(1, 1), "x^3 - 3*x"), -2),
            (T(stats.poisson(3.5), "-x"), -3),
            (T(N, "exp(2*x)"), np.exp(-4)),
            (fs.mixture([N, stats.norm(50, 1e-4)], [0.999, 0.001]), 50),
        ],
    )
    def test_mode(self, dist, mode):
        assert_allclose(dist.mode(), mode, rtol=1e-9)

    @pytest.mark.parametrize(
        ("dist", "level", "ends"),
        [
            (T(N), 0.95, N.interval(0.95)),
            (T(N, "x^2"), 0.9, (0, stats.chi2(1).ppf(0.9))),
            (T(N, "-x^2"), 0.9, (-stats.chi2(1).ppf(0.9), 0)),
            (T(stats.poisson(3)), 0.44, (2, 3)),
            (CLIPPED, 0.5, (0, 0)),
            (CLIPPED, 0.7, (0, N.ppf(0.7))),
            (T(stats.ecdf([0, 5, 6, 7, 20])), 0.6, (5, 7)),
            (fs.mixture([N, stats.norm(50, 0.1)]), 0.4, 50 + 0.1 * np.array(N.interval(0.8))),
        ],
    )
    def test_shortest_interval(self, dist, level, ends):
        assert_allclose(dist.shortest_interval(level), ends, rtol=1e-9)

    def test_tail_mean(self):
        q = np.array([0, 0.5, 0.99])
        assert_allclose(T(N).tail_mean(q), N.pdf(N.ppf(q)) / (1 - q), atol=1e-12)
        assert_allclose(T(N)(1, 2).tail_mean(0.01, upper=False), 1 - 200 * N.pdf(N.ppf(0.01)))
        assert_allclose(T(stats.bernoulli(0.1)).tail_mean([0.8, 0.95]), [0.5, 1])
        assert T(stats.pareto(0.9)).tail_mean(0.5) == np.inf

    @pytest.mark.parametrize(
        ("closed", "masses"),
        [("both", [1, 1]), ("left", [1, 0]), ("right", [0, 1]), ("neither", [0, 0])],
    )
    def test_closed_ends(self, closed, masses):
        kept = np.multiply(masses, [0.5, N.sf(1)])
        total = kept.sum() + N.cdf(1) - 0.5
        assert_allclose(CLIPPED.truncate(0, 1, closed=closed).pmf([0, 1]), kept / total)
        dice = T(stats.randint(0, 3)).truncate(0, 2, closed=closed)
        assert_allclose(dice.pmf([0, 2]), np.divide(masses, 1 + sum(masses)))

    def test_a_shape_wins_over_an_option(self):
        assert_allclose(T(stats.uniform(), "upper*x").tail_mean(0.5, upper=4), 3)
        assert_allclose(T(stats.uniform(), "upper*x").tail_mean(0.5, upper=1), 0.75)


class TestPosteriors:
    def test_on_a_point_mass(self):
        assert_allclose(CLIPPED.posterior(0).mean(), -np.sqrt(2 / np.pi))
        counts = T(stats.poisson(3), "(x - 2)^2").posterior(1)
        assert_allclose(counts.atoms(), [[1, 3], [0.4, 0.6]])

    def test_in_a_far_interval(self):
        dist = T(stats.norm(0.01, 1), "x^2").posterior((1e4, None))
        assert_allclose(
            dist.logcdf(0), N.logcdf(-100.01) - np.logaddexp(N.logcdf(-100.01), N.logsf(99.99))
        )

    @pytest.mark.parametrize("width", [1e-3, 0.5, 30])
    def test_with_noise(self, width):
        dist = T(stats.norm(0.3, 1), "x^2").posterior(4, noise=stats.norm(0, width))
        cuts = sorted(
            {-12, 0, 12, *(s * 2 + k * min(width, 1) for s in (-1, 1) for k in (-3, 0, 3))}
        )

        def integral(h):
            return mpmath.quad(
                lambda x: h(x) * mpmath.exp(-((x - 0.3) ** 2) / 2 - ((4 - x * x) / width) ** 2 / 2),
                cuts,
            )

        total = integral(lambda x: 1)
        assert_allclose(dist.cdf(0), float(integral(lambda x: x < 0) / total), rtol=1e-9)
        assert_allclose(dist.mean(), float(integral(lambda x: x) / total), rtol=1e-9)

    def test_with_bounded_noise_and_a_peak(self):
        dist = T(stats.gamma(0.5), "x").posterior(0.5, noise=stats.uniform(-1, 2))
        assert_allclose(
            dist.cdf([1e-20, 1]),
            stats.gamma(0.5).cdf([1e-20, 1]) / stats.gamma(0.5).cdf(1.5),
            rtol=1e-9,
        )

    def test_with_point_masses_in_the_noise(self):
        dist = T(N, "2*x").posterior(1, noise=stats.bernoulli(0.5))
        assert_allclose(dist.atoms(), [[0, 0.5], N.pdf([0, 0.5]) / N.pdf([0, 0.5]).sum()])

    def test_of_counts_with_noise(self):
        k = np.arange(40)
        weights = stats.poisson(3).pmf(k) * N.pdf(5 - 2 * k)
        assert_allclose(
            T(stats.poisson(3), "2*x").posterior(5, noise=N).mean(), k @ weights / weights.sum()
        )

    def test_of_a_family(self):
        assert_allclose(T(N, "a*x").posterior(2).mean([1, 4]), [2, 0.5])

    @pytest.mark.parametrize("y", [-1, (-2, -1)])
    def test_what_cannot_have_happened(self, y):
        with pytest.raises(fs.FoldError, match="nothing can be said"):
            T(N, "x^2").posterior(y)


@pytest.mark.parametrize("noise", [stats.bernoulli(0.3), fs.mixture([0, stats.norm(0, 3)])])
def test_a_fit_with_point_masses_in_its_noise(noise):
    random = np.random.default_rng(0)
    y = np.maximum(2 * random.normal(size=300), 0) + noise.rvs(size=300, random_state=random)

    def cost(s):
        if isinstance(noise, T):
            width = np.hypot(s, 3)
            blurred = N.pdf(y / width) / width * N.cdf(y * s / (3 * width)) + N.pdf(y / 3) / 6
            density = np.where(y == 0, 1, blurred + (y > 0) * N.pdf(y / s) / s)
        else:
            shifted = 0.7 * N.pdf(y / s) + 0.3 * (y > 1) * N.pdf((y - 1) / s)
            density = np.where(np.isin(y, [0, 1]), 1, shifted / s)
        return -np.log(density).sum()

    best = optimize.minimize_scalar(cost, bounds=(1, 3), options={"xatol": 1e-9}).x
    found = fs.fit(T(N, "max(s*x, 0)"), y, {"s": (0, None)}, noise=noise)
    assert_allclose(found.params.s, best, rtol=1e-4)


def test_the_fold_diagram_shows_a_whole_layer():
    figure = pytest.importorskip("matplotlib.figure")
    layer = T(stats.lognorm(1.8, scale=22_000), "clip(x - 1e6, 0, 4e6)")
    middle = layer.plot(kind="folds", ax=figure.Figure().subplots()).child_axes[0]
    assert middle.get_xlim()[1] > 5e6 and middle.get_ylim()[1] > 4e6
