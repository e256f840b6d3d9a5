"""Dividing a region into cells until a series, a power law or a constant fits each."""

import numpy as np

from ..._errors import FoldError
from ..._folding.curve import Region
from ..._folding.pieces import Status
from ..._numerics.arrays import TINY, Array, ranges, ulp
from . import edges
from .box import Box, same
from .chebyshev import CELL_COST, DEGREE, Fits, bridged, fit, polynomial_rows
from .floats import middle, roundest
from .layout import Layout
from .noise import UNSTATED_NOISE, refuse_noise, tolerable, warn_of_tiny_edges
from .power import RATIO, RUNGS, SURE, Ladders, climb
from .rows import constant_rows

# A cell of less mass is refined only from the small budget for faint cells.
FAINT_MASS = 1e-16
# A cell of fewer floats is left to its neighbour.
FEWEST_FLOATS = 16
# The size of g may vary this much in a cell, since the error of a series is even across it.
WIDEST_RANGE = 1e3
# Beside a double zero the size of g varies at most 40-fold, and beside a triple one over 100-fold.
DEEP_ZERO = 64
# A bracket that has shrunk to this share of its cell holds something worth a cut.
NARROWED = 1e-3
# Where a ladder starts. Not round, nor akin to π: on such rungs rounding errors or an oscillation
# could vanish, and a law be seen where there is none.
ODD_SHARE = 0.2917357
# What a cell may cost, in cells, once its edge has been sought.
WORST_COST = 12


class Refinement:
    """The search for rows that cover a region.

    Each round samples the weightiest of the waiting cells in one batch. A cell then becomes rows,
    or is cut: at an edge if one is found, and otherwise in the middle.

    Attributes
    ----------
    spread
        The spread of g in the bulk.
    error
        The sum over the cells of mass times error.
    """

    def __init__(self, box: Box, region: Region) -> None:
        self._box, self._region, self._layout = box, region, Layout(region)
        self._rows: list[Array] = []
        self._waiting: list[Array] = []  # each with the rows lo, hi and witness
        self._warned = False
        self.spread, self.error = np.nan, 0.0

    def run(self) -> Array:
        """The rows, from left to right."""
        box, region = self._box, self._region
        cuts = self._layout.cuts(box.breakpoints)
        self._wait(cuts[:-1], cuts[1:])
        for edge, end in zip(self._layout.span, region.ends, strict=True):
            if edge != end:
                self._tail(edge, end)
        faint_spent = 0.0
        while (cells := np.concatenate(self._waiting, axis=1)).size:
            mass = self._layout.mass(cells[0], cells[1])
            order = np.lexsort((np.abs(cells[0] - self._layout.centre), -mass))
            weighty = int(np.count_nonzero(mass > max(FAINT_MASS, region.negligible)))
            # Spending a share at a time lets weighty cells finish before light ones multiply.
            limit, faint_limit = box.limits()
            count = min(weighty, _affordable(limit - box.asked))
            faint = (
                min(len(mass) - weighty, _affordable(faint_limit - faint_spent))
                if count == weighty
                else 0
            )
            if not count + faint:
                self._rows.append(constant_rows(cells[0], np.nan, Status.UNRESOLVED))
                break
            now, asked = order[: count + faint], box.asked
            self._waiting = [cells[:, order[count + faint :]]]
            self._examine(fit(box, *cells[:, now]), mass[now])
            faint_spent += (box.asked - asked) * faint / len(now)
        rows = np.concatenate(self._rows)
        rows = rows[np.argsort(rows["start"], kind="stable")]
        rows["start"][0] = region.ends[0]
        return rows

    def _examine(self, fits: Fits, mass: Array) -> None:
        box, y = self._box, fits.y
        finite = np.isfinite(y).all(axis=1)
        if np.isnan(self.spread):
            self.spread = _spread(y[finite & (mass >= mass.max() / 8)])
        converged = finite & fits.converged
        repeats = same(y[:, 1:], y[:, :-1])
        # The outer samples may lie a rounding error beyond a kink.
        constant = np.where(converged, repeats[:, 1:-1].all(axis=1), repeats.all(axis=1))
        narrow = finite & (fits.hi - fits.lo <= 2 * FEWEST_FLOATS * ulp(fits.hi))
        noisy = tolerable(box, fits, mass, self._layout.spread, self.spread)
        smooth = ~constant & (converged | noisy | narrow)
        plateau = (repeats[:, 1:] & repeats[:, :-1]).any(axis=1)
        pending = ~constant & ~smooth
        pending &= ~self._close_ends(fits, mass, pending & ~plateau)
        mixed, rough = pending & (plateau | ~finite), pending & ~plateau & finite

        if (pending & finite).any() and not self._region.far:
            failed = fits[pending & finite], mass[pending & finite]
            refuse_noise(box, *failed)
            if box.costly() and not self._warned:
                self._warned = warn_of_tiny_edges(*failed, self.spread)
        if constant.any():
            self._constant(fits.lo[constant], fits.x[constant, 1], y[constant, 1])
        if mixed.any():
            self._separate(fits[mixed])
        if smooth.any():
            good = np.flatnonzero(smooth)
            good = good[~self._deepen(fits[good], (converged & ~narrow)[good])]
            self._accept(fits[good], mass[good])
        if rough.any():
            self._divide(fits[rough])

    def _accept(self, fits: Fits, mass: Array) -> None:
        rows, wrong = polynomial_rows(self._box, fits)
        if len(wrong) and not self._region.far:
            raise FoldError(
                f"The derivative does not match the slope of the map's values near x = "
                f"{wrong[0]:.6g}. Correct it, or leave it out."
            )
        self._rows.append(rows)
        self.error += float(mass @ rows["noise"][:: DEGREE + 1])

    def _constant(self, start: Array, x: Array, y: Array) -> None:
        status = np.where(np.isnan(y), Status.UNDEFINED, Status.FLAT)
        status[np.isnan(y) & self._box.failed(x)] = Status.UNRESOLVED
        self._rows.append(constant_rows(start, y, status))

    def _separate(self, fits: Fits) -> None:
        """Cut cells at the ends of their plateaus, and of the parts without a finite value."""
        failed = np.isnan(fits.y) & self._box.failed(fits.x)
        broken: Array = np.count_nonzero(failed, axis=1) > 0
        if broken.any():
            self._abandon(fits[broken], failed[broken])
            fits = fits[~broken]
        x, y = fits.x, fits.y
        repeats = same(y[:, 1:], y[:, :-1])
        held = ~np.isfinite(y)
        held[:, 1:] |= repeats
        held[:, :-1] |= repeats
        cell, left = np.nonzero((held[:, 1:] | held[:, :-1]) & ~repeats)
        inside = np.where(held[cell, left], left, left + 1)
        places = edges.boundary(
            self._box,
            x[cell, inside],
            x[cell, 2 * left + 1 - inside],
            y[cell, inside],
            (fits.hi - fits.lo)[cell],
        )
        self._cut(fits, cell, places)

    def _abandon(self, fits: Fits, failed: Array) -> None:
        """Give up the parts of cells in which g fails. Failures are too dear to locate closely."""
        x, cell = np.column_stack([fits.lo, fits.x, fits.hi]), np.arange(len(failed))
        lo, hi = x[cell, failed.argmax(axis=1)], x[cell, -1 - failed[:, ::-1].argmax(axis=1)]
        self._rows.append(constant_rows(lo, np.nan, Status.UNRESOLVED))
        self._wait(np.append(fits.lo, hi), np.append(lo, fits.hi))

    def _deepen(self, fits: Fits, exact: Array) -> Array:
        """Cut the cells in which g is in places far smaller than the error. Returns their mask."""
        height, size, cell = np.abs(fits.y), fits.size, np.arange(len(exact))
        low, span = size.argmin(axis=1), size.max(axis=1) / size.min(axis=1)
        exact = exact & (fits.scale > WIDEST_RANGE**2 * (self._box.atol + TINY))
        deep = exact & (span > DEEP_ZERO) & (height[cell, low] < 1e-3 * fits.scale)
        taken = np.zeros(len(cell), dtype=bool)
        if not deep.any():
            return taken
        wide = exact & (span > WIDEST_RANGE)

        for side, (end, near, next_) in enumerate([(0, 1, 2), (-1, -2, -3)]):
            # The second node is 4 times as far from the end as the first: this is a power over 2.5.
            zero = (height[:, end] < 1e-3 * height[:, near]) & (
                height[:, next_] > 32 * height[:, near]
            )
            if len(which := np.flatnonzero(deep & zero & ~taken)):
                part, sides = fits[which], np.full(len(which), side)
                ladders = self._climb(part, sides)
                higher = ladders.rows["power"] > 2
                lawful = higher & (ladders.error < SURE)
                self._adopt(part, sides, ladders, lawful)
                taken[which[lawful]] = True
                # If g cancels there, cells that are small already would only see more noise.
                deep[which[higher]] = False
                wide[which[higher]] &= part.scale[higher] > self.spread / WIDEST_RANGE

        least = height.argmin(axis=1)
        which = np.flatnonzero(deep & ~taken & (least % DEGREE > 0) & (np.abs(least - low) <= 4))
        if len(which):
            lo, hi = fits.x[which, least[which] - 1], fits.x[which, least[which] + 1]
            places = edges.lowest(self._box, lo, hi, (fits.hi - fits.lo)[which])
            self._cut(fits[which], np.arange(len(which)), places)
            taken[which] = True
        self._cut(fits[wide & ~taken], cell[:0], np.zeros(0))
        cut: Array = taken | wide
        return cut

    def _close_ends(self, fits: Fits, mass: Array, candidates: Array) -> Array:
        """Deal with the cells in which g is singular at an end, or cancels. Returns their mask."""
        lost = ~np.isfinite(fits.y)
        at_end = fits.concentrated & (np.abs(fits.worst - DEGREE / 2) >= DEGREE / 2 - 1)
        closed: Array = candidates & ~lost[:, 1:-1].any(axis=1) & (at_end | lost.any(axis=1))
        if len(which := np.flatnonzero(closed)):
            side = np.where(lost.any(axis=1), lost[:, -1], fits.worst > DEGREE / 2)[which]
            ladders = self._climb(fits[which], side)
            closed[which] = ladders.singular(self._layout.spread)
            self._adopt(fits[which], side, ladders, closed[which])
            cancels = ladders.erratic & ~closed[which]
            if len(which := which[cancels]):
                part = bridged(fits[which], side[cancels])
                closed[which] = good = part.tail * part.scale < UNSTATED_NOISE * self.spread
                self._accept(part[good], mass[which[good]])
        return closed

    def _divide(self, fits: Fits) -> None:
        """Cut cells whose series have not converged."""
        cell = np.flatnonzero(fits.concentrated)
        first, last = (fits.x[cell, np.clip(fits.worst[cell] + k, 0, DEGREE)] for k in (-2, 2))
        width = (fits.hi - fits.lo)[cell]
        lo, hi = edges.roughest(self._box, first, last, width)
        narrowed = hi - lo < NARROWED * width
        at_lo, at_hi = lo <= fits.x[cell, 0], hi >= fits.x[cell, -1]
        # Trouble at the very end is approached by stages, and anything else is cut out.
        staged = np.where(at_lo, fits.lo[cell] + width / RATIO, fits.hi[cell] - width / RATIO)
        places = np.where(at_lo | at_hi, staged, roundest(lo, hi))
        found = narrowed | at_lo | at_hi
        self._cut(fits, cell[found], places[found])

    def _climb(self, fits: Fits, side: Array) -> Ladders:
        """Ladders toward the lower ends of cells (side 0) or their upper ends (side 1)."""
        offset = (fits.hi - fits.lo) * np.where(side, -ODD_SHARE, ODD_SHARE)
        return climb(self._box, np.where(side, fits.hi, fits.lo), offset, outward=False)

    def _adopt(self, fits: Fits, side: Array, ladders: Ladders, lawful: Array) -> None:
        """Give a sliver of each lawful cell to its law, and make new cells between the rungs."""
        cell = np.flatnonzero(lawful)
        rows, rung, upper = ladders.rows[cell], ladders.rung[cell], side[cell] == 1
        rows["start"] = np.where(upper, ladders.x[cell, rung], fits.lo[cell])
        self._rows.append(rows)
        stops = np.column_stack([np.where(upper, fits.lo[cell], fits.hi[cell]), ladders.x[cell]])
        owner, k = ranges(np.zeros(len(cell), dtype=int), rung + 1)
        lo, hi = np.sort([stops[owner, k], stops[owner, k + 1]], axis=0)
        self._wait(lo, hi, fits.witness[cell][owner])

    def _tail(self, edge: float, end: float) -> None:
        """Cover what lies between the last cell and an end that is very far away."""
        centre = self._layout.centre
        offset = np.copysign(max(abs(edge - centre), self._layout.spread), end - edge)
        ladder = climb(self._box, np.array([centre]), np.array([offset / ODD_SHARE]), outward=True)
        x, y, rung = ladder.x[0], ladder.y[0], int(ladder.constant_from[0])
        lawful = bool(np.isfinite(ladder.error[0]))
        # A law outlasts a failure of g, and the rounding that ends its approach to a limit.
        constant = rung < RUNGS - 2 and not (lawful and not np.isfinite(y[-1]))
        if lawful and ladder.rows["power"][0] < 0:
            constant &= not np.isclose(y[-1], ladder.rows["terms"][0, 0], rtol=1e-12, atol=0)
        if not constant:
            rung = int(ladder.rung[0]) if lawful else -1
        stops = np.clip(np.append(edge, x[: rung + 1]), min(edge, end), max(edge, end))
        self._wait(*np.sort([stops[:-1], stops[1:]], axis=0))
        start = np.array([min(stops[-1], end)])
        if stops[-1] == end:
            return
        if constant:
            self._constant(start, x[-1:], y[-1:])
        elif lawful:
            ladder.rows["start"] = start
            self._rows.append(ladder.rows)
        else:
            self._rows.append(constant_rows(start, np.nan, Status.UNRESOLVED))

    def _cut(self, fits: Fits, cell: Array, places: Array) -> None:
        """Queue the parts of cells cut at their places, or in the middle if they have none."""
        inside = (places > fits.lo[cell]) & (places < fits.hi[cell])
        cell, places, every = cell[inside], places[inside], np.arange(len(fits.lo))
        whole = np.delete(every, cell)
        owner = np.concatenate([every, cell, whole, every])
        stops = np.concatenate([fits.lo, places, middle(fits.lo[whole], fits.hi[whole]), fits.hi])
        order = np.lexsort((stops, owner))
        owner, stops = owner[order], stops[order]
        part = np.flatnonzero(owner[:-1] == owner[1:])
        self._wait(stops[part], stops[part + 1], fits.witness[owner[part]])

    def _wait(self, lo: Array, hi: Array, witness: Array | float = np.nan) -> None:
        wide = hi - lo > FEWEST_FLOATS * ulp(hi) + TINY
        # The only cells of a very narrow region have no neighbour to be left to.
        wide |= not (self._waiting or wide.any())
        self._waiting.append(np.array([lo, hi, np.broadcast_to(witness, lo.shape)])[:, wide])


def _spread(y: Array) -> float:
    """The range of the middle three quarters of some values."""
    y = np.sort(y, axis=None)
    return float(y[-1 - len(y) // 8] - y[len(y) // 8]) if len(y) else 0.0


def _affordable(budget: float) -> int:
    """How many cells to examine at once, out of the values that are left."""
    cells = int(budget) // CELL_COST
    return max(cells // WORST_COST, min(cells, 4), 0)
