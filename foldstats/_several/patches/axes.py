"""The range of one input, divided into spans, in a coordinate that suits its law."""

import numpy as np
from scipy import special

from ..._laws.interface import Law
from ..._laws.intervals import endpoints
from ..._laws.wrappers.tabulated import tabulated
from ..._numerics.arrays import EPS, TINY, Array

# The probability beyond each end of the range, and beyond each end of its middle span.
OUTSIDE, MIDDLE = 1e-12, float(special.ndtr(-3.3))
# A value of an input with a tail probability below this counts as on the boundary of the model.
SIDE_TAIL = 1e-10
# A tail has a span of its own if it is at least this share as wide as the middle.
MIN_TAIL_WIDTH = 0.15
# The coordinate is logarithmic towards an end of the support if the median is within this share of
# the distance from that end to the far edge of the middle span, as it is for lognorm(0.35).
SKEWED = 0.32
# Both tails are logarithmic if the middle span is this many interquartile ranges (normal: 4.9).
HEAVY_WIDTH = 9


class InputSpans:
    """The spans of a law without point masses: its bulk, and each tail that is wide.

    Attributes
    ----------
    middle
        The number of the span that holds the bulk.
    """

    def __init__(self, law: Law) -> None:
        self._law, self._centre, self._scale = tabulated(law), 0.0, np.inf
        p, (start, end) = np.array([OUTSIDE, MIDDLE, 0.25, 0.5]), law.support
        first, low, lower, median = law.quantile(p, False)
        last, high, upper = law.quantile(p[:-1], True)
        if median - start < SKEWED * (high - start):
            self._centre, self._scale = start, max(first - start, 64 * EPS * abs(start), TINY)
            first, low = np.maximum([first, low], start + self._scale)
        elif end - median < SKEWED * (end - low):
            self._centre, self._scale = end, max(end - last, 64 * EPS * abs(end), TINY)
            last, high = np.minimum([last, high], end - self._scale)
        elif high - low > HEAVY_WIDTH * (upper - lower):
            self._centre, self._scale = median, upper - lower
        edges = self._coordinate(np.array([first, low, high, last]))
        below, middle, above = np.diff(edges)
        self.middle = int(below > MIN_TAIL_WIDTH * middle)
        self._edges = edges[[True, bool(self.middle), above > MIN_TAIL_WIDTH * middle, True]]

    def __len__(self) -> int:
        return len(self._edges) - 1

    def _coordinate(self, x: Array) -> Array:
        return x if self._scale == np.inf else np.arcsinh((x - self._centre) / self._scale)

    def at(self, span: int, share: Array) -> Array:
        """The values at some shares of the way across a span."""
        u = self._edges[span] + share * (self._edges[span + 1] - self._edges[span])
        return np.asarray(u if self._scale == np.inf else self._centre + self._scale * np.sinh(u))

    def rate(self, span: int, share: Array) -> Array:
        """The derivative of `at`."""
        width = self._edges[span + 1] - self._edges[span]
        if self._scale == np.inf:
            return np.full(share.shape, width)
        return np.asarray(width * self._scale * np.cosh(self._edges[span] + share * width))

    def find(self, x: Array) -> tuple[Array, Array]:
        """The span of each x, and the share of the way across. Outside, that is not in [0, 1]."""
        u = self._coordinate(x)
        span = np.searchsorted(self._edges[1:-1], u)
        return span, (u - self._edges[span]) / np.diff(self._edges)[span]

    def probability(self, span: int, share: Array) -> Array:
        """The cdf at some shares of the way across a span."""
        x, places = np.unique(self.at(span, share), return_inverse=True)
        return np.asarray(self._law.cdf(x)[places].reshape(share.shape))

    def tail(self, x: Array) -> Array:
        """The probability of all that lies further from the median than x."""
        x, places = np.unique(x, return_inverse=True)
        return np.asarray(endpoints(self._law, x).tail[places])
