"""The density of the solution of a random differential equation, on a grid of times."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._distribution import FoldedTransform
from ._errors import FoldError
from ._family.inputs import has_several
from ._maps.ode.map import TIME, ODEMap
from ._numerics.arrays import Array, quietly


@quietly
def density_over_time(base: Any, ode_map: ODEMap, y: ArrayLike, times: ArrayLike) -> Array:
    """ψ(y, t): the density at y of the output of an `ODEMap` at each time.

    All times share one set of trajectories, which grows where a time needs more of them. The
    tails of X beyond a probability of 1e-16 are left out.

    Parameters
    ----------
    base : distribution or dict
        That of the random input, or of several, as `FoldedTransform` takes it, without free shapes.
    ode_map : ODEMap
        Its own time, if it has one, plays no part.
    y : array_like
        Where the density is wanted.
    times : array_like
        One time or a list of times, in any order.

    Returns
    -------
    ndarray, shape (len(times), *y.shape)
        One row for each time. Where the output is the same for all x, as it often is at the
        initial time, the law is a point mass and the row is 0.

    Examples
    --------
    Decay from a random start, uniform on (0, 1):

    >>> from scipy import stats
    >>> from foldstats import ODEMap, density_over_time
    >>> decay = ODEMap(lambda t, y, x: [-y[0]], lambda x: [x], 1.0)
    >>> density_over_time(stats.uniform(), decay, [0.25, 0.5], [0.0, 1.0]).round(6)
    array([[1.      , 1.      ],
           [2.718282, 0.      ]])
    """
    if not isinstance(ode_map, ODEMap):
        raise TypeError(f"ode_map must be an ODEMap, not {ode_map!r}.")
    several = has_several(base)
    if not several and (free := [name for name in ode_map._parameters if name != TIME]):
        raise FoldError(
            f"The equation has the free parameters {', '.join(free)}. Substitute numbers for them."
        )
    points, moments = np.asarray(y, dtype=float), np.atleast_1d(np.asarray(times, dtype=float))
    if moments.ndim != 1:
        raise FoldError(f"times must be a list of numbers, not of shape {moments.shape}.")
    maps = [ode_map.at(t) for t in moments]
    density = np.empty((len(maps), *points.shape))
    # The farthest time first: its trajectories then serve the others, and none is restarted.
    for row in np.argsort(-np.abs(moments - ode_map._t0), kind="stable"):
        # The bulk alone: a y beyond its range would send trajectories into the far tails of X.
        bulk = FoldedTransform(base, maps[row])._bound().law().bulk
        density[row] = bulk.pdf(points.ravel()).reshape(points.shape)
    return density
