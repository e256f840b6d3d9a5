"""From a formula as people type it to plain Python for `ast`, keeping the place of every part."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from .._errors import FoldError
from .functions import ELEMENTARY

# The longest formula, which is read in about a second.
MAX_CHARS = 100_000
# Brackets within brackets. Python's own parser stops at 200.
MAX_NESTING = 150
# Python builds a sum as a tree as deep as the sum is long, and gives up near 3,000. So after this
# many terms a new part begins, joined by "<<", which binds just less tightly and is read as "+".
TERMS_IN_PART = 200
# Characters shown on each side of a mistake.
CONTEXT = 40

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_WORD = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+−]?{_DIGITS})?)"
    rf"|(?P<name>{_WORD}(?:\.{_WORD})*|[√∞])"
    rf"|(?P<raised>[⁺⁻]?[{_RAISED}]+)"
    r"|\*\*|//|[<>=!]=|&&|\|\||\S"
)
_KEYWORDS = ("and", "or", "not", "if", "else")
# "&" and "|" become words, so that "x > 0 & x < 1" groups as it reads.
_SPELLINGS = {
    "+": "+",
    "-": "- − –",
    "*": "* × · ⋅ ∗",
    "/": "/ ÷ ∕",
    "**": "** ^",
    "<=": "<= ≤",
    ">=": ">= ≥",
    "!=": "!= ≠",
    "and": "& && ∧",
    "or": "| || ∨",
    "not": "~ ¬",
} | {symbol: symbol for symbol in ("//", "%", "<", ">", "==", "(", ")", ",")}
_SYMBOLS = {typed: code for code, spellings in _SPELLINGS.items() for typed in spellings.split()}
_NAMES = {"π": "pi", "√": "sqrt", "∞": "inf"}
_HINTS = {
    "=": "Give only the right-hand side, pass arguments by position, and compare with '=='.",
    ":": "Give only the expression, such as 'x**2'.",
    "!": "Write factorial(x), or 'not' for a condition.",
    "\\": "Write plain text, such as 'sin(x)/2', not LaTeX.",
} | dict.fromkeys("[]{}", "Use round brackets.")

#: What to do about a complex number.
REAL_ONLY = "Write the real part, the imaginary part or the modulus in real functions."
NO_COMPLEX = f"A formula cannot hold complex numbers. {REAL_ONLY}"

#: The placeholder for every name and number, so that `ast` sees none of the user's own text.
ATOM = "_"


class Token(NamedTuple):
    """Python `code` for the text from `start` to `end`. An atom has a `name` or `digits`."""

    code: str
    start: int
    end: int
    name: str = ""
    digits: str = ""


def mistake(text: str, start: int, end: int, message: str) -> FoldError:
    """An error that shows the text with carets from `start` to `end`."""
    end = min(end, start + CONTEXT)
    first, last = max(start - CONTEXT, 0), end + CONTEXT
    before, after = "…" * (first > 0), "…" * (last < len(text))
    line = "".join(c if c.isprintable() else " " for c in text[first:last])
    carets = " " * (len(before) + start - first) + "^" * max(end - start, 1)
    return FoldError(f"{message}\n    {before}{line}{after}\n    {carets}")


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula, with its brackets matched and no operator left out."""
    if len(text) > MAX_CHARS:
        raise FoldError(
            f"A formula may have at most {MAX_CHARS:,} characters, and this has {len(text):,}. "
            "Pass a Python function instead."
        )
    tokens = list(_scan(text))
    if not tokens:
        raise FoldError("The formula is empty. Give an expression such as 'x**2'.")
    for left, right in pairwise(tokens):
        call = left.name and right.code == "("
        if left.code in (ATOM, ")") and right.code in (ATOM, "(") and not call:
            raise mistake(text, right.start, right.end, _missing_operator(text, left, right))
    return list(_grouped(text, tokens))


def _scan(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text):
        typed, (start, end) = match[0], match.span()
        # Python normalises the names of keyword arguments, which is how parameters are passed.
        plain = unicodedata.normalize("NFKC", typed).replace("−", "-")
        name = _NAMES.get(plain, plain)
        if match["number"] or match["raised"]:
            if match["raised"]:
                yield Token("**", start, end)
            yield Token(ATOM, start, end, digits=plain)
        elif typed in _SYMBOLS or typed in _KEYWORDS:
            yield Token(_SYMBOLS.get(typed, typed), start, end)
        elif match["name"] and all(part.isidentifier() for part in name.split(".")):
            yield Token(ATOM, start, end, name=name)
        else:
            message = f"A formula cannot hold {typed[:CONTEXT]!r}. {_HINTS.get(typed, '')}"
            raise mistake(text, start, end, message.strip())


def _missing_operator(text: str, left: Token, right: Token) -> str:
    a, b = (text[token.start : token.end][:CONTEXT] for token in (left, right))
    if left.digits and b in ("j", "J") and left.end == right.start:
        return f"{NO_COMPLEX} For a parameter, write '{a}*{b}'."
    if left.name in ELEMENTARY:
        return f"A function needs brackets. Did you mean '{a}({b})'?"
    return f"An operator is missing before {b!r}. Did you mean '{a}*{b}'?"


def _grouped(text: str, tokens: list[Token]) -> Iterator[Token]:
    """Check the brackets, and break up long sums."""
    opened: list[Token] = []
    terms, after_value = [0], False
    for token in tokens:
        if token.code == "(":
            opened.append(token)
            terms.append(0)
            if len(opened) > MAX_NESTING:
                message = (
                    f"Brackets may be nested at most {MAX_NESTING} deep. "
                    "To apply a map many times, use IteratedMap."
                )
                raise mistake(text, token.start, token.end, message)
        elif token.code == ")":
            if not opened:
                raise mistake(text, token.start, token.end, "This bracket was never opened.")
            del opened[-1], terms[-1]
        elif token.code in ("+", "-") and after_value:
            terms[-1] += 1
            if terms[-1] % TERMS_IN_PART == 0:
                yield token._replace(code="<<")
                yield token._replace(code=ATOM, digits="0")
        after_value = token.code in (ATOM, ")")
        yield token
    if opened:
        raise mistake(text, opened[-1].start, opened[-1].end, "This bracket is never closed.")
