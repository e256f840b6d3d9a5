"""Several families under one list of parameters."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .._errors import FoldError
from .family import Family
from .scipy_source import PREFIX
from .source import UNBOUNDED, Bounds


class Member(NamedTuple):
    """A family, and the names that its parameters have in the whole."""

    family: Family
    names: tuple[str, ...]

    @staticmethod
    def of(family: Family, key: str | None = None) -> "Member":
        """A family whose key, if it has one, takes the place of "base" in its parameters."""
        member = Member(family, family.parameters)
        return member if key is None else member.keyed(key)

    def keyed(self, key: str) -> "Member":
        """The same, as an entry of a dict."""
        names = (
            f"{key}_{n.removeprefix(PREFIX)}" if n.startswith(PREFIX) else n for n in self.names
        )
        return Member(self.family, tuple(names))

    def own(self, values: Mapping[str, float]) -> dict[str, float]:
        """Those of the values that are the family's, under its own names."""
        pairs = zip(self.family.parameters, self.names, strict=True)
        return {own: values[name] for own, name in pairs if name in values}

    def bind(self, values: Mapping[str, float]) -> "Member":
        """The member with those of its parameters fixed that are given."""
        names = tuple(name for name in self.names if name not in values)
        return Member(self.family.fixing(self.own(values)), names)

    def at(self, values: Mapping[str, float]) -> list[float]:
        """The values of the family's own parameters."""
        return [values[name] for name in self.names]


def parameters_of(members: Iterable[Member], example: str) -> tuple[str, ...]:
    """The names of all, in order. `example` shows the dict form, for a message."""
    owners: dict[str, Family] = {}
    for member in members:
        for name in member.names:
            owner = owners.setdefault(name, member.family)
            if name.startswith(PREFIX) and owner.root.key != member.family.root.key:
                raise FoldError(
                    f"Two different random variables both have the shape {name}. Name them in a "
                    f"dict, as in {example}: the key then takes the place of 'base'."
                )
    return tuple(owners)


def bounds_of(members: Iterable[Member], name: str) -> Bounds:
    """What all of them allow a parameter."""
    own = [m.family.bounds()[m.names.index(name)] for m in members if name in m.names]
    lows, highs, integers = zip(UNBOUNDED, *own, strict=True)
    return max(lows), min(highs), any(integers)
