"""A family without parameters as an expression in the inputs that the user named."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from .._errors import FoldError
from .._expression.graph import Node, parameter, substitute
from .._family.family import Family
from .._family.model_source import MODEL_ALLOWANCE, ModelSource, is_model, model_of
from .._laws.interface import Law
from .._numerics.cache import Cache, lazy
from .._several.algebra import Algebra, variables_of
from .._several.calls import as_function, resolved
from .._several.dependence import among
from .._several.inputs import Inputs, Link
from .._several.many.model import ScoreModel
from .._several.placed import Placed
from .._several.reduction import Reduction


@dataclass(frozen=True)
class NamedModel:
    """An expression without parameters, in variables whose laws are known.

    Attributes
    ----------
    named
        Each of the user's inputs, as an expression in the variables.
    known
        The laws of steps that have been found.
    """

    node: Node
    named: Mapping[str, Node]
    variables: Mapping[Node, Placed]
    links: Sequence[Link]
    rtol: float | None
    known: Cache[Placed]

    @staticmethod
    def of(family: Family, purpose: str) -> "NamedModel":
        """The model of a family. An input without a name gets that of its report, or x."""
        source = family.source
        if isinstance(source, ModelSource) and not is_model(family) and source.model.named:
            raise FoldError(
                f"{purpose} cannot follow a truncation, which ties the inputs to each other. Use "
                "the model before it, or write the condition into the formula."
            )
        model = model_of(family)
        node, variables, known = ModelSource(model, "").parts({})
        named = {name: resolved(one) for name, one in model.named.items()}
        rest = variables_of(substitute(node, dict.fromkeys(named.values(), parameter(""))))
        for leaf in (leaf for leaf in variables if leaf in rest):
            name = model.names[leaf] if len(variables) > 1 else "x"
            while named.setdefault(name, leaf) is not leaf:
                name += "_"
        known = source._known if isinstance(source, ModelSource) else known
        return NamedModel(node, named, variables, model.links, model.rtol, known)

    def with_variables(self, new: Mapping[Node, Placed], node: Node) -> "NamedModel":
        """Another expression, which has some more variables."""
        return replace(self, node=node, variables={**self.variables, **new})

    @lazy
    def algebra(self) -> Algebra:
        """Which parts are independent."""
        partners = {one: frozenset(link.names) for link in self._groups for one in link.names}
        return Algebra({one for one, x in self.variables.items() if x.has_masses}, partners)

    @property
    def _groups(self) -> list[Link]:
        return among(self.links, [*self.variables])

    @lazy
    def _names(self) -> dict[Node, str]:
        own = {node: name for name, node in reversed([*self.named.items()])}
        return {one: own.get(one, f"_{k}") for k, one in enumerate(self.variables)}

    def exact(self, node: Node) -> Placed | None:
        """The variable that an expression makes, unless its law could only be estimated."""
        if node in self.variables:
            return self.variables[node]
        inputs = {one: self.variables[one] for one in variables_of(node)}
        found = Reduction(node, inputs, self._names, self.links, self.known, MODEL_ALLOWANCE)
        return found.variables.get(found.result)

    def law(self, node: Node) -> Law:
        """The law of an expression, exact or estimated."""
        found = Reduction(
            node, self.variables, self._names, self.links, self.known, MODEL_ALLOWANCE
        )
        return found.exact or found.estimated(None)

    def inputs(self, nodes: Sequence[Node]) -> tuple[list[Node], Inputs]:
        """The variables of some expressions, and their joint law."""
        used = {one for node in nodes for one in variables_of(node)}
        leaves, names = [one for one in self.variables if one in used], self._names
        links = among(self.links, leaves)
        links = [link._replace(names=tuple(map(names.get, link.names))) for link in links]
        laws = [self.variables[one].law() for one in leaves]
        return leaves, Inputs([names[one] for one in leaves], laws, links)


def score_model(
    node: Node, leaves: Sequence[Node], inputs: Inputs, work: float = 0.0
) -> ScoreModel:
    """An expression as a function of normal scores. `work` is that of any stand-ins in it."""
    model = ScoreModel(as_function(node, leaves, inputs.names), inputs)
    model.work, model.g_work = model.work + work, model.g_work + work
    return model
