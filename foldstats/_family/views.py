"""Views of a family without parameters: its folds, its preimages and its report."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._errors import FoldError, UndefinedError, muted
from .._expression.graph import X, substitute
from .._laws.answers import Answers
from .._laws.folded import views
from .._laws.folded.transform import TransformedLaw
from .._laws.interface import Part
from .._laws.posterior import given_value
from .._laws.report import CLOSED_FORM, Report
from .._laws.wrappers.mixture import mixed
from .._maps.several.function import Function
from .._numerics.arrays import EPS, Array, quietly
from .._several.calls import applied, as_chain, resolved
from .._several.closed_forms import has_closed_form
from .._several.inputs import Inputs
from .family import Family
from .model_source import ModelSource
from .operators import shortened
from .scipy_source import ScipySource

# For a discrete X, g is folded over the range that leaves out this probability in each tail.
UNFOLDED_TAIL = 1e-9


def of_one_input(family: Family, purpose: str) -> Family:
    """A family without parameters as a base and a chain, if it has only one input."""
    if not isinstance(family.source, ModelSource):
        return family
    model = family.source.expanded()
    if len(model.inputs) > 1:
        raise FoldError(
            f"{purpose} needs a function of one input, and this law has {len(model.inputs)}: "
            f"{shortened(', '.join(model.names.values()))}. See report() for how it is found."
        )
    ((leaf, (member, _)),) = model.inputs.items()
    first = as_chain(substitute(resolved(model.node), {leaf: X}))
    return of_one_input(member.family, purpose).then(first).then(family.chain)


def function_and_inputs(family: Family) -> tuple[Function, Inputs] | None:
    """A family without parameters as a function of its inputs, if it was made from several."""
    if not isinstance(family.source, ModelSource):
        return None
    model = family.source.expanded()
    whole = replace(model, node=applied(family.chain.stages, model.node))
    return ModelSource(whole, "").unreduced({})


@quietly
def folded(family: Family) -> TransformedLaw:
    """The law of g(X), with any point masses of X replaced by a uniform law over their range."""
    return _folded(of_one_input(family, "folding"))


def _folded(family: Family) -> TransformedLaw:
    if law := family.folded():
        return law
    base = family.source.law({})
    parts = [part for part in base.parts if part.law.has_density]
    if len(base.atoms.values):
        lo, hi = (base.quantile(np.array([UNFOLDED_TAIL]), upper)[0] for upper in (False, True))
        if 0 < hi - lo < np.inf:
            spread = ScipySource(stats.uniform(lo, hi - lo), (), None).law({})
            parts.append(Part(float(np.log(base.atoms.masses.sum())), spread))
    if not parts:
        raise FoldError("X is a constant, so g has no branches to show.")
    try:
        with muted():
            return TransformedLaw(mixed(parts), family.chain, weight=0.0)
    except UndefinedError:
        raise FoldError("g takes no values between the point masses of X.") from None


@quietly
def preimages(family: Family, y: float) -> tuple[Array, Array]:
    """Every x with g(x) = y, and its probability given Y = y."""
    family = of_one_input(family, "preimages")
    if law := family.folded():
        return views.preimages_of(law, y)
    if not (np.isfinite(y) and Answers(family.exact()).logprob(np.array([y]))[0] > -np.inf):
        return np.empty(0), np.empty(0)
    given = given_value(family.source.law({}), family.chain, y)
    if given.has_density:
        raise FoldError(
            f"y = {y:g} is a point mass that g takes on a whole interval, so its preimages cannot "
            "be listed. See posterior(y)."
        )
    return given.atoms


@quietly
def report(family: Family, at: float | None = None) -> Report:
    """The evidence for the bulk, or with the error of the smaller tail at a value."""
    found = _combined_report(family, at)
    if at is None:
        return found
    error = Answers(family.law()).tail_error(at, found.probability_error)
    return replace(found, probability_error=error, at=at)


def _combined_report(family: Family, at: float | None) -> Report:
    """The report on the source, combined with the report on the map."""
    if (first := family.source.report(family.chain, at)) is None:
        return _of_map(family)
    if family.chain._is_identity or family.source.through({}, family.chain):
        return first
    last = _of_map(family)
    return replace(
        first,
        proved=first.proved and last.proved,
        unresolved_mass=first.unresolved_mass + last.unresolved_mass,
        dropped_mass=first.dropped_mass + last.dropped_mass,
        notes=(*first.notes, f"Then {family.chain!r}, by {last.method}.", *last.notes),
        probability_error=max(first.probability_error, last.probability_error),
    )


def _of_map(family: Family) -> Report:
    if folded := family.folded():
        return folded.report
    law = family.exact()
    if family.source.is_reduced and has_closed_form(family.chain):
        return law.report or Report(1, True, 0, EPS, 0.0, 0.0, (), CLOSED_FORM)
    if not law.has_density:
        note = f"A probability of {law.unlisted:.1e} in the far tails is summed, and not listed."
        notes = (note,) * (law.unlisted > EPS)
        return Report(0, True, len(law.atoms.values), EPS, 0.0, 0.0, notes, "g at each point mass")
    return replace(_folded(family).report, method="sums over the branches, for each part")
