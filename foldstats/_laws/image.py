"""The law of g(X) for any law of X: each pure part goes through g by the method that suits it."""

import numpy as np

from .._errors import ImpossibleError, UndefinedError
from .._expression.functions import FUNCTIONS
from .._expression.graph import Node, X, apply, substitute, walk
from .._maps.chain import Chain
from .._maps.formula.map import SymbolicMap
from .._numerics.arrays import Array, quietly
from .discrete.counts import Counts
from .discrete.lattice import LatticeLaw
from .discrete.listed import PointMassLaw
from .folded.transform import TransformedLaw
from .interface import Law, Part
from .wrappers.mixture import mixed

# A staircase is summed as a law on the integers if this much mass lies beyond so many steps.
HEAVY_TAIL, MANY_STEPS = 1e-24, 1e5
# A staircase is sought among so many stages.
MAX_STAIRCASE_STAGE = 8


@quietly
def image(base: Law, chain: Chain) -> Law:
    """The law of a chain's values, given that its conditions hold."""
    parts = _images(base, chain, 1.0)
    if not parts:
        raise ImpossibleError
    law, log_kept = mixed(parts), np.logaddexp.reduce([part.log_weight for part in parts])
    law.least_log = base.least_log - float(log_kept)
    return law


def _images(base: Law, chain: Chain, weight: float) -> list[Part]:
    found = []
    for log_weight, law in base.parts:
        # Under a condition, any part may turn out to be nearly all that is left.
        share = 1.0 if chain._conditions else weight * float(np.exp(log_weight))
        images: list[tuple[float, Law]]
        if isinstance(law, PointMassLaw):
            images = [law.through(chain, share)]
        else:
            try:
                images = [*(_staircase(law, chain, share) or [_folded(law, chain, share)])]
            except ImpossibleError:
                continue
        found += [Part(log_weight + kept, law) for kept, law in images if kept > -np.inf]
    return found


def _folded(base: Law, chain: Chain, weight: float) -> Part:
    law = TransformedLaw(base, chain, weight)
    return Part(law.log_probability, law)


def _staircase(base: Law, chain: Chain, weight: float) -> list[Part] | None:
    """The parts of h(floor(U)), if the chain is that and U has too many steps to list."""
    for count, stage in enumerate(chain.stages[:MAX_STAIRCASE_STAGE]):
        if (formula := stage._formula()) is not None and (split := _split_at_floor(formula)):
            inner, outer = (SymbolicMap._of(node, stage, {}) for node in split)
            early, late = chain.stages[:count], chain.stages[count + 1 :]
            break
    else:
        return None
    try:
        before = _images(base, Chain([*early, inner]), weight)
    except UndefinedError:
        return None
    after = Chain([outer, *late])
    parts, heavy = [], False
    for outer_weight, whole in before:
        for log_weight, law in whole.parts:
            if isinstance(law, PointMassLaw):
                kept, law = law.through(Chain([SymbolicMap("floor(x)"), after]), weight)
            else:
                reach = law.quartiles[1] + np.array([-MANY_STEPS, MANY_STEPS])
                if not law.endpoints(reach).tail.sum() > HEAVY_TAIL:
                    return None
                law, heavy = LatticeLaw(_whole_parts(law), after, weight), True
                kept = law.log_total
            parts.append(Part(outer_weight + log_weight + kept, law))
    return parts if heavy else None


def _split_at_floor(formula: Node) -> tuple[Node, Node] | None:
    """u and h, if the formula is h(floor(u)) but at ties, and has no other x."""
    for floor in (node for node in walk([formula]) if node.op == "floor" and not node.constant):
        u = floor.args[0]
        candidates = [(floor, u)]
        # `round` is written with two floors, which differ from one only at ties.
        if u.op == "divide" and u.args[0].op == "add":
            candidates.append((FUNCTIONS["round"](u.args[0].args[0]), u.args[0]))
        for step, inner in candidates:
            stand_in = apply("parameter", payload="∂")
            if X not in walk([rest := substitute(formula, {step: stand_in})]):
                return inner, substitute(rest, {stand_in: X})
    return None


def _whole_parts(law: Law) -> Counts:
    """The distribution of floor(U), for a law without point masses."""

    def logpmf(k: Array) -> Array:
        # Beyond 2⁵³, k + 1 is held as k and an offset.
        return law.log_mass(law.endpoints(k), law.endpoints(k + 1, 1 - ((k + 1) - k)))

    lo, hi = law.support
    return Counts(
        logpmf, float(np.floor(lo)), float(np.ceil(hi) - 1), float(np.floor(law.quartiles[1]))
    )
