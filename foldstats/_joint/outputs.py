"""From whatever a user gives as the outputs of a model to an expression for each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import FoldError
from .._expression.graph import Node, apply, parameter, substitute
from .._family.inputs import is_by_position
from .._labels import by_label
from .._maps.ode.map import ODEMap
from .._maps.several.arguments import arguments_of
from .._maps.several.capped import Capped
from .._maps.several.coerce import Outputs, Stack, function_of, function_of_some, python_function
from .._maps.several.formula import Formulas
from .._maps.several.function import Function
from .._maps.several.output import SharedOutputs
from .._numerics.arrays import quietly
from .._several.calls import as_function, has_black_box
from .._several.inputs import Inputs


class NamedOutputs(NamedTuple):
    """An expression in `parameter(input)` for each output; all as one function; and their text."""

    nodes: dict[str, Node]
    whole: Function
    shown: str


def outputs_of(gs: Any, base: Any, inputs: Inputs, cap: int | None) -> NamedOutputs:
    """The outputs of the inputs that came from `base`. A black box gives at most `cap` values."""
    gs, names = by_label(gs), inputs.names
    if type(gs).__module__.startswith("sympy.matrices") or isinstance(gs, np.ndarray):
        gs = list(np.ravel(gs))
    if isinstance(gs, Mapping | list | tuple) and not gs:
        raise FoldError("There are no outputs. Give them in a dict by name, or in a list.")
    if isinstance(gs, Mapping):
        return _by_name(gs, names, is_by_position(base, gs.values()), cap)
    is_listed = isinstance(gs, list | tuple)
    by_position = is_by_position(base, gs if is_listed else [gs])
    found = len(gs) if is_listed else _outputs_of_one(gs, inputs, by_position)
    whole = _fixed(function_of(gs, names, by_position=by_position, outputs=found), cap)
    keys = found if isinstance(found, tuple) else [_unused(f"y{k}", names) for k in range(found)]
    leaves = {name: parameter(name) for name in names}
    nodes = dict(zip(keys, _nodes(whole, len(keys), leaves), strict=True))
    for name, node in nodes.items():
        _check_name(name, node, names)
    return NamedOutputs(nodes, whole, repr(whole))


def _by_name(
    gs: Mapping[str, Any], names: tuple[str, ...], by_position: bool, cap: int | None
) -> NamedOutputs:
    known, nodes, shown = {name: parameter(name) for name in names}, {}, []
    for name, g in gs.items():
        if by_position:
            function = function_of(g, names, by_position=True)
        else:
            function = function_of_some(g, [*known], names)[0]
        (node,) = _nodes(_fixed(function, cap), 1, known)
        _check_name(name, node, names)
        known[name] = nodes[name] = node
        shown.append(f"{name}: {function!r}")
    every, leaves = [*nodes.values()], [*map(parameter, names)]
    whole: Function = Stack([as_function(node, leaves, names) for node in every])
    whole = whole if any(map(has_black_box, every)) else Formulas(every, names)
    return NamedOutputs(nodes, whole, f"{{{', '.join(shown)}}}")


@quietly
def _outputs_of_one(g: Any, inputs: Inputs, by_position: bool) -> Outputs:
    """What one map returns. A Python function is run once to see, at the inputs' medians."""
    if isinstance(g, ODEMap):
        is_open = len(g._outputs) == 1 and callable(g._outputs[0]) and not g._is_symbolic
        return len(inputs) if is_open else len(g._outputs)
    if (f := python_function(g)) is None:
        return 1
    _fixed(function_of(g, inputs.names, by_position=by_position, outputs=len(inputs)), None)
    arguments = arguments_of(f, inputs.names, by_position)
    medians = np.array([law.quartiles[1] for law in inputs.laws])
    try:
        result = arguments.call(f, dict(zip(inputs.names, medians, strict=True)))
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError):
        # It may take only arrays, or fail at just that point.
        nearby = np.array([law.quantile(np.array([0.4]), False) for law in inputs.laws])
        result = arguments.call(f, dict(zip(inputs.names, nearby, strict=True)))
    return tuple(result) if isinstance(result := by_label(result), Mapping) else np.size(result)


def _fixed(g: Function, cap: int | None) -> Function:
    """The function under a cap, unless it has parameters."""
    if g.parameters:
        raise FoldError(
            f"g has the parameters {', '.join(g.parameters)}, and JointTransform has no shapes. "
            f"Write their values into g. It may use {', '.join(g.names)}."
        )
    return g if cap is None or g.formulas else Capped(g, cap)


def _nodes(g: Function, count: int, known: Mapping[str, Node]) -> list[Node]:
    """An expression for each output of a function of some named expressions."""
    if g.formulas:
        return [substitute(one, {parameter(n): known[n] for n in g.names}) for one in g.formulas]
    shared, arguments = SharedOutputs(g), [known[name] for name in g.names]
    return [apply("call", *arguments, payload=shared.output(k)) for k in range(count)]


def _unused(name: str, names: Sequence[str]) -> str:
    return _unused(name + "_", names) if name in names else name


def _check_name(name: Any, node: Node, names: Sequence[str]) -> None:
    if not (isinstance(name, str) and name.isidentifier()):
        raise FoldError(
            f"An output cannot be named {name!r}. Use letters, digits and underscores, as for a "
            "Python variable."
        )
    if name in names and node is not parameter(name):
        raise FoldError(f"An input and an output are both named {name!r}. Rename the output.")
