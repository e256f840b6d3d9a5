"""Lines at fixed t, cut into pieces on which g is smooth and monotone and the density is smooth."""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array, concatenated, take, ulp
from .axis import inset
from .sampled import Breaks
from .surface import Surface

# The direction of a piece is read between points this share of the way from its ends.
DIRECTION_INSET = 1e-3


class LinePieces(NamedTuple):
    """A row for each line. Past its last piece a row is NaN, or 0 for the directions.

    Attributes
    ----------
    x, error
        The ends of the pieces, and their errors, which are 0 at the cuts of the input.
    kind
        A number for each piece. It is inf where g is undefined, and −inf if a line was given up.
    direction
        The sign of the slope, or 0 if it does not show.
    """

    t: Array
    x: Array
    error: Array
    kind: Array
    direction: Array

    def joined(self, other: "LinePieces") -> "LinePieces":
        """The lines of both, in the order of t."""
        width, columns = max(self.x.shape[1], other.x.shape[1]), [np.append(self.t, other.t)]
        for ours, theirs, fill in zip(self[1:], other[1:], (np.nan,) * 3 + (0,), strict=True):
            both = np.full((len(columns[0]), width), fill, dtype=float)
            both[: len(ours), : ours.shape[1]], both[len(ours) :, : theirs.shape[1]] = ours, theirs
            columns.append(both)
        return take(LinePieces(*columns), np.argsort(columns[0], kind="stable"))

    def changes(self) -> Array:
        """Mask of the gaps between neighbouring lines across which the pieces change."""
        kind = np.nan_to_num(self.kind, nan=np.e, posinf=np.inf, neginf=-np.inf)
        differs = (kind[1:] != kind[:-1]).any(axis=1)
        # A piece whose direction is unknown (0) takes the direction it has on the previous line.
        shows = (self.direction != 0) | np.append(True, differs)[:, None]
        last = np.maximum.accumulate(shows * np.arange(len(self.t))[:, None])
        direction = np.take_along_axis(self.direction, last, axis=0)
        return np.asarray(differs | (direction[1:] * direction[:-1] < 0).any(axis=1))


def lines_at(surface: Surface, t: Array) -> LinePieces:
    """The lines at some t."""
    axis, (found, given_up) = surface.inner, surface.breaks(t)
    fixed = np.concatenate([axis.ends, axis.cuts])
    found = take(found, (found.x > axis.ends[0]) & (found.x < axis.ends[1]))
    found = found._replace(error=np.maximum(found.error, inset(found.x, axis.spread) / 2))
    every = np.repeat(np.arange(len(t)), len(fixed))
    cuts = Breaks(every, np.tile(fixed, len(t)), np.zeros(len(every)))
    line, x, error = concatenated([found, cuts]).merged()

    count = np.bincount(line, minlength=len(t))
    column = np.arange(len(x)) - (np.cumsum(count) - count)[line]
    empty = np.full((len(t), count.max()), np.nan)
    lines = LinePieces(t, empty, empty.copy(), empty.copy(), np.zeros(empty.shape))
    lines.x[line, column], lines.error[line, column] = x, error

    at = np.flatnonzero(line[1:] == line[:-1])
    lo, hi, across = x[at] + error[at], x[at + 1] - error[at + 1], t[line[at]]
    s = axis.between((lo, hi), np.c_[[DIRECTION_INSET, 0.4937, 1 - DIRECTION_INSET]])
    y = surface(np.tile(across, 3), s.ravel()).reshape(s.shape)
    noise = surface.noise(np.tile(across, 3), s.ravel(), y.ravel()).reshape(s.shape)
    rise = np.where(np.abs(y[2] - y[0]) > 4 * (noise[0] + noise[2]), y[2] - y[0], 0.0)
    kind = np.where(np.isnan(y).all(axis=0), np.inf, surface.labels(across, s[1]))
    # `kind` also encodes which of `axis.cuts` a piece lies between, so that a crossing shows.
    kind += np.searchsorted(axis.cuts, s[1]) * np.euler_gamma
    lines.kind[line[at], column[at]] = np.where(given_up[line[at]], -np.inf, kind)
    lines.direction[line[at], column[at]] = np.sign(rise) * (hi - lo > 1e3 * ulp(lo))
    return lines
