"""Formulas as text. They are read through Python's `ast`, and never executed."""

import ast
import difflib
import inspect
import math
from bisect import bisect_right
from collections.abc import Iterable
from fractions import Fraction
from functools import cache, partial
from itertools import accumulate, pairwise

from .._errors import FoldError
from .._numerics.arrays import quietly
from .functions import ELEMENTARY, FUNCTIONS, UNDEFINED, Builder, E
from .graph import ONE, PI, ZERO, Node, X, compare, number, parameter, walk, where
from .program import Program
from .tokens import CONTEXT, NO_COMPLEX, Token, mistake, tokenize

# The deepest nesting of operations, as in a long product. Python's own parser stops near 3,000.
MAX_AST_DEPTH = 1000

_MPMATH, _SYMPY, _SCIPY = ("mp", "mpmath"), ("sym", "sympy"), ("scipy", "special", "sc")
_MODULES = {"np", "numpy", "math", "sp", *_MPMATH, *_SYMPY, *_SCIPY}
_CONSTANTS = {"pi": PI, "E": E, "True": ONE, "False": ZERO, "nan": UNDEFINED}
# Constants only after a module prefix, as in math.e. Bare, these names are parameters.
_MODULE_CONSTANTS = {"e": E, "tau": 2 * PI, "true": ONE, "false": ZERO}
_UNBOUNDED = ("None", "inf", "oo")
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.LShift: "add",  # joins the parts of a long sum
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "Not",
    ast.And: "And",
    ast.Or: "Or",
    ast.Lt: "Lt",
    ast.LtE: "Le",
    ast.Gt: "Gt",
    ast.GtE: "Ge",
    ast.Eq: "Eq",
    ast.NotEq: "Ne",
}
_TOO_DEEP = (
    f"Operations may be nested at most {MAX_AST_DEPTH:,} deep. Group a long product with brackets."
)

_signature = cache(inspect.signature)


def parse(text: str, inputs: Iterable[str] = ()) -> Node:
    """The expression that a text stands for. Every free name, x too, becomes a parameter.

    The names in `inputs` become parameters too, even if they name constants or functions.
    """
    return _Reader(text, inputs).read()


class _Reader:
    """Reads one text, and knows the place in it of every part of the syntax tree."""

    def __init__(self, text: str, inputs: Iterable[str]) -> None:
        self._inputs = {tokenize(name)[0].name: name for name in inputs}
        self._text, self._tokens = text, tokenize(text)
        self._columns = [0, *accumulate(len(token.code) + 1 for token in self._tokens[:-1])]
        self._has_euler = False

    def read(self) -> Node:
        root = self._syntax_tree()
        steps, pending = [], [(root, 1)]
        while pending:
            tree, depth = pending.pop()
            if depth > MAX_AST_DEPTH:
                raise self._mistake(tree, _TOO_DEEP)
            builder, operands = self._plan(tree)
            steps.append((tree, builder, operands))
            pending += [(operand, depth + 1) for operand in operands]
        nodes: dict[ast.expr, Node] = {}
        for tree, builder, operands in reversed(steps):
            try:
                nodes[tree] = builder(*(nodes[operand] for operand in operands))
            except FoldError as error:
                raise self._mistake(tree, str(error)) from None
        self._check_constants(nodes, nodes[root])
        return nodes[root]

    def _syntax_tree(self) -> ast.expr:
        try:
            return ast.parse(" ".join(token.code for token in self._tokens), mode="eval").body
        except (RecursionError, MemoryError):  # how Python's parser reports its own limits
            raise FoldError(_TOO_DEEP) from None
        except SyntaxError as error:
            token = self._token((error.offset or 0) - 1)
        typed = self._text[token.start : token.end]
        if "else" in (token.code for token in self._tokens) or " if " not in self._text:
            message = f"The formula is incomplete or out of order at {typed[:CONTEXT]!r}."
        else:
            message = "A condition needs both its cases: 'a if condition else b'."
        hint = " For an absolute value write abs(x)." * typed.startswith("|")
        raise mistake(self._text, token.start, token.end, message + hint)

    def _token(self, column: int) -> Token:
        """The token at a column of the code. A negative column gives the last token."""
        return self._tokens[bisect_right(self._columns, column) - 1]

    def _name(self, tree: ast.expr) -> str:
        return self._token(tree.col_offset).name if isinstance(tree, ast.Name) else ""

    def _mistake(self, tree: ast.expr, message: str) -> FoldError:
        first, last = self._token(tree.col_offset), self._token((tree.end_col_offset or 0) - 1)
        return mistake(self._text, first.start, last.end, message)

    def _plan(self, tree: ast.expr) -> tuple[Builder, list[ast.expr]]:
        """How to build a part of the tree, and from which of its own parts."""
        match tree:
            case ast.Name():
                return partial(self._atom, self._token(tree.col_offset)), []
            case ast.BinOp(base, ast.Pow(), exponent) if (
                self._name(base) == "e" not in self._inputs
            ):
                return self._power_of_e, [exponent]
            case ast.BinOp(left, op, right):
                return FUNCTIONS[_OPERATORS[type(op)]], [left, right]
            case ast.UnaryOp(unary, operand):
                return FUNCTIONS[_OPERATORS[type(unary)]], [operand]
            case ast.BoolOp(logical, values):
                return FUNCTIONS[_OPERATORS[type(logical)]], values
            case ast.Compare(left, relations, others):
                return partial(_chain, relations), [left, *others]
            case ast.IfExp(condition, then, otherwise):
                return FUNCTIONS["where"], [condition, then, otherwise]
            case ast.Call(ast.Name() as function, args, []):
                return self._call(function, args)
            case ast.Tuple([_, *_]):
                hint = "A formula has one value, and its decimals follow a point, not a comma."
                raise self._mistake(tree, hint)
        raise self._mistake(tree, "A value is missing here.")

    def _atom(self, token: Token) -> Node:
        if token.digits:
            return _literal(token.digits)
        if token.name in self._inputs:
            return parameter(self._inputs[token.name])
        module, name = _split(token.name)
        if name in _CONSTANTS or (module and name in _MODULE_CONSTANTS):
            return (_CONSTANTS | _MODULE_CONSTANTS)[name]
        if name in _UNBOUNDED:
            raise FoldError(f"A formula can hold {name!r} only as a bound of clip.")
        if name in ELEMENTARY or (module and name in FUNCTIONS):
            raise FoldError(f"{name!r} is a function: write {name}(x), or rename the parameter.")
        if module and name in ("I", "j"):
            raise FoldError(NO_COMPLEX)
        if module:
            raise FoldError(f"Unknown constant {token.name!r}. Write its value.")
        return parameter(name)

    def _power_of_e(self, exponent: Node) -> Node:
        """In e^x the base is Euler's number; in 1 − e^2 it is a parameter, as elsewhere."""
        self._has_euler |= not exponent.constant
        return FUNCTIONS["power"](parameter("e") if exponent.constant else E, exponent)

    def _call(self, function: ast.Name, args: list[ast.expr]) -> tuple[Builder, list[ast.expr]]:
        try:
            module, name = _split(self._name(function))
            builder = _in_module(module, name) or _function(name, len(args))
            _check_count(name, builder, len(args))
        except FoldError as error:
            raise self._mistake(function, str(error)) from None
        if name == "Piecewise":
            flat = [part for case in args for part in self._case(case)]
            return lambda *parts: builder(*zip(parts[::2], parts[1::2], strict=True)), flat
        if name == "clip":
            kept = [0, *(i for i in (1, 2) if not self._unbounded(args[i], below=i == 1))]
            return (
                lambda *parts: builder(*map(dict(zip(kept, parts, strict=True)).get, range(3))),
                [args[i] for i in kept],
            )
        return builder, args

    def _case(self, tree: ast.expr) -> list[ast.expr]:
        if isinstance(tree, ast.Tuple) and len(tree.elts) == 2:
            return tree.elts
        raise self._mistake(tree, "Piecewise takes pairs: Piecewise((0, x < 0), (x, True)).")

    def _unbounded(self, tree: ast.expr, below: bool) -> bool:
        negative = False
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
            tree, negative = tree.operand, True
        name = "" if self._name(tree) in self._inputs else self._name(tree).rpartition(".")[2]
        return name == "None" or (name in _UNBOUNDED and negative == below)

    @quietly
    def _check_constants(self, nodes: dict[ast.expr, Node], result: Node) -> None:
        used = set(walk([result])) - {UNDEFINED}
        if self._has_euler and parameter("e") in used:
            raise FoldError(
                f"In {self._text[:CONTEXT]!r}, e is both Euler's number and a parameter. "
                "Write E or exp(...) for the number, or rename the parameter."
            )
        constants = {tree: node for tree, node in nodes.items() if node.constant and node in used}
        values = Program(list(constants.values()), [X])(0.0)
        for tree, value in zip(constants, values, strict=True):
            if not math.isfinite(value):
                raise self._mistake(tree, "This is not a real number between -1e308 and 1e308.")


def _literal(digits: str) -> Node:
    value = float(digits)
    if math.isinf(value) or (value == 0 and digits.lower().partition("e")[0].strip("+-0._")):
        raise FoldError("A number must lie between 1e-323 and 1e308 in size. Change the units.")
    whole = digits.replace("_", "").lstrip("0")
    return number(Fraction(whole) if whole.isdigit() else value)


def _split(name: str) -> tuple[str, str]:
    """The innermost module in a dotted name, if any, and the name itself."""
    *modules, last = name.split(".")
    if "cmath" in modules:
        raise FoldError(NO_COMPLEX)
    if not _MODULES.issuperset(modules):
        raise FoldError("Only np., math., sp. and scipy.special. may come before a name.")
    return modules[-1] if modules else "", last


def _function(name: str, count: int) -> Builder:
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    if name in ("complex", "mpc"):
        raise FoldError(NO_COMPLEX)
    name = name[:CONTEXT]
    # Suggest no function for a single letter: a(x) far more likely means a*(x) than a typo.
    close = difflib.get_close_matches(name.lower(), FUNCTIONS, 1, 0.7) if len(name) > 1 else []
    guess = close[0] if close else f"{name}*(...)" if count == 1 else None
    hint = f"Did you mean {guess!r}?" if guess else "Pass a Python function instead."
    raise FoldError(f"Unknown function {name!r}. {hint}")


def _check_count(name: str, builder: Builder, count: int) -> None:
    try:
        _signature(builder).bind(*range(count))
    except TypeError:
        amount = "many" if count > len(_signature(builder).parameters) else "few"
        raise FoldError(f"Too {amount} arguments for {name}: it was given {count}.") from None


def _chain(relations: list[ast.cmpop], *operands: Node) -> Node:
    links = zip(relations, pairwise(operands), strict=True)
    return FUNCTIONS["And"](*(FUNCTIONS[_OPERATORS[type(op)]](*pair) for op, pair in links))


def _gamma_integral(z: Node, a: Node = ZERO, b: Node | None = None) -> Node:
    """mpmath's gammainc: the integral from a to b, which is not divided by Γ(z)."""
    if b is None:
        return FUNCTIONS["gamma"](z) if a is ZERO else FUNCTIONS["uppergamma"](z, a)
    if a is ZERO:
        return FUNCTIONS["lowergamma"](z, b)
    return FUNCTIONS["uppergamma"](z, a) - FUNCTIONS["uppergamma"](z, b)


# Names that mean something else after a module's prefix than they do alone.
_MEANINGS: list[tuple[tuple[str, ...], str, Builder]] = [
    (("math",), "remainder", lambda a, b: a - b * FUNCTIONS["round"](a / b)),
    (("np", "numpy", *_SCIPY), "sinc", lambda u: FUNCTIONS["sinc"](PI * u)),
    (_SCIPY, "factorial", lambda u: where(compare(u, "<", 0), 0, FUNCTIONS["factorial"](u))),
    # The principal root, which is not real for a negative number.
    (_MPMATH + _SYMPY, "cbrt", lambda u: u ** (ONE / 3)),
    (_MPMATH, "fmod", FUNCTIONS["mod"]),
    (_MPMATH, "gammainc", _gamma_integral),
    (_MPMATH, "psi", FUNCTIONS["polygamma"]),
]
_DIALECTS = {(module, name): how for modules, name, how in _MEANINGS for module in modules}
# sympy's functions of these names work on whole expressions or polynomials, and not on numbers.
_NOT_NUMERIC = {"maximum": "Max", "minimum": "Min", "trunc": "trunc"}


def _in_module(module: str, name: str) -> Builder | None:
    """The function of a name in a module, if it differs from that of the name alone."""
    if module in _SYMPY and name in _NOT_NUMERIC:
        raise FoldError(f"sympy's {name} is no function of numbers. Write {_NOT_NUMERIC[name]}.")
    return _DIALECTS.get((module, name))
