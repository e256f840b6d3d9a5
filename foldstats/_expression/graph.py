"""Expressions as shared, immutable graphs.

Equal expressions are the same object, so derivatives and compositions stay small. Nothing here
recurses, and nothing is simplified but exact arithmetic on numbers, and the likes of 0·u = 0.

A node's `op` is one of:

- a leaf: "variable", "parameter" (payload: its name), "number" (payload: a Fraction) or "pi";
- "held" (payload: its name), a leaf with a value of its own on each segment, as a switch has;
- a key of `operations.OPERATIONS`;
- "special", a function that only sympy knows (payload: its sympy class);
- "call", a black box (payload: a function of an array with a row for each argument).

The only discontinuous operations are the *switches* "sign", "floor" and "defined". With their
values held fixed an expression is smooth, so every kink and jump is written through them.
"""

import math
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar
from weakref import WeakValueDictionary

from .._errors import FoldError

NodeOrNumber: TypeAlias = "Node | float | Fraction"
Rule: TypeAlias = Callable[["Node", tuple["Node", ...]], "Node | None"]
_Method: TypeAlias = Callable[["Node", NodeOrNumber], "Node"]
_Part = TypeVar("_Part")

SWITCHES = ("sign", "floor", "defined")
# Exact fractions longer than this are left as unevaluated operations.
MAX_NUMBER_BITS = 4096

_interned: "WeakValueDictionary[Hashable, Node]" = WeakValueDictionary()


def _operators(op: str) -> tuple[_Method, _Method]:
    """The method of a binary operator, and its reflection."""
    return lambda a, b: apply(op, a, b), lambda a, b: apply(op, b, a)


class Node:
    """One operation and its arguments. Build them with the functions and operators here.

    Attributes
    ----------
    constant
        Whether it is free of the variable and of parameters.
    piecewise_constant
        Whether it depends on them through switches and held values only, and so is constant on
        each segment.
    """

    __slots__ = ("__weakref__", "args", "constant", "op", "payload", "piecewise_constant")

    def __init__(self, op: str, args: tuple["Node", ...], payload: Any) -> None:
        self.op, self.args, self.payload = op, args, payload
        free = op in ("variable", "parameter")
        self.constant: bool = not free and op != "held" and all(arg.constant for arg in args)
        of_steps = not free and all(arg.piecewise_constant for arg in args)
        self.piecewise_constant: bool = op in SWITCHES or of_steps

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __pow__, __rpow__ = _operators("power")

    def __neg__(self) -> "Node":
        return apply("multiply", -1, self)

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = walk([self])
        place = {node: i for i, node in enumerate(nodes)}
        return _rebuild, ([(n.op, [place[a] for a in n.args], n.payload) for n in nodes],)


def _rebuild(steps: list[tuple[str, list[int], Any]]) -> Node:
    nodes: list[Node] = []
    for op, args, payload in steps:
        nodes.append(_node(op, tuple(nodes[i] for i in args), payload))
    return nodes[-1]


def _node(op: str, args: tuple[Node, ...] = (), payload: Any = None) -> Node:
    # Fractions hash slowly.
    key = (op, args, payload.as_integer_ratio() if op == "number" else payload)
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, args, payload)
    return node


def number(value: float | Fraction) -> Node:
    """An exact number. A float stands for its binary value."""
    if isinstance(value, float) and not math.isfinite(value):
        raise FoldError(f"A formula cannot hold the number {value}.")
    return _node("number", (), Fraction(value))


def parameter(name: str) -> Node:
    """A named parameter."""
    return _node("parameter", (), name)


def held(name: str) -> Node:
    """A named value that does not vary with x, and is an input of programs."""
    return _node("held", (), name)


X, PI = _node("variable"), _node("pi")
ZERO, ONE = number(0), number(1)


def apply(op: str, *operands: NodeOrNumber, payload: Any = None) -> Node:
    """The operation `op` on the operands."""
    args = tuple(arg if isinstance(arg, Node) else number(arg) for arg in operands)
    if op == "where" and args[0].op == "number":
        return args[1] if args[0].payload else args[2]
    if op == "where" and args[1] is args[2] is ZERO:
        return ZERO
    if len(args) == 2 and (simpler := _arithmetic(op, *args)) is not None:
        return simpler
    return _node(op, args, payload)


def _arithmetic(op: str, a: Node, b: Node) -> Node | None:
    if a.op == b.op == "number" and (exact := _exactly(op, a.payload, b.payload)) is not None:
        return number(exact)
    if (b is ZERO and op in ("add", "subtract")) or (
        b is ONE and op in ("multiply", "divide", "power")
    ):
        return a
    if (a is ZERO and op == "add") or (a is ONE and op == "multiply"):
        return b
    if op == "multiply" and ZERO in (a, b):
        return ZERO
    if op == "multiply" and a is b:
        return a**2
    return ONE if op == "power" and b is ZERO else None


def _exactly(op: str, a: Fraction, b: Fraction) -> Fraction | None:
    bits = a.numerator.bit_length() + a.denominator.bit_length()
    if op == "power":
        small = b.denominator == 1 and bits * abs(b) <= MAX_NUMBER_BITS
        return a ** int(b) if small and (a or b >= 0) else None
    if bits + b.numerator.bit_length() + b.denominator.bit_length() > MAX_NUMBER_BITS:
        return None
    if op == "divide":
        return a / b if b else None
    if op in ("add", "subtract"):
        return a + b if op == "add" else a - b
    return a * b if op == "multiply" else None


def post_order(outputs: Iterable[_Part], parts: Callable[[_Part], Sequence[_Part]]) -> list[_Part]:
    """Everything that the outputs are made of, each after its own parts, and once by identity."""
    order, seen = [], set()
    stack = [(node, False) for node in outputs][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack += [(part, False) for part in parts(node)[::-1]]
    return order


def walk(outputs: Iterable[Node], leaves: Container[Node] = ()) -> list[Node]:
    """Every node that the outputs need, each after its arguments. `leaves` are not entered."""
    return post_order(outputs, lambda node: () if node in leaves else node.args)


def with_args(node: Node, args: tuple[Node, ...]) -> Node:
    """The operation of a node on other arguments."""
    return node if args == node.args else apply(node.op, *args, payload=node.payload)


def rewrite(node: Node, rule: Rule, leaves: Container[Node] = ()) -> Node:
    """An expression built again from its leaves up. `leaves` are not entered.

    The rule is given each node and its new arguments. It returns what takes the node's place, or
    None for the same operation on those arguments.
    """
    new: dict[Node, Node] = {}
    for old in walk([node], leaves):
        args = old.args if old in leaves else tuple(new[arg] for arg in old.args)
        new[old] = rule(old, args) or with_args(old, args)
    return new[node]


def substitute(node: Node, replacements: Mapping[Node, Node]) -> Node:
    """The expression with some of its nodes replaced."""
    return rewrite(node, lambda old, _: replacements.get(old), replacements)


def parameters_of(node: Node) -> tuple[str, ...]:
    """The names of the parameters in an expression, sorted."""
    return tuple(sorted(n.payload for n in walk([node]) if n.op == "parameter"))


def is_integer(node: Node) -> bool:
    """Whether a node is a whole number."""
    return node.op == "number" and node.payload.denominator == 1


def where(condition: Node, then: NodeOrNumber, otherwise: NodeOrNumber) -> Node:
    """`then` where a condition from `compare` holds, else `otherwise`."""
    return apply("where", condition, then, otherwise)


def compare(a: Node, relation: str, b: NodeOrNumber) -> Node:
    """1 where ``a relation b`` holds and 0 elsewhere, for <, <=, >, >=, == and !=."""
    sign = apply("sign", a - b)
    if relation in ("==", "!="):
        return 1 - sign**2 if relation == "==" else sign**2
    strict = sign * (sign + (1 if relation in (">", "<=") else -1)) / 2
    return strict if relation in ("<", ">") else 1 - strict


def absolute(u: Node) -> Node:
    """|u|."""
    return apply("sign", u) * u


def is_absolute(node: Node) -> bool:
    """Whether a node is |u|, of its second argument."""
    return node.op == "multiply" and node is absolute(node.args[1])


def maximum(a: Node, b: Node) -> Node:
    """The greater of a and b."""
    return where(compare(a, ">", b), a, b)


def minimum(a: Node, b: Node) -> Node:
    """The lesser of a and b."""
    return where(compare(a, "<", b), a, b)
