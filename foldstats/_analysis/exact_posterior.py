"""The posterior of a quantity in a model that reduces, or that has two inputs."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from .._errors import TooManyBranchesError, UnfinishedError
from .._expression.calculus import derivative
from .._expression.graph import ONE, SWITCHES, ZERO, Node, X, apply, number, substitute, walk, where
from .._laws.discrete.listed import ListedLaw
from .._laws.image import image
from .._laws.interface import Law, Part
from .._laws.posterior import given
from .._laws.wrappers.forwarding import built_on
from .._laws.wrappers.mixture import mixed, pooled
from .._maps.restriction import Restriction
from .._numerics import budget
from .._numerics.work import OutOfWorkError, allowed
from .._several.algebra import ASSOCIATIVE, combined, plain, terms_of, value, variable, variables_of
from .._several.calls import as_chain, has_black_box
from .._several.closed_forms import closed_form
from .._several.dependence import STANDARD_NORMAL, among
from .._several.placed import Placed
from .._several.plan import Plan, is_join
from .likelihood import INNER, BackwardStep, Likelihood
from .named import NamedModel
from .outcome import SeenOutcome

# The values of densities that one attempt may take.
POSTERIOR_ALLOWANCE = 1e8
# The mass of a posterior must be the probability of the outcome, to this relative error.
EVIDENCE_RTOL = 5e-8


def exact_posterior(model: NamedModel, of: Node, seen: SeenOutcome) -> Law | None:
    """The law of `of` given the outcome, or None if no exact method finds it."""
    attempts = [(_by_steps, one, quantity) for one, quantity in _forms(model, of, seen)]
    for method, one, quantity in attempts + [(_on_the_event, model, of)] * (not seen.is_value):
        with (
            suppress(OutOfWorkError, UnfinishedError, TooManyBranchesError),
            allowed(POSTERIOR_ALLOWANCE),
        ):
            if (law := method(one, quantity, seen)) is not None:
                return law
    return None


def _forms(model: NamedModel, of: Node, seen: SeenOutcome) -> Iterator[tuple[NamedModel, Node]]:
    """The problem as it is, and rewritten so that the quantity may be a variable of its own."""
    yield model, of
    if rotated := _rotated(model, of):
        yield rotated
    if seen.is_value and len(variables_of(of)) > 1:
        # On Y = y one variable is a function of the others, as b is in a/(a + b) given a + b.
        for leaf in variables_of(of):
            if solved := _solved(model.node, leaf, number(seen.lo)):
                yield model, plain(model.algebra.normal_form(substitute(of, {leaf: solved})))


def _solved(node: Node, leaf: Node, y: Node) -> Node | None:
    """The variable at which an expression is y, if only arithmetic lies between the two."""
    while node is not leaf:
        own = [leaf in walk([arg]) for arg in node.args]
        if node.op not in ("add", "subtract", "multiply", "divide") or all(own) or not any(own):
            return None
        other = node.args[own[0]]
        if node.op in ("add", "multiply"):
            y = y - other if node.op == "add" else y / other
        else:
            inverse = "add" if node.op == "subtract" else "multiply"
            y = apply(inverse, y, other) if own[0] else apply(node.op, other, y)
        node = node.args[not own[0]]
    return y


def _rotated(model: NamedModel, of: Node) -> tuple[NamedModel, Node] | None:
    """Normal variables in independent scores, of which the first alone makes the quantity."""
    own, tied = variables_of(of), model.algebra.sources(of)
    links = among(model.links, [*tied])
    linked = [one for link in links for one in link.names]
    leaves = linked + [one for one in own if one not in linked]
    is_normal = all(model.variables[one].normal for one in leaves)
    if len(leaves) < 2 or not is_normal or has_black_box(of) or any(k.df < np.inf for k in links):
        return None
    slopes = [derivative(of, one) if own[1:] else ONE * (one in own) for one in leaves]
    # Steps have a constant slope too.
    has_steps = own[1:] and any(part.op in SWITCHES and not part.constant for part in walk([of]))
    if has_steps or not all(slope.constant for slope in slopes):
        return None
    centre, scale = np.array([model.variables[one].normal for one in leaves]).T
    blocks = [link.factor for link in links] + [np.eye(len(leaves) - len(linked))]
    factor = scale[:, None] * linalg.block_diag(*blocks)
    direction = np.array([*map(value, slopes)]) @ factor
    factor = factor @ np.linalg.qr(direction[:, None], "complete")[0]
    factor[np.abs(factor) < 1e-14 * scale[:, None]] = 0.0
    scores = [variable(object()) for _ in leaves]
    written = {
        one: sum((w * z for w, z in zip(row.tolist(), scores, strict=True)), number(m))
        for one, m, row in zip(leaves, centre.tolist(), factor, strict=True)
    }
    quantity = substitute(substitute(of, written), dict.fromkeys(scores[1:], ZERO))
    new = dict.fromkeys(scores, Placed(STANDARD_NORMAL))
    return model.with_variables(new, substitute(model.node, written)), quantity


def _by_steps(model: NamedModel, of: Node, seen: SeenOutcome) -> Law | None:
    """For a function of a part that holds every occurrence of its variables."""
    leaves, inner = variables_of(of), variable(object())
    for part in (part for part in walk([of]) if not part.constant):
        outer, node = substitute(of, {part: X}), substitute(model.node, {part: inner})
        others = set(variables_of(node))
        is_whole = set(leaves).isdisjoint(walk([outer]))
        if is_whole and others.isdisjoint(model.algebra.sources(part)) and (x := model.exact(part)):
            if (law := _of_variable(model.with_variables({inner: x}, node), inner, seen)) is None:
                return None
            return law if outer is X else image(law, as_chain(outer), closed_form)
    return None


def _of_variable(model: NamedModel, leaf: Node, seen: SeenOutcome) -> Law | None:
    prior, operands = model.variables[leaf].law(), variables_of(model.node)
    if leaf not in operands:
        return prior
    if len(operands) == 1:
        y = seen.lo if seen.is_value else (seen.lo, seen.hi)
        return given(prior, as_chain(substitute(model.node, {leaf: X})), y)
    if (steps := _steps(model, leaf)) is None:
        return None
    later: Likelihood | None = Likelihood.of(seen)
    for k, (h, before, other) in enumerate(steps):
        if later is None or (u := model.exact(before)) is None or (r := model.exact(other)) is None:
            return None
        step = BackwardStep(h, u.law(), r.law(), later, seen)
        later = step.likelihood() if k + 1 < len(steps) else None
    if not (parts := step.posterior()):
        return None
    miss = abs(special.logsumexp([part.log_weight for part in parts]) - seen.log_evidence)
    miss += sum(getattr(part.law, "misfit", 0.0) for part in parts)
    if not miss < max(EVIDENCE_RTOL, budget.PROMISE * seen.law.accuracy):
        return None
    return built_on(
        mixed(parts), seen.law.errors().anywhere(), log_probability=seen.log_probability
    )


def _steps(model: NamedModel, leaf: Node) -> list[tuple[Node, Node, Node]] | None:
    """From Y back to a variable: each step h(u, r), and the expressions for its u and its r."""
    algebra = replace(model).algebra
    plan = Plan(algebra.normal_form(model.node), algebra)

    def expanded(node: Node) -> Node:
        made = [one for one in variables_of(node) if one in plan.steps]
        return substitute(plain(node), {one: expanded(plan.steps[one]) for one in made})

    found, h, other, u = [], INNER, None, plan.result
    while u is not leaf:
        if u not in plan.steps:
            return None
        node, operands = plan.steps[u], variables_of(plan.steps[u])
        if (inner := next((v for v in operands if leaf in walk([expanded(v)])), None)) is None:
            return None
        if node.op in ASSOCIATIVE and len(operands) > 1 and is_join(node, algebra):
            terms = terms_of(node, node.op)
            rest = {term: terms.pop(term) for term in operands if term is not inner}
            node, r = combined(node.op, terms, {X: ONE}), expanded(combined(node.op, rest))
        elif len(operands) == 2:
            r = operands[operands[0] is inner]
            node, r = substitute(plain(node), {r: X}), expanded(r)
        elif len(operands) > 2:
            return None
        if len(operands) > 1:
            if other is not None:
                found.append((h, expanded(u), other))
                h = INNER
            other = r
        h, u = substitute(h, {INNER: substitute(plain(node), {inner: INNER})}), inner
    return None if other is None else [*found, (h, leaf, other)]


def _on_the_event(model: NamedModel, of: Node, seen: SeenOutcome) -> Law | None:
    """From the law of a variable that is the quantity on the event, and a constant elsewhere."""
    leaves, inputs = model.inputs([of])
    medians = (number(float(law.quartiles[1])) for law in inputs.laws)
    typical = value(substitute(of, dict(zip(leaves, medians, strict=True))))
    # No ordinary quantity has a point mass just there.
    elsewhere = typical * (1 + np.pi / 1e3) if 0 < abs(typical) < np.inf else np.e
    event = Restriction(seen.lo, seen.hi)._condition(model.node)
    if (found := model.exact(where(event, of, elsewhere))) is None:
        return None
    law, parts = found.law(), []
    for weight, part in pooled(law):
        if not part.has_density:
            values, masses = part.atoms
            kept = np.abs(values - elsewhere) > 1e-12 * abs(elsewhere)
            part = ListedLaw(values[kept], np.log(masses[kept]))
            weight += part.log_total
        parts += [Part(weight, part)] * (weight > -np.inf)
    total = special.logsumexp([-np.inf, *(part.log_weight for part in parts)])
    if not abs(total - seen.log_evidence) < max(EVIDENCE_RTOL, budget.PROMISE * law.accuracy):
        return None
    return built_on(mixed(parts), law.errors(), log_probability=seen.log_probability)
