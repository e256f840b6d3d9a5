"""Which arguments of a user's function are inputs, and which are parameters."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import FoldError
from ..blackbox.calling import name_of

# Two names with at least this difflib ratio may be one name misspelt: "sigma" and "simga".
TYPO_SIMILARITY = 0.75


@dataclass(frozen=True)
class Arguments:
    """The names of what a function is given, by position and by keyword."""

    positional: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The positional names, then the keywords."""
        return self.positional + self.keywords

    def call(self, f: Callable[..., Any], values: Mapping[str, Any], *leading: Any) -> Any:
        """f on the `leading` arguments, and then on the values of these names."""
        positional = [values[name] for name in self.positional]
        if not self.keywords:
            return f(*leading, *positional)
        return f(*leading, *positional, **{name: values[name] for name in self.keywords})


def arguments_of(
    f: Callable[..., Any],
    names: Sequence[str],
    by_position: bool,
    leading: int = 0,
    optional: bool = False,
) -> Arguments:
    """What f takes after some leading arguments: any inputs, and whatever else it requires.

    A function whose arguments have no names of their own takes the inputs in order. If they are
    `optional`, it may also take none.
    """
    label, count = name_of(f), len(names)
    if isinstance(f, np.ufunc) and f.nin != leading + count:
        raise FoldError(f"{label} takes {f.nin} argument(s), but there are {count} inputs.")
    try:
        declared = [] if isinstance(f, np.ufunc) else [*inspect.signature(f).parameters.values()]
    except (TypeError, ValueError):  # compiled code need not have a signature
        return Arguments(tuple(names))
    ordered = [a for a in declared if a.kind <= a.POSITIONAL_OR_KEYWORD][leading:]
    keywords = [a for a in declared if a.kind is a.KEYWORD_ONLY]
    any_positional = any(a.kind is a.VAR_POSITIONAL for a in declared) or isinstance(f, np.ufunc)
    any_keyword = any(a.kind is a.VAR_KEYWORD for a in declared)
    unnamed = not any(a.kind is not a.POSITIONAL_ONLY or a.name in names for a in ordered)
    unnamed &= not any(a.name in names for a in keywords)

    first: tuple[str, ...] = ()
    by_position &= not optional or bool(ordered) or any_positional
    if by_position or (unnamed and (ordered or (any_positional and not any_keyword))):
        if len(ordered) < count and not any_positional:
            raise FoldError(
                f"{label} takes {len(ordered)} argument(s) for the inputs, but there are {count}. "
                "Give it one argument for each."
            )
        first, ordered = tuple(names), ordered[count:]
    inputs = set(names) - set(first)
    wanted = [a for a in ordered + keywords if a.name in inputs or a.default is a.empty]
    if clash := [a.name for a in wanted if a.name in first]:
        raise FoldError(f"{label} has a parameter {clash[0]}, like an input. Rename it.")
    # Whatever follows an argument that is left at its default goes by keyword.
    run = next((i for i, a in enumerate(ordered) if a not in wanted), len(ordered))
    named = [a.name for a in wanted]
    rest = [name for name in names if name in inputs and name not in named and any_keyword]
    return Arguments((*first, *named[:run]), (*named[run:], *rest))


def check_taken(label: str, taken: Collection[str], names: Sequence[str]) -> None:
    """Refuse a function, with arguments `taken`, that leaves out an input."""
    if missing := [name for name in names if name not in taken]:
        raise FoldError(
            f"The arguments of {label} do not match the inputs: among ({', '.join(taken)}) "
            f"there is no {' or '.join(missing)}. Inputs are passed by name, so name an "
            f"argument after each of {', '.join(names)}."
        )


def check_spelling(label: str, used: Collection[str], names: Sequence[str]) -> None:
    """Refuse an input that is not among the `used` names, if a parameter looks much like it."""
    parameters = [name for name in used if name not in names]
    for name in (name for name in names if name not in used):
        for other in parameters:
            if _alike(name, other):
                raise FoldError(
                    f"{label} never uses the input {name!r}, but has {other!r}, which would be a "
                    f"shape. Did you mean {name!r}? If not, leave out that input."
                )


def _alike(a: str, b: str) -> bool:
    a, b = (name.lower().replace("_", "") for name in (a, b))
    return sorted(a) == sorted(b) or difflib.SequenceMatcher(None, a, b).ratio() >= TYPO_SIMILARITY
