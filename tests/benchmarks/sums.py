"""Sums of many terms, beside the `aggregate` package at its defaults.

    OMP_NUM_THREADS=1 python tests/benchmarks/sums.py

It needs the `bench` extra. Each time is that of construction and the 99.5% quantile.
"""

import tracemalloc
from functools import partial
from typing import NamedTuple

import numpy as np
from aggregate import build
from scipy import fft, optimize, stats
from speed import header, seconds

import foldstats as fs

LEVEL = 0.995


class Line(NamedTuple):
    """A layer of each claim, and a count that is Poisson, or gamma-mixed with a variation `cv`."""

    claim: object
    text: str
    claims: float
    limit: float = np.inf
    attachment: float = 0.0
    cv: float = 0.0

    def ours(self):
        size = self.cv and self.cv**-2
        count = (
            stats.nbinom(size, size / (size + self.claims)) if size else stats.poisson(self.claims)
        )
        layer = f"clip(x - {self.attachment}, 0, {self.limit})" if self.limit < np.inf else "x"
        return fs.FoldedTransform(self.claim, layer).sum_of(count)

    def theirs(self, name):
        # `aggregate` counts the claims that reach the layer.
        claims = self.claims * self.claim.sf(self.attachment)
        layer = f"{self.limit} xs {self.attachment}" if self.limit < np.inf else ""
        count = f"mixed gamma {self.cv}" if self.cv else "poisson"
        return f"agg {name} {claims} claims {layer} sev {self.text} {count}"

    def transform(self, step, size, damping):
        """That of the sum. A claim's mass is shared between two nodes, so as to keep its mean."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        x = step * (np.arange(size)[:, None] + (nodes + 1) / 2)
        above = (self.claim.sf(x + self.attachment) * (x < self.limit)) @ weights / 2
        u = fft.rfft(-np.diff(above, prepend=1) * damping) - 1
        if self.cv:
            return (1 - self.claims * self.cv**2 * u) ** -(self.cv**-2)
        return np.exp(self.claims * u)


def reference(lines, guess):
    """The quantile from plain lattices, with Richardson's extrapolation; and its error."""
    found = []
    for halvings in range(3):
        step = (
            10 ** np.floor(np.log10(min(guess / 1e4, *(one.claim.median() / 10 for one in lines))))
            / 2**halvings
        )
        size = fft.next_fast_len(int(8 * guess / step), real=True)
        damping = np.exp(-20 * np.arange(size) / size)
        whole = np.prod([line.transform(step, size, damping) for line in lines], axis=0)
        cdf = np.cumsum(fft.irfft(whole, size) / damping)
        near = np.searchsorted(cdf[: size // 4], LEVEL) + np.arange(-2, 2)
        curve = np.polynomial.Polynomial.fit(near, cdf[near] - LEVEL, 3)
        found.append((optimize.brentq(curve, near[0], near[-1]) + 0.5) * step)
    rough, fine = found[1:] + np.diff(found) / 3
    return fine, abs(rough / fine - 1)


LOGNORMAL = stats.lognorm(1.6, scale=2e4), "2e4 * lognorm 1.6"
LIMITED = Line(*LOGNORMAL, 50, 1e6)
GAMMA = Line(stats.gamma(2, scale=5e3), "5e3 * gamma 2", 300, 5e4)
LOMAX = Line(stats.lomax(1.8, scale=1e5), "1e5 * lomax 1.8", 3, 5e6)
MODELS = {
    "a lognormal with a limit, 50 claims": [LIMITED],
    "the same without a limit": [Line(*LOGNORMAL, 50)],
    "a layer, with a negative binomial count": [Line(*LOGNORMAL, 50, 9e5, 1e5, 0.3)],
    "a Pareto with a limit, 3 claims": [LOMAX],
    "a gamma with a limit, 10,000 claims": [GAMMA._replace(claims=1e4)],
    "three lines": [LIMITED, GAMMA, LOMAX],
    "ten lines": [LIMITED._replace(claims=10 + 5 * k, limit=2e5 * (k + 1)) for k in range(10)],
}


def ours(lines):
    first, *others = (line.ours() for line in lines)
    return sum(others, first).ppf(LEVEL)


def theirs(lines):
    texts = [line.theirs(f"L{k}") for k, line in enumerate(lines)]
    return build(texts[0] if len(texts) == 1 else "port P " + " ".join(texts)).q(LEVEL)


def main():
    header("model", "foldstats", "error", "`aggregate`", "error", "ratio", "reference's error")
    for name, lines in MODELS.items():
        values = [method(lines) for method in (ours, theirs)]
        truth, error = reference(lines, values[1])
        # The two take turns, so that a busy machine slows both alike.
        calls = partial(ours, lines), partial(theirs, lines)
        times = np.min([[seconds(call, repeats=1) for call in calls] for _ in range(15)], axis=0)
        cells = [
            f"{t:.2f} s | {abs(v / truth - 1):.0e}" for t, v in zip(times, values, strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} | {times[0] / times[1]:.2f} | {error:.0e} |")

    lines = MODELS["ten lines"]
    apart = sum(seconds(lambda line=line: ours([line])) for line in lines)
    print(f"\nTen lines together take {seconds(lambda: ours(lines)) / apart:.2f} times ten apart.")
    tracemalloc.start()
    for lines in MODELS.values():
        ours(lines)
    print(f"The peak of memory is {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
