"""g as a function of an outer input t and an inner input s: its values, slopes, and lines."""

from collections.abc import Callable

import numpy as np

from ..._maps.several.function import Function
from ..._numerics.arrays import EPS, TINY, Array, ulp
from ..._numerics.cache import lazy
from ..._numerics.work import spend
from .axis import Axis
from .sampled import Breaks, sampled_breaks

# The finite-difference step in root finding, as a share of the lesser of `room` and the scale.
SEARCH_STEP = 1e-4
# The noise of a black box is read from fourth differences with this step, relative to the scale.
NOISE_STEP = 1e-6
# Far from the medians, the noise is taken to grow by at most this factor.
MAX_NOISE_GAIN = 1e4
# Values below this share of the spread show whether g keeps its relative precision near 0, as an
# exponential does. They must then be smooth to the second share of themselves.
SMALL_VALUE, SMOOTH_VALUE = 1e-6, 1e-11
# A finite-difference step is shortened while the slope's relative change across it exceeds this
# multiple of the intended relative step; and at most this many times.
CURVED, MAX_SHORTENINGS = 20.0, 4
# The work that goes with a call of a black box, and with each of its values.
CALL_OVERHEAD, SURFACE_WORK = 4000, 2


class Surface:
    """g as a black box, known only by its values. `FormulaSurface` knows its expression.

    Attributes
    ----------
    evaluations, proved
        The work that went into its lines, and whether all their breaks are proved.
    resolution
        The distance, relative to the scale of t, within which rounding can make a break come and
        go as it fades or meets another.
    """

    resolution, may_have_poles = 1e-4, False

    def __init__(self, g: Function, axes: list[Axis], inner: int) -> None:
        self._g, self._flipped = g, inner == 0
        self.outer, self.inner = axes[1 - inner], axes[inner]
        self.evaluations, self.proved = 0, False

    def __call__(self, t: Array, s: Array) -> Array:
        """g at flat arrays of points."""
        if not len(t):
            return np.empty(0)
        if self._g.formulas is None:
            spend(CALL_OVERHEAD + SURFACE_WORK * len(t))
        x = np.array([s, t] if self._flipped else [t, s])
        return np.asarray(self._g.unrecorded(x, strict=True)[0])

    def attempt(self, t: Array, s: Array) -> Array:
        """g at flat arrays of points, with NaN where a black box fails."""
        return np.asarray(self._g.attempt(np.array([s, t] if self._flipped else [t, s]))[0])

    def jet(self, t: Array, s: Array, room: Array) -> tuple[Array, Array, Array]:
        """g and rough first and second derivatives by s, if it is smooth within `room`."""
        return differences(lambda x: self(np.tile(t, 3), x), s, room, self.inner)

    def gradient(self, t: Array, s: Array) -> tuple[Array, Array]:
        """The derivatives by t and by s, each from the side on which g is the smoother."""
        (floor, _), spread = self._noise, self._sample[1]
        value, scales = self(t, s), np.array([self.outer.scale(t), self.inner.scale(s)])
        share = np.clip(np.cbrt(floor / spread), 2e-6, 1e-2)
        steps, slopes, todo = share * scales, np.empty((2, len(t))), np.arange(len(t))
        for _ in range(MAX_SHORTENINGS):
            x, y = np.array([t[todo], s[todo]]), value[todo]
            h = (x + np.maximum(steps[:, todo], 4 * ulp(x))) - x
            moves = np.array([1, 2, -1, -2])[:, None, None] * h
            across = np.concatenate([x[0] + moves[:, 0], np.broadcast_to(x[0], (4, len(y)))])
            along = np.concatenate([np.broadcast_to(x[1], (4, len(y))), x[1] + moves[:, 1]])
            across, along = self.outer.clip(across), self.inner.clip(along)
            rise = self(across.ravel(), along.ravel()).reshape(2, 2, 2, -1) - y
            second = np.nan_to_num(rise[:, :, 1] - 2 * rise[:, :, 0], nan=np.inf)
            # A step that was stopped at the end of a window is of no use.
            reach = np.array([across[[1, 3]], along[[5, 7]]])
            ends = np.array([self.outer.ends, self.inner.ends])[:, ::-1, None]
            second[reach == ends] = np.inf
            one_sided = (rise[:, :, 0] - second / 2) * np.c_[[1, -1]]
            back = np.abs(second[:, 1]) < np.abs(second[:, 0])
            change = np.where(back, one_sided[:, 1], one_sided[:, 0])
            slopes[:, todo] = change / h
            size = np.hypot(*(change * scales[:, todo] / h)) * h / scales[:, todo]
            curving = (np.abs(second).min(axis=1) - 100 * self.noise(x[0], x[1], y)) / size / share
            short = ~(curving <= CURVED)
            steps[:, todo] /= np.where(short, np.fmin(curving, 1e4), 1.0)
            if not len(todo := todo[short.any(axis=0)]):
                break
        return slopes[0], slopes[1]

    def noise(self, t: Array, s: Array, y: Array) -> Array:
        """A bound on the error of the values y of g."""
        return self._sampling_noise(t, s, y)

    def _sampling_noise(self, t: Array, s: Array, y: Array) -> Array:
        # Terms that cancel leave errors that grow with the inputs.
        far = sum(np.abs(x - a.median) / a.spread for x, a in ((t, self.outer), (s, self.inner)))
        floor, relative = self._noise
        if not floor:
            # An exponential magnifies the error of its argument.
            return np.asarray(TINY + relative * np.abs(y) * (1 + np.abs(np.log(np.abs(y) + TINY))))
        return np.asarray(floor * np.clip(far / 4, 1, MAX_NOISE_GAIN) + relative * np.abs(y))

    def breaks(self, t: Array) -> tuple[Breaks, Array]:
        """The breaks of the line at each t, and the mask of the lines that have too many."""
        return sampled_breaks(self._counted, t, self.inner, self._sampling_noise)

    def seeds(self) -> Array:
        """Values of t near which g may have small features."""
        return np.empty(0)

    def labels(self, t: Array, s: Array) -> Array:
        """Numbers that differ on two sides of a kink, as far as that is known."""
        return np.zeros(len(t))

    def is_flat(self, t: Array, s: Array) -> Array:
        """Mask of the points around which g may be constant, and not only round to a constant."""
        return np.ones(len(t), dtype=bool)

    @property
    def spread(self) -> float:
        """The range of most values of g in the bulk."""
        return self._sample[1]

    def _counted(self, t: Array, s: Array) -> Array:
        self.evaluations += len(t)
        return self(t, s)

    def _grid(self, tail: float) -> Array:
        """Points that span the inputs but for a tail on each side."""
        axes, shares = (self.outer, self.inner), np.linspace(0.011, 0.983, 8)
        ends = [[a.law.quantile(np.array([tail]), up) for up in (False, True)] for a in axes]
        lines = (a.between(np.ravel(pair), shares) for a, pair in zip(axes, ends, strict=True))
        return np.reshape(np.meshgrid(*lines), (2, -1))

    def _wobble(self, points: Array) -> tuple[Array, Array]:
        """The size of g at points, and that of its fourth difference."""
        (t, s), moves = points, NOISE_STEP * np.arange(5)[:, None] * 1.2345
        across, along = t + moves * self.outer.scale(t), s + moves * self.inner.scale(s)
        y = self(across.ravel(), along.ravel()).reshape(5, -1)
        return np.abs(y[0]), np.abs(np.diff(y, 4, axis=0)[0])

    @lazy
    def _sample(self) -> tuple[Array, float]:
        """Points in the bulk, and the spread of g among them."""
        # A g that is flat in the middle shows its scale further out.
        for tail in (0.1, 1e-3, 1e-9):
            points = self._grid(tail)
            y = np.extract(np.isfinite(y := self(*points)), y)
            values, counts = np.unique(y, return_counts=True)
            spread = np.ptp(np.quantile(values, [0.15, 0.85])) if len(y) else 0.0
            if spread > 1e3 * EPS * np.abs(y).max(initial=0) and counts.max() < 0.7 * len(y):
                break
        return points, max(float(spread), 1e3 * EPS * float(np.abs(y).min(initial=1.0)), TINY)

    @lazy
    def _noise(self) -> tuple[float, float]:
        """The error of a value, as a floor and a multiple of its size."""
        points, spread = self._sample
        size, wobble = self._wobble(points)
        if not (known := np.isfinite(wobble)).any():
            return TINY, 8 * EPS
        floor = max(2 * float(np.quantile(wobble[known], 0.8)), 8 * EPS * spread, TINY)
        relative = 2 * np.quantile(wobble[known] / (size[known] + spread), 0.8)
        size, wobble = self._wobble(self._grid(1e-9))
        small = (size < SMALL_VALUE * spread) & (wobble > 0)
        if small.any() and np.all(wobble[small] < SMOOTH_VALUE * size[small]):
            floor = 0.0
        return floor, max(float(relative), 8 * EPS)


def differences(
    f: Callable[[Array], Array], x: Array, room: Array, axis: Axis
) -> tuple[Array, Array, Array]:
    """f and two derivatives, for the search for a root. f is given three copies of the points."""
    h = (x + np.maximum(SEARCH_STEP * np.minimum(room, axis.scale(x)), ulp(x))) - x
    below, y, above = f(np.concatenate([x - h, x, x + h])).reshape(3, -1)
    second = (above - y) - (y - below)
    return y, (above - below) / (2 * h), np.where(np.abs(second) > 64 * ulp(y), second / h / h, 0.0)
