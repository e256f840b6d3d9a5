"""The law of g(X) for any law of X: each pure part goes through g by the method that suits it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import ImpossibleError, UndefinedError
from .._expression.functions import FUNCTIONS
from .._expression.graph import Node, X, apply, substitute, walk
from .._maps.chain import Chain
from .._maps.formula.map import SymbolicMap
from .._numerics.arrays import Array, quietly
from .discrete.counts import Counts
from .discrete.lattice import LatticeLaw
from .discrete.listed import mapped_masses
from .folded.transform import HEAVY_TAIL, TransformedLaw
from .interface import Law, Part
from .intervals import endpoints, log_mass_between
from .sums.scaled import ScaledLaw
from .wrappers.forwarding import built_on
from .wrappers.mixture import mixed, pooled

# With a heavy tail beyond this many steps, a staircase is summed as a law on the integers.
MANY_STEPS = 1e5
# Leading stages of a chain in which a staircase is sought.
MAX_STAIRCASE_STAGE = 8

#: The image of a law without point masses, and the log probability of the chain's conditions; or
#: None if the chain has to be folded.
ClosedForm = Callable[[Law, Chain], Part | None]


class Image(NamedTuple):
    """The law of g(X). `folded` is its underlying `TransformedLaw` if it is just one, else None."""

    law: Law
    folded: TransformedLaw | None


def image(base: Law, chain: Chain, closed_form: ClosedForm | None = None) -> Law:
    """The law of a chain's values, given that its conditions hold."""
    return image_with_folds(base, chain, closed_form).law


@quietly
def image_with_folds(base: Law, chain: Chain, closed_form: ClosedForm | None = None) -> Image:
    """Like `image`, but also return the underlying `TransformedLaw`, if there is just one."""
    if base.hints.summands and base.has_density and (placement := chain.loc_and_scale()):
        return Image(ScaledLaw(base, chain, *placement), None)
    folded: list[TransformedLaw] = []
    if closed_form and base.has_density and (smooth := _closed_image(base, chain, closed_form)):
        masses = [part for part in base.parts if not part.law.has_density]
        parts = _images(masses, chain, 1.0, folded) + [smooth] * bool(smooth.log_weight > -np.inf)
    else:
        parts = _images(base.parts, chain, 1.0, folded)
    if not parts:
        raise ImpossibleError
    law, log_kept = mixed(parts), np.logaddexp.reduce([part.log_weight for part in parts])
    whole = folded[0] if folded and folded[0] is law else None
    return Image(built_on(law, base.errors(), log_probability=float(log_kept)), whole)


def _closed_image(base: Law, chain: Chain, closed_form: ClosedForm) -> Part | None:
    """The image of all the density of a base, if it has any mass and a closed form."""
    for log_weight, law in pooled(base):
        if law.has_density and (found := closed_form(law, chain)):
            return Part(log_weight + found.log_weight, found.law)
    return None


def _images(
    parts: list[Part], chain: Chain, weight: float, folded: list[TransformedLaw]
) -> list[Part]:
    """The images of the parts of a base. Those that are folded are also appended to `folded`."""
    found = []
    for log_weight, law in parts:
        # Conditioning may leave little but this part, so it is treated as having full weight.
        share = 1.0 if chain._conditions else weight * float(np.exp(log_weight))
        try:
            if not law.has_density:
                images = [mapped_masses(law, chain, share)]
            elif not (images := _staircase(law, chain, share) or []):
                folded.append(TransformedLaw(law, chain, share))
                images = [Part(folded[-1].log_probability, folded[-1])]
        except ImpossibleError:
            continue
        found += [Part(log_weight + kept, law) for kept, law in images if kept > -np.inf]
    return found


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
        before = _images(base.parts, Chain([*early, inner]), weight, [])
    except UndefinedError:
        return None
    after = Chain([outer, *late])
    parts, heavy = [], False
    for outer_weight, whole in before:
        for log_weight, law in whole.parts:
            if not law.has_density:
                kept, law = mapped_masses(law, Chain([SymbolicMap("floor(x)"), after]), weight)
            else:
                reach = law.quartiles[1] + np.array([-MANY_STEPS, MANY_STEPS])
                if not endpoints(law, reach).tail.sum() > HEAVY_TAIL:
                    return None
                law, heavy = LatticeLaw(_whole_parts(law), after, weight), True
                kept = law.log_total
            parts.append(Part(outer_weight + log_weight + kept, law))
    return parts if heavy else None


def _split_at_floor(formula: Node) -> tuple[Node, Node] | None:
    """(u, outer) if the formula is outer(floor(u)), ignoring rounding ties, with x only in u."""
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
        return log_mass_between(law, endpoints(law, k), endpoints(law, k + 1, 1 - ((k + 1) - k)))

    lo, hi = np.floor(law.support[0]), np.ceil(law.support[1]) - 1
    return Counts(logpmf, float(lo), float(hi), float(np.floor(law.quartiles[1])))
