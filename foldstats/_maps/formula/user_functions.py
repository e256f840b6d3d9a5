"""Formulas that hold a user's own sympy function, whose structure cannot be read."""

import numpy as np

from ..._errors import FoldError
from ..._expression.graph import SWITCHES, Node, walk
from ..._folding.curve import Region
from ..._folding.pieces import Pieces, Status
from ..._numerics.arrays import HUGE, Array, quietly
from .curve import compiled

# The change of g across a cell must match its derivatives to this share.
MATCH_RTOL = 1e-4
# Bisections of a mismatched cell before the function is refused as not smooth.
MAX_MATCH_HALVINGS = 24
# Cells that are tested at once.
MATCH_BATCH = 16


def user_functions(expression: Node) -> list[type]:
    """The user's own functions in an expression."""
    classes = [node.payload for node in walk([expression]) if node.op == "special"]
    if not classes:
        return []
    from ..._expression.user_functions import is_user_defined

    return list(filter(is_user_defined, classes))


def can_fold_exactly(expression: Node) -> bool:
    """Whether the user's functions have precise values, and two derivatives without a jump."""
    from ..._expression.user_functions import is_precise

    programs = compiled(expression)
    try:
        curvature = programs.curvature
    except FoldError:
        return False
    jet = expression + programs.slope + curvature
    switches = {node for node in walk([jet]) if node.op in SWITCHES and not node.constant}
    return all(map(is_precise, user_functions(jet))) and switches == set(programs.switches)


@quietly
def check_smooth(pieces: Pieces, region: Region, name: str) -> None:
    """Refuse pieces with a kink, a jump or an end of the domain inside, or a wrong derivative."""
    x = np.union1d(region.nodes, np.clip(pieces.x, -HUGE, HUGE))
    # A singular end is no fault, so the cells stop just short of the ends.
    inset = MATCH_RTOL * np.diff(x)
    lo, hi = x[:-1] + inset, x[1:] - inset
    cells = np.array([lo, hi, np.zeros(len(lo))])[:, ~region.is_negligible(region.weigh(lo, hi))]
    # Depth first, so that a fault is found before every cell that shares it has been halved.
    while cells.size:
        cells, batch = cells[:, :-MATCH_BATCH], cells[:, -MATCH_BATCH:]
        lo, hi, halvings = batch[:, _mismatched(pieces, batch[0], batch[1])]
        if (halvings >= MAX_MATCH_HALVINGS).any():
            raise FoldError(
                f"Near x = {lo[np.argmax(halvings)]:.6g} the function {name} is not smooth, or its "
                "derivative does not match its values. Write its cases with Piecewise, or pass a "
                "Python function instead."
            )
        middle = (lo + hi) / 2
        cells = np.hstack([cells, [lo, middle, halvings + 1], [middle, hi, halvings + 1]])


def _mismatched(pieces: Pieces, lo: Array, hi: Array) -> Array:
    """Mask of the cells on which g contradicts its derivatives, or the status of its piece."""
    piece, width = pieces.holding(lo), hi - lo
    at, status = (np.append(lo, hi), np.tile(pieces.segment[piece], 2)), pieces.status[piece]
    y, slope, curvature = np.reshape(pieces.curve.jet(*at), (3, 2, -1))
    # The trapezoid rule with its end correction.
    rise = width * (slope.mean(axis=0) - width * (curvature[1] - curvature[0]) / 12)
    error = 4 * pieces.curve.errors(*at)[0].reshape(2, -1).sum(axis=0)
    wrong: Array = np.abs(y[1] - y[0] - rise) > MATCH_RTOL * np.abs(rise) + error
    wrong |= (np.isnan(y) != (status == Status.UNDEFINED)).any(axis=0)
    wrong |= (status == Status.FLAT) & (rise != 0)
    wrong &= status != Status.UNRESOLVED
    return wrong
