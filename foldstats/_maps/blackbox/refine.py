"""Dividing a region into cells until a series, a power law or a constant fits each."""

import numpy as np

from ..._errors import FoldError
from ..._folding.curve import Region
from ..._folding.pieces import Status
from ..._numerics.arrays import TINY, Array, ranges, ulp
from . import edges
from .box import BlackBox, same
from .cells import CELL_COST, FIT_DEGREE, CellFits, fit, polynomial_rows, refit_without_end
from .floats import middle, roundest
from .layout import Layout
from .power import POWER_LAW_ATOL, POWER_SAMPLES, RATIO, PowerFits, fit_power_laws
from .rows import constant_rows, unresolved_rows
from .scatter import UNSTATED_SCATTER, refuse_scatter, tolerable, warn_of_tiny_edges

# Cells below LIGHT_MASS get LIGHT_SHARE of the evaluations: enough to follow exp(x) to overflow.
LIGHT_MASS, LIGHT_SHARE = 1e-16, 0.02
# A cell of fewer floats is not fitted: a neighbour's fit covers it.
FEWEST_FLOATS = 16
# Greatest ratio of the sizes of g within a cell, since a series has a uniform absolute error.
WIDEST_RANGE = 1e3
# Size ratio in a cell that marks a zero of order 3 or more (over 100; a double zero gives 40).
HIGH_ORDER_ZERO = 64
# A bracket that has shrunk to this share of its cell has located an edge.
NARROWED = 1e-3
# The first distance at which a power law is sampled, as a share of the cell. Not round, nor akin to
# π: there rounding errors or an oscillation could vanish, and a false power law be seen.
FIRST_DISTANCE = 0.2917357
# Greatest cost of a cell with its edge search, as a multiple of CELL_COST.
WORST_COST = 12


class Refinement:
    """The search for rows that cover a region.

    Each round samples the heaviest of the waiting cells in one batch. A cell then becomes rows,
    or is cut: at an edge if one is found, and otherwise in the middle.

    Attributes
    ----------
    spread
        The spread of g in the bulk.
    error
        The sum over the cells of mass times error.
    """

    def __init__(self, box: BlackBox, region: Region) -> None:
        self._box, self._region, self._layout = box, region, Layout(region)
        self._rows: list[Array] = []
        self._waiting: list[Array] = []  # each with the rows lo, hi and hardest_x
        self._warned = False
        self.spread, self.error = np.nan, 0.0

    def run(self) -> Array:
        """The table of `ROW` records that models g, from left to right."""
        box, region = self._box, self._region
        cuts = self._layout.cuts(box.breakpoints)
        self._wait(cuts[:-1], cuts[1:])
        for edge, end in zip(self._layout.span, region.ends, strict=True):
            if edge != end:
                self._tail(edge, end)
        light_spent = 0.0
        while (cells := np.concatenate(self._waiting, axis=1)).size:
            mass = self._layout.mass(cells[0], cells[1])
            order = np.lexsort((np.abs(cells[0] - self._layout.centre), -mass))
            heavy = int(np.count_nonzero(mass > max(LIGHT_MASS, region.negligible)))
            # Spend part of the budget per round, so high-mass cells finish before others multiply.
            count = min(heavy, _affordable(box.limit() - box.asked))
            light = min(len(mass) - heavy, _affordable(LIGHT_SHARE * box.limit() - light_spent))
            light *= count == heavy
            if not count + light:
                self._rows.append(unresolved_rows(cells[0]))
                break
            now, asked = order[: count + light], box.asked
            self._waiting = [cells[:, order[count + light :]]]
            self._examine(fit(box, *cells[:, now]), mass[now])
            light_spent += (box.asked - asked) * light / len(now)
        rows = np.concatenate(self._rows)
        rows = rows[np.argsort(rows["start"], kind="stable")]
        rows["start"][0] = region.ends[0]
        return rows

    def _examine(self, fits: CellFits, mass: Array) -> None:
        box, y = self._box, fits.y
        finite = np.isfinite(y).all(axis=1)
        if np.isnan(self.spread):
            self.spread = _spread(y[finite & (mass >= mass.max() / 8)])
        converged = finite & fits.converged
        repeats = same(y[:, 1:], y[:, :-1])
        # The outer samples may lie a rounding error beyond a kink.
        constant = np.where(converged, repeats[:, 1:-1].all(axis=1), repeats.all(axis=1))
        narrow = finite & (fits.width <= 2 * FEWEST_FLOATS * ulp(fits.hi))
        scattered = tolerable(box, fits, mass, (self._layout.spread, self.spread))
        smooth = ~constant & (converged | scattered | narrow)
        plateau = (repeats[:, 1:] & repeats[:, :-1]).any(axis=1)
        pending = ~constant & ~smooth
        pending &= ~self._fit_singular_ends(fits, mass, pending & ~plateau)
        mixed, unsmooth = pending & (plateau | ~finite), pending & ~plateau & finite

        if (pending & finite).any() and not self._region.far:
            failed = fits[pending & finite], mass[pending & finite]
            refuse_scatter(box, *failed)
            if box.costly() and not self._warned:
                self._warned = warn_of_tiny_edges(*failed, self.spread)
        if constant.any():
            self._constant(fits.lo[constant], fits.x[constant, 1], y[constant, 1])
        if mixed.any():
            self._separate(fits[mixed])
        if smooth.any():
            good = np.flatnonzero(smooth)
            good = good[~self._cut_at_zeros(fits[good], (converged & ~narrow)[good])]
            self._accept(fits[good], mass[good])
        if unsmooth.any():
            self._divide(fits[unsmooth])

    def _accept(self, fits: CellFits, mass: Array) -> None:
        rows, wrong = polynomial_rows(self._box, fits)
        if len(wrong) and not self._region.far:
            raise FoldError(
                f"The derivative does not match the slope of the map's values near x = "
                f"{wrong[0]:.6g}. Correct it, or leave it out."
            )
        self._rows.append(rows)
        self.error += float(mass @ rows["error"][:: FIT_DEGREE + 1])

    def _constant(self, start: Array, x: Array, y: Array) -> None:
        status = np.where(np.isnan(y), Status.UNDEFINED, Status.FLAT)
        status[np.isnan(y) & self._box.failed(x)] = Status.UNRESOLVED
        self._rows.append(constant_rows(start, y, status))

    def _separate(self, fits: CellFits) -> None:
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
        inside, outside = left + ~held[cell, left], left + held[cell, left]
        bracket = x[cell, inside], x[cell, outside]
        places = edges.boundary(self._box, *bracket, y[cell, inside], fits.width[cell])
        self._cut(fits, cell, places)

    def _abandon(self, fits: CellFits, failed: Array) -> None:
        """Give up the parts of cells in which g fails. Failures cost too much to locate."""
        x, cell = np.column_stack([fits.lo, fits.x, fits.hi]), np.arange(len(failed))
        lo, hi = x[cell, failed.argmax(axis=1)], x[cell, -1 - failed[:, ::-1].argmax(axis=1)]
        self._rows.append(unresolved_rows(lo))
        self._wait(np.append(fits.lo, hi), np.append(lo, fits.hi))

    def _cut_at_zeros(self, fits: CellFits, exact: Array) -> Array:
        """Cut cells where g nears 0 and a series loses relative accuracy. Returns their mask."""
        height, size, cell = np.abs(fits.y), fits.size, np.arange(len(exact))
        low, span = size.argmin(axis=1), size.max(axis=1) / size.min(axis=1)
        exact = exact & (fits.scale > WIDEST_RANGE**2 * (self._box.atol + TINY))
        vanishes = exact & (span > HIGH_ORDER_ZERO) & (height[cell, low] < 1e-3 * fits.scale)
        taken = np.zeros(len(cell), dtype=bool)
        if not vanishes.any():
            return taken
        wide = exact & (span > WIDEST_RANGE)

        for side, (end, first, second) in enumerate([height.T[:3], height.T[:-4:-1]]):
            # Node 2 is 4 times as far from the end as node 1, so a ratio over 32 means order > 2.5.
            zero = (end < 1e-3 * first) & (second > 32 * first)
            if len(which := np.flatnonzero(vanishes & zero & ~taken)):
                part, sides = fits[which], np.full(len(which), side)
                powers = self._fit_ends(part, sides)
                higher = powers.rows["power"] > 2
                has_power_law = higher & (powers.error < POWER_LAW_ATOL)
                self._accept_powers(part, sides, powers, has_power_law)
                taken[which[has_power_law]] = True
                # g may cancel at a high-order zero: where g is already small, cuts only add noise.
                vanishes[which[higher]] = False
                wide[which[higher]] &= part.scale[higher] > self.spread / WIDEST_RANGE

        least = height.argmin(axis=1)
        inside = (least % FIT_DEGREE > 0) & (np.abs(least - low) <= 4)
        if len(which := np.flatnonzero(vanishes & inside & ~taken)):
            lo, hi = fits.x[which, least[which] - 1], fits.x[which, least[which] + 1]
            places = edges.least_magnitude(self._box, lo, hi, fits.width[which])
            self._cut(fits[which], np.arange(len(which)), places)
            taken[which] = True
        self._cut(fits[wide & ~taken], cell[:0], np.zeros(0))
        return np.asarray(taken | wide)

    def _fit_singular_ends(self, fits: CellFits, mass: Array, candidates: Array) -> Array:
        """Deal with the cells in which g is singular at an end, or cancels. Returns their mask."""
        finite = np.isfinite(fits.y)
        at_end = fits.concentrated & (np.abs(fits.worst - FIT_DEGREE / 2) >= FIT_DEGREE / 2 - 1)
        closed: Array = candidates & finite[:, 1:-1].all(axis=1) & (at_end | ~finite.all(axis=1))
        if len(which := np.flatnonzero(closed)):
            side = np.where(finite.all(axis=1), fits.worst > FIT_DEGREE / 2, ~finite[:, -1])[which]
            powers = self._fit_ends(fits[which], side)
            closed[which] = powers.singular(self._layout.spread)
            self._accept_powers(fits[which], side, powers, closed[which])
            cancels = powers.erratic & ~closed[which]
            if len(which := which[cancels]):
                part = refit_without_end(fits[which], side[cancels])
                closed[which] = good = part.tail * part.scale < UNSTATED_SCATTER * self.spread
                self._accept(part[good], mass[which[good]])
        return closed

    def _divide(self, fits: CellFits) -> None:
        """Cut cells whose series have not converged."""
        cell = np.flatnonzero(fits.concentrated)
        first, last = (fits.x[cell, np.clip(fits.worst[cell] + k, 0, FIT_DEGREE)] for k in (-2, 2))
        width = fits.width[cell]
        lo, hi = edges.narrow_to_edge(self._box, first, last, width)
        narrowed = hi - lo < NARROWED * width
        at_lo, at_hi = lo <= fits.x[cell, 0], hi >= fits.x[cell, -1]
        # An edge at the cell's end is approached geometrically; an inner one becomes a cut.
        staged = np.where(at_lo, fits.lo[cell] + width / RATIO, fits.hi[cell] - width / RATIO)
        places = np.where(at_lo | at_hi, staged, roundest(lo, hi))
        found = narrowed | at_lo | at_hi
        self._cut(fits, cell[found], places[found])

    def _fit_ends(self, fits: CellFits, side: Array) -> PowerFits:
        """Power laws toward the lower ends of cells (side 0) or their upper ends (side 1)."""
        offset = fits.width * np.where(side, -FIRST_DISTANCE, FIRST_DISTANCE)
        return fit_power_laws(self._box, np.where(side, fits.hi, fits.lo), offset, outward=False)

    def _accept_powers(self, fits: CellFits, side: Array, powers: PowerFits, chosen: Array) -> None:
        """Give a sliver of each chosen cell to its power law, and queue cells for the rest."""
        cell = np.flatnonzero(chosen)
        rows, handover, upper = powers.rows[cell], powers.handover[cell], side[cell] == 1
        rows["start"] = np.where(upper, powers.x[cell, handover], fits.lo[cell])
        self._rows.append(rows)
        stops = np.column_stack([np.where(upper, fits.lo[cell], fits.hi[cell]), powers.x[cell]])
        owner, k = ranges(np.zeros(len(cell), dtype=int), handover + 1)
        lo, hi = np.sort([stops[owner, k], stops[owner, k + 1]], axis=0)
        self._wait(lo, hi, fits.hardest_x[cell][owner])

    def _tail(self, edge: float, end: float) -> None:
        """Cover what lies between the last cell and an end that is very far away."""
        centre = np.array([self._layout.centre])
        offset = np.copysign(np.maximum(abs(edge - centre), self._layout.spread), end - edge)
        powers = fit_power_laws(self._box, centre, offset / FIRST_DISTANCE, outward=True)
        x, y, handover = powers.x[0], powers.y[0], int(powers.constant_from[0])
        has_power_law = bool(np.isfinite(powers.error[0]))
        # Keep the power law if g ends up non-finite, or constant only by rounding to its limit.
        constant = handover < POWER_SAMPLES - 2 and not (has_power_law and not np.isfinite(y[-1]))
        if has_power_law and powers.rows["power"][0] < 0:
            constant &= not np.isclose(y[-1], powers.rows["terms"][0, 0], rtol=1e-12, atol=0)
        if not constant:
            handover = int(powers.handover[0]) if has_power_law else -1
        stops = np.clip(np.append(edge, x[: handover + 1]), min(edge, end), max(edge, end))
        self._wait(*np.sort([stops[:-1], stops[1:]], axis=0))
        start = np.array([min(stops[-1], end)])
        if stops[-1] == end:
            return
        if constant:
            self._constant(start, x[-1:], y[-1:])
        elif has_power_law:
            powers.rows["start"] = start
            self._rows.append(powers.rows)
        else:
            self._rows.append(unresolved_rows(start))

    def _cut(self, fits: CellFits, cell: Array, places: Array) -> None:
        """Queue the parts of cells cut at their places, or in the middle if they have none."""
        inside = (places > fits.lo[cell]) & (places < fits.hi[cell])
        cell, places, every = cell[inside], places[inside], np.arange(len(fits.lo))
        whole = np.delete(every, cell)
        owner = np.concatenate([every, cell, whole, every])
        stops = np.concatenate([fits.lo, places, middle(fits.lo[whole], fits.hi[whole]), fits.hi])
        order = np.lexsort((stops, owner))
        owner, stops = owner[order], stops[order]
        part = np.flatnonzero(owner[:-1] == owner[1:])
        self._wait(stops[part], stops[part + 1], fits.hardest_x[owner[part]])

    def _wait(self, lo: Array, hi: Array, hardest_x: Array | float = np.nan) -> None:
        wide = hi - lo > FEWEST_FLOATS * ulp(hi) + TINY
        # If the region's first cells are all too narrow, keep them: no neighbour could cover them.
        wide |= not (self._waiting or wide.any())
        self._waiting.append(np.array([lo, hi, np.broadcast_to(hardest_x, lo.shape)])[:, wide])


def _spread(y: Array) -> float:
    """The range of the middle three quarters of some values."""
    y = np.sort(y, axis=None)
    return float(y[-1 - len(y) // 8] - y[len(y) // 8]) if len(y) else 0.0


def _affordable(budget: float) -> int:
    """How many cells to examine in one round, given `budget` remaining evaluations of g."""
    cells = int(budget) // CELL_COST
    return max(cells // WORST_COST, min(cells, 4), 0)
