"""Where a law has its mass and its singular values, as a guide for tables and quadrature."""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Array

# The `Hints.cost` of reading a table; up to which a density gains nothing by one; and from which
# it is costly.
TABLE_COST, CHEAP_COST, COSTLY_DENSITY = 4.0, 8, 100


class Features(NamedTuple):
    """Singular values and clusters of mass, in increasing order.

    Attributes
    ----------
    width
        The distance within which the density is smooth: 0 at a singular value.
    power
        The density, as a function of the distance d = tᵖ, is smooth in t. It is 0 if the density
        is smooth only in log d.
    order
        The mass within d has a term in d to this power that is not smooth: 1 at a jump of the
        density, and 0 at a point mass or a cluster. It may be too low.
    """

    place: Array
    width: Array
    power: Array
    order: Array


class Hints:
    """What helps to compute with a law, but does not define it. Each is found when first read.

    Attributes
    ----------
    marks
        Increasing, finite values that show where the mass lies, the singular ones among them.
    typical
        Increasing values that are spread over the bulk, however the marks may crowd.
    clusters
        The centres and the widths of the humps of the density, as far as they are known.
    features
        The `Features` of the density, if they are known without being measured.
    edges
        The singular values, the jumps and the finite ends of the bulk, in increasing order.
    remote
        Singular values that only far tails make, and that the law does not list as `singular`.
    landmarks
        The edges that could show in data: all but those which only far tails make.
    gaps
        Mask of the intervals between neighbouring edges that hold no mass.
    peaks
        The singular values at which the density is infinite.
    cost
        The work for one point, counted in roots found.
    gains_by_tables
        False if the law is read from tables of its own already.
    table
        The law as read from a table of its density, if it has such a table of its own.
    normal
        The mean and the standard deviation, if the law is known to be normal.
    gamma
        The shape and the scale, if the law is known to be a gamma distribution that starts at 0.
    uniforms
        The widths of the uniform variables, from 0 on, of which the law is known to be the sum.
    panjer
        The mean and the size, as `PanjerCount` takes them, if the law is known to be such a count.
    summands
        The independent sums of which the law is known to be the total, or none.
    """

    __slots__ = ("__dict__", "_law")

    marks: Array
    typical: Array
    clusters: tuple[Array, Array]
    features: Features | None
    edges: Array
    remote: Array = np.empty(0)
    landmarks: Array
    gaps: Array
    peaks: Array
    cost: float
    gains_by_tables: bool
    table: Any = None
    normal: tuple[float, float] | None
    gamma: tuple[float, float] | None = None
    uniforms: tuple[float, ...] = ()
    panjer: tuple[float, float] | None = None
    summands: tuple[Any, ...] = ()

    def __init__(self, law: Any) -> None:
        # The law holds the values, and not this view of them. A reference cycle would keep the
        # thousands of laws of a fit in memory until a full garbage collection.
        self._law, self.__dict__ = law, vars(law).setdefault("_hints", {})


def is_costly(hints: Hints) -> bool:
    """Whether a density is best left alone, as that of two tangled inputs is."""
    return hints.cost > COSTLY_DENSITY and hints.features is None
