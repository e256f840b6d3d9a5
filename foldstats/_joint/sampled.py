"""A black box as a model: derivatives by differences, and bounds from a grid in each box.

A grid has an axis for the outputs, one of length GRID_NODES for each input, and one for the boxes.
"""

from itertools import product

import numpy as np

from .._maps.several.function import Function
from .._numerics.arrays import EPS, HUGE, TINY, Array, ulp
from . import matrices
from .axes import Axes
from .formula import Jacobian
from .model import BoxBounds, Boxes, JointModel, Preimages

GRID_NODES = 4
# Finite differences span about 2/3 of a slope's true range, so each side is padded by this share.
PADDING = 0.6
# g is steep if it changes by more than this many spreads for each spread of the inputs.
STEEP = 5
# A kink or a jump shows if it moves a sample by this share of the range in its box.
LEAST_KINK = 1e-4
# Samples whose third difference is above this share of their range fit no parabola. If they are
# steep too, they straddle a jump or a pole, and g may exceed them by BROKEN_REACH times that range.
BROKEN_SHARE, BROKEN_REACH = 0.3, 1e6
# Sampled outputs count as collinear if their width across a line is below COLLINEAR_SHARE of their
# extent. g is then taken to stay within ACROSS_MARGIN times that width.
COLLINEAR_SHARE, ACROSS_MARGIN = 0.05, 4
# A break narrower than JUMP_WIDTH spreads of the inputs is a jump if its height, in spreads of the
# output, lies between MIN_JUMP_HEIGHT and MAX_JUMP_HEIGHT. g takes no value within a jump.
JUMP_WIDTH, MIN_JUMP_HEIGHT, MAX_JUMP_HEIGHT = 1e-8, 1e-5, 1e3
# Noise is measured by a difference of this order, at steps of this share of an input's spread.
NOISE_ORDER, NOISE_SPACING = 6, 1e-4
# The error bound of a value, in multiples of the measured noise.
NOISE_MARGIN = 8
# The step of a difference lies between these shares of the radius of its box.
MIN_STEP_SHARE, MAX_STEP_SHARE = 1e-5, 0.4
# Longer difference steps, which are tried beside a fold, in spreads of the inputs.
LONG_STEPS = 1e-4, 3e-3, 3e-2


def noise_of(g: Function, x: Array, axes: Axes) -> Array:
    """For each output, the usual error of g near the points x, relative to its size there."""
    inward = np.copysign(NOISE_SPACING * axes.spread, axes.median - x)
    steps = np.arange(NOISE_ORDER + 1) * inward[:, :, None]
    y = g.attempt((x[:, :, None] + steps).reshape(len(x), -1)).reshape(*x.shape, -1)
    # A difference of order 6 multiplies independent errors by √924.
    noise = np.abs(np.diff(y, NOISE_ORDER)[..., 0]) / 30 / np.abs(y).max(axis=-1)
    return np.array([np.median(row[np.isfinite(row)].tolist() or [0.0]) for row in noise])


class SampledModel(JointModel):
    """A function that has no bounds of its own. It may have exact derivatives.

    Parameters
    ----------
    scale, noise
        For each output, its spread (as a column) and its usual relative error.
    """

    proved = False

    def __init__(
        self, g: Function, axes: Axes, scale: Array, noise: Array, exact: Jacobian | None
    ) -> None:
        self._g, self._axes, self._exact, self.accuracy = g, axes, exact, g.accuracy
        self._scale = scale
        self._rtol = np.maximum(NOISE_MARGIN * noise, 2 * EPS)[:, None]

    def _error(self, x: Array, value: Array, jacobian: Array) -> Array:
        """The error of values: their own, and that of rounding the inputs on the way."""
        moved = np.nansum(np.minimum(np.abs(jacobian), HUGE) * np.abs(x), axis=1)
        return np.asarray(self._rtol * np.abs(value) + 2 * EPS * moved)

    def _samples(self, boxes: Boxes) -> Array:
        """g on the grid of each box, and last at its centre."""
        m, nodes = len(boxes.lo), np.linspace(0, 1, GRID_NODES)
        shares = np.array([*product(nodes, repeat=m), [0.5] * m]).T[:, :, None]
        # Sample just inside the faces, to see a pole or a jump on a face from this box's side.
        lo, hi = (end + side * (ulp(end) + TINY) for end, side in ((boxes.lo, 1), (boxes.hi, -1)))
        x = boxes.lo[:, None] + shares * (boxes.hi - boxes.lo)[:, None]
        x = np.clip(x, lo[:, None], hi[:, None])
        return self._g.attempt(x.reshape(m, -1)).reshape(x.shape)

    def bounds(self, boxes: Boxes) -> BoxBounds:
        (m, count), width, y = boxes.lo.shape, boxes.hi - boxes.lo, self._samples(boxes)
        grid = y[:, :-1].reshape(m, *[GRID_NODES] * m, count)
        slopes = _rises(grid) * ((GRID_NODES - 1) / width[:, None])
        low, high = np.fmin.reduce(slopes, axis=2), np.fmax.reduce(slopes, axis=2)
        least, most = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
        size = np.minimum(np.fmax(-least, most), HUGE)
        error = self._error(boxes.centre, size, np.fmin(np.abs(low), np.abs(high)))

        usual = STEEP * self._scale * (width / self._axes.spread).max(axis=0) + 8 * error
        below, _ = _overshoot(-grid, -least, usual)
        above, breaks = _overshoot(grid, most, usual)
        # Where g is cut off by its domain, it may well be steep beyond the last sample.
        unseen = error + np.where(np.isnan(y).any(axis=1), most - least, 0.0)
        image = np.array([least - below - unseen, most + above + unseen])
        broken = np.asarray(breaks.any(axis=1))
        padding = np.where(broken[:, None], np.inf, PADDING * (high - low))
        smooth = np.isfinite(y).all(axis=(0, 1)) & ~broken.any(axis=0)
        smooth &= ~_kinked(grid, LEAST_KINK * (most - least) + 8 * error)

        room = np.minimum(boxes.lo - self._axes.least, self._axes.greatest - boxes.hi)
        placed = (width < JUMP_WIDTH * np.minimum(self._axes.spread, room)) | ~breaks.any(axis=0)
        jump = broken & (most - least < MAX_JUMP_HEIGHT * self._scale)
        jump &= most - least > MIN_JUMP_HEIGHT * self._scale
        frame, reach = np.zeros((m, m, count)), np.full((m, count), np.inf)
        if len(at := np.flatnonzero(broken.sum(axis=0) > 1)):
            frame[..., at], reach[:, at] = _slab(y[..., at] - y[:, -1:, at], self._scale)
        return BoxBounds(
            image=np.where(np.isnan(image), np.array([-np.inf, np.inf])[:, None, None], image),
            jacobian=np.array([low - padding, high + padding]),
            value=y[:, -1],
            error=error,
            frame=frame,
            reach=reach + np.einsum("ijn,jn->in", np.abs(frame), error),
            smooth=smooth,
            roughness=breaks.any(axis=0) * width / self._axes.spread,
            empty=~np.isfinite(y).all(axis=0).any(axis=0) | placed.all(axis=0) & jump.any(axis=0),
            modes=boxes.modes,
            guard=np.full(count, -1),
            options=np.zeros((2, count)),
        )

    def _radius(self, x: Array, boxes: Boxes) -> Array:
        return np.asarray(np.minimum(boxes.radius, self._axes.local_spread(x)))

    def _steps(self, x: Array, boxes: Boxes) -> Array:
        """The step that balances noise against truncation, if g bends on the scale of the box."""
        radius = self._radius(x, boxes)
        noise = self._rtol.max() * (1 + np.abs(x) / radius)
        return np.asarray(radius * np.clip(2 * np.cbrt(noise), MIN_STEP_SHARE, MAX_STEP_SHARE))

    def jet(self, x: Array, boxes: Boxes) -> tuple[Array, Array]:
        if self._exact is not None:
            return self._exact.jet(x)
        m, h = len(x), self._steps(x, boxes)
        # Two more points along each input, both in the box, and the parabola through the three.
        first = x + np.where(x - h < boxes.lo, 2 * h, -h)
        second = x + np.where(x + h > boxes.hi, -2 * h, h)
        points = np.repeat(x[:, None], 2 * m + 1, axis=1)
        each = np.arange(m)
        points[each, 1 + each], points[each, 1 + m + each] = first, second
        y = self._g.attempt(points.reshape(m, -1)).reshape(points.shape)
        p, q, rise = first - x, second - x, y[:, 1:] - y[:, :1]
        return y[:, 0], (rise[:, :m] / p * q - rise[:, m:] / q * p) / (q - p)

    def errors(self, x: Array, boxes: Boxes, value: Array, jacobian: Array) -> tuple[Array, Array]:
        if self._exact is not None:
            return self._exact.errors(x)
        # A value near zero may be a difference of terms as large as g is elsewhere in the box.
        size = np.abs(value) + np.sum(np.abs(jacobian) * self._radius(x, boxes), axis=1)
        error = self._error(x, size, jacobian)
        return error, error[:, None] / self._steps(x, boxes) * (jacobian != 0)

    def sharpened(self, x: Array, jacobian: Array, error: Array) -> tuple[Array, Array]:
        """Beside a fold the boxes are tiny, but g is smooth, so longer steps have less noise."""
        for share in LONG_STEPS if self._exact is None else ():
            new, new_error = self._differences(self._g, x, share)
            better = (new_error < error) & (np.abs(new - jacobian) <= error + new_error)
            jacobian, error = np.where(better, new, jacobian), np.where(better, new_error, error)
        return jacobian, error

    def _differences(self, g: Function, x: Array, share: float) -> tuple[Array, Array]:
        """The Jacobian by central differences of order 6, and its error, judged against order 4."""
        m, axes, each = len(x), self._axes, np.arange(len(x))
        h = np.minimum(share * axes.spread, np.minimum(x - axes.least, axes.greatest - x) / 4)
        points = np.broadcast_to(x[:, None, None], (m, m, 6, x.shape[1])).copy()
        points[each, each] += h[:, None] * np.array([[1], [2], [3], [-1], [-2], [-3]])
        y = g.attempt(points.reshape(m, -1)).reshape(points.shape)
        rises = np.moveaxis(y[:, :, :3] - y[:, :, 3:], 2, -1)
        fine, coarse = rises @ [3 / 4, -3 / 20, 1 / 60] / h, rises @ [2 / 3, -1 / 12, 0] / h
        noise = self._error(x, np.abs(y).max(axis=(1, 2)), fine)[:, None] / h
        return fine, np.abs(fine - coarse) + noise

    def exactly_singular(self, x: Array, modes: Array) -> bool | None:
        return None if self._exact is None else self._exact.singular(x)

    def refined(self, roots: Preimages, y: Array, error: Array) -> Preimages:
        if self._exact is None:
            return super().refined(roots, y, error)
        return self._exact.refined(roots, y, error, roots.modes, self.accuracy)


def _lines(grid: Array) -> list[Array]:
    """For each input, the samples along it: of shape (nodes, outputs, lines, boxes)."""
    inputs, lines = grid.ndim - 2, GRID_NODES ** (grid.ndim - 3)
    shape = GRID_NODES, len(grid), lines, grid.shape[-1]
    return [np.moveaxis(grid, 1 + j, 0).reshape(shape) for j in range(inputs)]


def _rises(grid: Array) -> Array:
    """The differences between neighbours: of shape (outputs, inputs, differences, boxes)."""
    each = [np.concatenate(np.diff(line, axis=0), axis=1) for line in _lines(grid)]
    return np.stack(each, axis=1)


def _kinked(grid: Array, least: Array) -> Array:
    """Mask of the boxes with a third difference above half the largest second, plus `least`."""
    sizes = [[np.abs(np.diff(s, k, 0)).max(axis=(0, 2)) for k in (2, 3)] for s in _lines(grid)]
    return np.asarray(np.any([third > second / 2 + least for second, third in sizes], axis=(0, 1)))


def _overshoot(grid: Array, most: Array, usual: Array) -> tuple[Array, Array]:
    """How far g may rise above its greatest sample; and which outputs break along which inputs.

    `usual` is a range of g in a box that is no sign of a jump or a pole.
    """
    total, breaks = np.zeros(most.shape), []
    for line in _lines(grid):
        (a, b, c, d), top = line, line.max(axis=0)
        first, second = np.maximum(2 * b - a - c, 0), np.maximum(2 * c - b - d, 0)
        span = top - line.min(axis=0)
        broken = (span > usual[:, None]) & (np.abs(a - d + 3 * (c - b)) > BROKEN_SHARE * span)
        flattens = (a <= b) & (b <= c) & (c <= d) & (d - c < b - a)
        flattens |= (a >= b) & (b >= c) & (c >= d) & (a - b < c - d)
        # Beside a jump most differences have their usual size; beside a pole they do not.
        calm = np.median(np.abs(np.diff(line, axis=0)), axis=0) < usual[:, None] / (GRID_NODES - 1)
        # Allow for a peak between samples where g is concave, unless it plunges as toward a pole.
        peaks = [
            np.maximum(a, b) + (b > c) * first / 2,
            np.maximum(b, c) + ((a < b) & (d < c)) * np.maximum(first, second) / 2,
            np.maximum(c, d) + (c > b) * second / 2,
            np.where(broken & ~flattens & ~calm, top + BROKEN_REACH * span, -np.inf),
        ]
        total += np.fmax(np.fmax.reduce(peaks, axis=(0, 2)) - most, 0)
        breaks.append(broken.any(axis=1))
    return total, np.stack(breaks, axis=1)


def _slab(offsets: Array, scale: Array) -> tuple[Array, Array]:
    """For samples that lie along a line: directions across it, as rows, and how far they reach.

    Where several outputs jump together, the values fill only such a slab of their bounding box.
    """
    scaled = offsets / scale[:, None]
    size = np.abs(scaled).max(axis=(0, 1))
    scaled = np.nan_to_num(scaled / size)
    frame = np.linalg.eigh(np.einsum("ikn,jkn->nij", scaled, scaled))[1].transpose(2, 1, 0)
    across = np.abs(matrices.product(frame, scaled)).max(axis=1)
    return frame / scale, np.where(across < COLLINEAR_SHARE, ACROSS_MARGIN * across * size, np.inf)
