"""Mass, mean and variance for scipy's continuous distributions under a few maps.

The right values come from scipy's quadrature over the density of X, which knows nothing of folds.
"""

import re
import warnings
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import foldstats as fs

EXAMPLES = pytest.importorskip("scipy.stats._distr_params").distcont
# Each value of these densities is itself an integral or a long series.
TOO_SLOW = {"levy_stable", "studentized_range", "kstwo", "ksone"}
# Bounded or logarithmic, so that every base has their moments. z is x, centred and scaled.
MAPS = {
    "1/(1 + {z}^2)": lambda z: 1 / (1 + z**2),
    "clip({z}, -1, 1)": lambda z: np.clip(z, -1, 1),
    "asinh({z})": np.arcsinh,
    "atan(abs({z}))": lambda z: np.arctan(np.abs(z)),
}
# The reference goes this far out, in steps of two decades.
FAR = 1e40
DECADES = np.geomspace(1e2, FAR, 20)
# scipy gives vonmises the whole line, and its density of ncf raises an error near 0.
SUPPORTS = {"vonmises": (-np.pi, np.pi), "ncf": (1e-5, FAR)}
# scipy's density of this one has nine digits, so its moments may warn.
INEXACT = "kstwobign"
CASES = [
    pytest.param(name, shapes, id=f"{name}{tuple(shapes)}")
    for name, shapes in EXAMPLES
    if name not in TOO_SLOW
]


def reference(base, g, cuts):
    """The mean and the variance of g(X), and a bound on their errors."""
    name = base.dist.name
    support = SUPPORTS.get(name, np.clip(base.support(), -FAR, FAR))
    ends = np.unique(np.clip([*cuts, *DECADES, *-DECADES], *support))
    ends = ends[np.append(True, np.diff(ends) > 1e-14)]

    def by_density(x, power):
        return g(x) ** power * np.nan_to_num(base.pdf(x), posinf=0)

    def by_quantile(p, power):
        return g(base.ppf(p)) ** power

    # Beside a peak at an end that is not 0, the floats are too coarse for the density.
    integrand, ends = (
        (by_quantile, base.cdf(ends)) if name in ("arcsine", "beta") else (by_density, ends)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = integrate.tanhsinh(
            integrand, ends[:-1], ends[1:], args=(np.c_[[0, 1, 2]],), minlevel=5, maxlevel=6
        )
    total, first, second = found.integral.sum(axis=1)
    # scipy 1.15 reports an error of exactly 1 where two levels agree to the last digit.
    error = found.error[found.error != 1].sum()
    return first, second - first**2, 10 * (error + abs(total - 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Error in function cdf:RuntimeWarning")  # nct, far out
@pytest.mark.parametrize(("name", "shapes"), CASES)
def test_mass_mean_and_variance(name, shapes):
    base = getattr(stats, name)(*shapes)
    random = np.random.default_rng(zlib.crc32(name.encode()))
    quantiles = base.ppf([0.01, 0.25, 0.5, 0.75, 0.99, random.uniform(0.2, 0.8)])
    centre, spread = float(quantiles[-1]), float(quantiles[3] - quantiles[1])
    # Kinks of the densities lie at 0, at 1 or at a shape, with either sign.
    kinks = np.array([0, 1, *shapes])
    cuts = [*quantiles, centre - spread, centre + spread, *kinks, *-kinks]
    for text in random.permutation(list(MAPS))[:2]:
        g = MAPS[text]
        dist = fs.FoldedTransform(base, text.format(z=f"((x - ({centre!r}))/{spread!r})"))
        mean, variance, error = reference(base, lambda x, g=g: g((x - centre) / spread), cuts)
        assert error < 1e-8, "the reference is too inexact to judge by"
        assert_allclose(dist.expect(np.ones_like), 1, rtol=1e-10)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always" if name == INEXACT else "error", fs.FoldWarning)
            got = dist.stats()
        stated = [float(re.search(r"off by (\S+):", str(one.message))[1]) for one in caught]
        assert_allclose(got, [mean, variance], rtol=0, atol=max([1e-10, *stated]) + error)
