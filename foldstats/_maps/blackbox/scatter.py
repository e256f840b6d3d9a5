"""Telling scatter, the erratic error of g's values, from detail that smaller cells resolve."""

import numpy as np

from ..._errors import FoldError, warn
from ..._numerics.arrays import Array, ulp
from .box import BlackBox
from .cells import CellFits

# Scatter accepted even if rtol is smaller, relative to g's spread. Slopes in the bulk survive it.
UNSTATED_SCATTER = 2e-11
# More scatter is accepted where g cancels: in cells narrower than CANCELLING_WIDTH spreads of x,
# if it moves less probability than MOVED_MASS.
CANCELLING_WIDTH, MOVED_MASS = 1e-2, 1e-10
# Greatest scatter, relative to the rise in a cell. Anything larger may be fast oscillation.
MAX_CELL_SCATTER = 3e-3
# Least number and total mass of noisy-looking cells at which g is tested at very close points.
SUSPECTS, SUSPECT_MASS = 6, 2e-2
# Spacing of those points, as a share of the cell: finer than the evaluation budget could resolve.
PROBE_STEP = 2.0**-24
# A staircase whose steps are this small, relative to a cell's rise, has too many to locate.
FINEST_STAIRS = 1e-5
# Where a solver inside g changes its number of steps, rounding makes g flip between two curves.
# A cell whose width (in spreads of x) and mass are both below this is not searched for the flips.
NEGLIGIBLE_CELL = 1e-8
# Jumps and kinks below this share of the spread of g are probably the error of a solver inside g.
TINY_EDGE = 1e-9


def tolerable(box: BlackBox, fits: CellFits, mass: Array, spreads: tuple[float, float]) -> Array:
    """Mask of the cells whose scatter does no harm, given the spreads of x and g."""
    scatter, (x_spread, y_spread) = fits.tail * fits.scale, spreads
    relative = scatter / np.ptp(fits.y, axis=1)
    small = scatter <= max(UNSTATED_SCATTER, box.rtol) * y_spread
    harmless = (fits.width < CANCELLING_WIDTH * x_spread) & (relative * mass < MOVED_MASS)
    accepted = ~fits.concentrated & (relative < MAX_CELL_SCATTER) & (small | harmless)
    switches = np.maximum(fits.width / x_spread, mass) < NEGLIGIBLE_CELL
    switches &= relative > MAX_CELL_SCATTER
    switches &= scatter < MAX_CELL_SCATTER * np.minimum(np.abs(fits.y).min(axis=1), y_spread)
    return np.asarray(fits.stalled & (accepted | switches))


def warn_of_tiny_edges(fits: CellFits, mass: Array, y_spread: float) -> bool:
    """Warn if many cells hold tiny jumps or kinks, as from a solver. Returns whether it warned."""
    scatter = fits.tail * fits.scale
    tiny = fits.stalled & fits.concentrated & (scatter < TINY_EDGE * y_spread)
    if np.count_nonzero(tiny) < SUSPECTS or mass[tiny].sum() < SUSPECT_MASS:
        return False
    # A jump is some fifty times the last terms of the series across it.
    size = 100 * np.max(scatter[tiny] / np.abs(fits.y[tiny]).max(axis=1))
    warn(
        f"The function has many tiny jumps or kinks, as near x = {fits.hardest_x[tiny][0]:.6g}, "
        "and each takes hundreds of calls to locate. If they are the error of a solver inside "
        f"it, say so with CallableMap(f, rtol={size:.0e}), or with the solver's own tolerance."
    )
    return True


def refuse_scatter(box: BlackBox, fits: CellFits, mass: Array) -> None:
    """Raise an error if cells that failed to converge did so because g's values scatter."""
    suspects = np.flatnonzero(fits.stalled & ~fits.concentrated)
    if len(suspects) < SUSPECTS or mass[suspects].sum() < SUSPECT_MASS:
        return
    fits = fits[suspects[np.argsort(-mass[suspects], kind="stable")[:SUSPECTS]]]
    x = fits.x[:, 11]
    step = 2 ** np.ceil(np.log2(np.maximum(PROBE_STEP * fits.width, 2 * ulp(x))))
    y = box(np.minimum(x[:, None] + step[:, None] * np.arange(12), fits.hi[:, None]))
    # The median fourth difference of independent errors is 5.6 times their standard deviation.
    scatter = np.median(np.abs(np.diff(y, 4)), axis=1) / 5.6
    # If g's values are rounded to a few digits, they do not change at all between the probe points.
    tail = fits.tail * fits.scale
    rounded = (scatter == 0) & (tail < FINEST_STAIRS * np.ptp(fits.y, axis=1))
    scatter = np.where(rounded, 2 * tail, scatter)
    scattered = scatter > tail / 4
    if np.count_nonzero(scattered) > SUSPECTS * 2 / 3:
        size = np.median(scatter[scattered] / np.abs(fits.y[scattered]).max(axis=1))
        advice = (
            f"If that is the error of its values, say so with rtol={10 * size:.0e}."
            if size < 1e-3
            else "It must be a function of x alone: fix its random seed, or narrow the domain."
        )
        first = np.argmax(scattered)
        raise FoldError(
            f"The map is noisy, random, or varies too fast to follow: near x = {x[first]:.6g} it "
            f"changes erratically by about {scatter[first]:.1g}. {advice}"
        )
