"""`expect`, with scipy's arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._numerics.arrays import on_arrays
from . import moments
from .interface import Law


def expect(
    law: Law,
    func: Any,
    lb: float | None,
    ub: float | None,
    conditional: bool,
    options: Mapping[str, Any],
) -> Any:
    """E[func(Y)], over lb ≤ Y ≤ ub, and given that event if `conditional`."""
    lo, hi = -np.inf if lb is None else float(lb), np.inf if ub is None else float(ub)
    within = min(lo, hi), max(lo, hi)
    if func is None:
        value = np.float64(moments.power(law, 1, within=within))
    else:
        value = np.float64(moments.expectation(law, on_arrays(func, checked=True), within))
    if conditional:
        return value / moments.expectation(law, np.ones_like, within)
    return value if lo <= hi else -value
