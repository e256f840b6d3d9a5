"""The root of g(x) = y in a box on which g is one-to-one, or the proof that there is none."""

from typing import NamedTuple

import numpy as np

from .._numerics import budget
from .._numerics.arrays import EPS, TINY, Array, take_columns, ulp
from . import matrices
from .cells import ERROR_MARGIN, InputCells
from .model import Boxes, JointModel, Preimages, directions, join

# A root that this many Newton steps do not find is sought in the parts of its box.
MAX_STEPS_IN_BOX = 12
# Most roots need no more steps than this. From then on, convergence is tested at every step.
USUAL_STEPS = 4
# After a step below this share of the box, the next is likely to be lost in rounding.
CONVERGED_BOX_SHARE = 1e-9
# The slope of the determinant is measured across this share of a box.
DET_PROBE_SHARE = 0.01


class _Iterates(NamedTuple):
    """Newton's state for each (point, cell) pair. `close`: the last step was within rounding."""

    pair: Array
    x: Array
    y: Array
    preconditioner: Array
    drift: Array
    close: Array


class _Step(NamedTuple):
    """g at the iterates, its Jacobian, the Jacobian's inverse, log |det|, and Newton's step."""

    value: Array
    jacobian: Array
    inverse: Array
    log_det: Array
    dx: Array


def solve(
    model: JointModel, cells: InputCells, cell: Array, y: Array, scale: Array
) -> tuple[Preimages, Array]:
    """The roots of pairs of a regular cell and a y, by pair; and the pairs that are undecided.

    `scale` is a column with the spread of each output.
    """
    boxes, count = take_columns(cells.boxes, cell), len(cell)
    preconditioner, drift = cells.preconditioner.take(cell, -1), cells.drift.take(cell, -1)
    x = boxes.centre + matrices.times(preconditioner, y - cells.value.take(cell, -1))
    state = _Iterates(np.arange(count), x, y, preconditioner, drift, np.zeros(count, dtype=bool))
    found = [Preimages.none(len(y), len(boxes.modes))]
    for turn in range(MAX_STEPS_IN_BOX):
        if not len(state.pair):
            break
        x = np.clip(state.x, boxes.lo, boxes.hi, out=state.x)
        value, jacobian = model.jet(x, boxes)
        inverse, log_det = matrices.inverse(jacobian)
        step = _Step(value, jacobian, inverse, log_det, matrices.times(inverse, state.y - value))
        # Errors are needed only to end the search: near a root, or where a step leaves the box.
        leaves = ((x + step.dx < boxes.lo) | (x + step.dx > boxes.hi)).any(axis=0)
        small = (np.abs(step.dx) <= CONVERGED_BOX_SHARE * boxes.radius).all(axis=0)
        going = np.ones(len(state.pair), dtype=bool)
        if len(at := np.flatnonzero(leaves | small | (turn >= USUAL_STEPS))):
            tested = take_columns(state, at), take_columns(boxes, at), take_columns(step, at)
            roots, going[at], state.close[at] = _test_convergence(model, *tested, scale)
            found.append(roots)
        x += step.dx
        if not going.all():
            state, boxes = take_columns(state, going), take_columns(boxes, going)
    return join(*found), state.pair


def _test_convergence(
    model: JointModel, state: _Iterates, boxes: Boxes, step: _Step, scale: Array
) -> tuple[Preimages, Array, Array]:
    """The converged roots; masks of the pairs to iterate again, and of steps within rounding."""
    x = state.x
    value_error, jacobian_error = model.errors(x, boxes, step.value, step.jacobian)
    error = ERROR_MARGIN * value_error + ulp(state.y) + TINY * EPS
    x_error = matrices.times(np.abs(step.inverse), error) + ulp(x)
    close = np.asarray((np.abs(step.dx) <= x_error).all(axis=0))

    plain = matrices.times(state.preconditioner, state.y - step.value)
    reach = matrices.times(state.drift, np.abs(plain) + x_error) + 2 * x_error
    outside = (np.maximum(boxes.lo - x - plain, x + plain - boxes.hi) > reach).any(axis=0)

    # Relative change of det J within the root's error; `drift` bounds J's change across the box.
    change = 2 * np.trace(state.drift) * (x_error / boxes.radius).max(axis=0)
    sensitive = change > budget.TERM * model.accuracy
    # Estimates of rounding are generous, so one more step may still gain a digit.
    done = close & (state.close | ~sensitive)
    det_error = matrices.det_error(step.inverse, jacobian_error)
    roots = Preimages(
        state.pair, x, step.dx, boxes.modes, step.log_det, x_error, det_error, done[None]
    )
    if len(at := np.flatnonzero(done & sensitive)):
        shifts = np.hstack([step.inverse[..., at] * value_error[:, at], step.dx[:, None, at]])
        measured = _det_change(model, take_columns(roots, at), take_columns(boxes, at), shifts)
        change[at] = np.fmin(change[at], measured)
    if len(at := np.flatnonzero(done & (det_error > budget.TERM * model.accuracy))):
        better, error = model.sharpened(x[:, at], step.jacobian[..., at], jacobian_error[..., at])
        inverse, roots.log_det[at] = matrices.inverse(better)
        det_error[at] = matrices.det_error(inverse, error)
    det_error += change
    moves = step.inverse.compress(done, -1) * scale[None]
    roots = _within(model, take_columns(roots, done), take_columns(boxes, done), moves)
    return roots, ~(done | outside), close


def _det_change(model: JointModel, roots: Preimages, boxes: Boxes, shifts: Array) -> Array:
    """The relative change of the determinant under each column of `shifts`, added up."""
    total = np.zeros(len(roots.point))
    for shift in shifts.swapaxes(0, 1):
        gain = DET_PROBE_SHARE / np.abs(shift / boxes.radius).max(axis=0)
        moved = roots.x + gain * shift
        leaves = ((moved < boxes.lo) | (moved > boxes.hi)).any(axis=0)
        moved = np.clip(np.where(leaves, roots.x - gain * shift, moved), boxes.lo, boxes.hi)
        change = np.abs(matrices.inverse(model.jet(moved, boxes)[1])[1] - roots.log_det)
        total += np.where(np.isfinite(gain), change / gain, 0.0)
    return total


def _within(model: JointModel, roots: Preimages, boxes: Boxes, moves: Array) -> Preimages:
    """The roots that lie in their boxes and on their pieces, with their sides.

    `moves` is the derivative of x by y, in spreads of y.
    """
    m, count = roots.x.shape
    values, errors, slopes = model.margins(roots.x, roots.modes)
    values = values + matrices.times(slopes, roots.dx)
    errors = ERROR_MARGIN * errors + matrices.times(np.abs(slopes), roots.x_error)
    values = np.vstack([roots.x - boxes.lo + roots.dx, boxes.hi - roots.x - roots.dx, values])
    errors = np.vstack([roots.x_error, roots.x_error, errors])
    sides = np.repeat([~(values < -errors).any(axis=0)], len(directions(m)), axis=0)
    on_edge = np.abs(values) <= errors
    if len(at := np.flatnonzero(on_edge.any(axis=0) & sides[0])):
        faces = np.broadcast_to(matrices.identity(m), (m, m, len(at)))
        normals = np.vstack([faces, -faces, slopes[..., at]])
        rates = np.einsum("kin,ijn,dj->dkn", normals, moves[..., at], directions(m))
        sides[:, at] = ~(on_edge[:, at] & (rates < 0)).any(axis=1)
    roots = roots._replace(dx=np.zeros((m, count)), sides=sides)
    return take_columns(roots, np.flatnonzero(sides.any(axis=0)))
