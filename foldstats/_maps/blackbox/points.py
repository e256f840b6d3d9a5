"""Points of several inputs as records, so that an array of them is flat like one of numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._numerics.arrays import Array

# Most inputs whose values are listed in a message.
SHOWN = 8


def records(x: Array, names: Sequence[str]) -> Array:
    """Points with a row for each input, as a structured array. -0.0 becomes 0.0."""
    table = np.add(np.transpose(x), 0.0, order="C", dtype=float)
    return np.asarray(table.view([(name, float) for name in names])[:, 0])


def table_of(points: Array) -> Array:
    """Records as an array with a column for each input."""
    return np.ascontiguousarray(points).view(float).reshape(-1, len(points.dtype.names or ()))


def place(x: Any) -> str:
    """A point as text for a message, such as "x = 1.0" or "a = 1.0, b = 2.0"."""
    if not isinstance(x, np.void):
        return f"x = {float(x)!r}"
    parts = [f"{name} = {float(x[name])!r}" for name in x.dtype.names or ()]
    return ", ".join(parts[:SHOWN] + ["…"] * (len(parts) > SHOWN))


def keep_away(x: Any) -> str:
    """The advice to avoid a point."""
    if not isinstance(x, np.void):
        return "keep X away with domain=(a, b)"
    return "keep the inputs away with domain={name: (low, high)}"
