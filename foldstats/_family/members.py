"""Several families under one list of parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from .._errors import FoldError
from .._laws.interface import Law
from .._numerics.bounds import Bounds, narrowest
from .._numerics.cache import Cache
from .family import Family
from .scipy_source import PREFIX
from .source import Source

# Laws that a costly source caches.
KEPT_LAWS = 4


class Member(NamedTuple):
    """A family within a composite, such as a mixture, and its parameters' names there."""

    family: Family
    names: tuple[str, ...]

    @staticmethod
    def of(family: Family, key: str | None = None) -> "Member":
        """The family as a member. With a key, parameters "base_a" are renamed "<key>_a"."""
        member = Member(family, family.parameters)
        return member if key is None else member.keyed(key)

    def keyed(self, key: str) -> "Member":
        """This member with each parameter "base_a" renamed "<key>_a"."""
        names = (
            f"{key}_{n.removeprefix(PREFIX)}" if n.startswith(PREFIX) else n for n in self.names
        )
        return Member(self.family, tuple(names))

    def own(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values that belong to the family, under its own names."""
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
    """The parameters of all the members, in order. `example` shows the dict form, for a message."""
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
    """The values that all the members allow a parameter."""
    return narrowest(*(m.family.bounds()[m.names.index(name)] for m in members if name in m.names))


class CompositeSource(Source):
    """A source that is made from families, and has their parameters."""

    def __init__(self, members: Sequence[Member], example: str = "") -> None:
        self.members, self.parameters = members, parameters_of(members, example)
        self.is_reduced = any(member.family.source.is_reduced for member in members)
        if self.is_reduced and self.method is None:
            self.method = "from the laws of its parts, at each value"

    def estimated(self) -> Self | None:
        families = [member.family.estimated() for member in self.members]
        if not any(families):
            return None
        other, pairs = self.bind({}), zip(self.members, families, strict=True)
        other.members = [old._replace(family=new or old.family) for old, new in pairs]
        return other

    def bounds(self, name: str) -> Bounds:
        return bounds_of(self.members, name)


class CostlySource(CompositeSource):
    """A source that keeps its last laws, since each map that follows it asks for them again."""

    def __init__(self, *members: Member) -> None:
        super().__init__(members)
        self._laws: Cache[Law] = Cache(KEPT_LAWS)

    def estimated(self) -> Self | None:
        if other := super().estimated():
            other._laws = Cache(KEPT_LAWS)
        return other

    def law(self, values: Mapping[str, float]) -> Law:
        every = self._all(values)
        return self._laws.get(tuple(sorted(every.items())), lambda: self._law(every))
