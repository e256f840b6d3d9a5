"""The law of an expression that is tangled with point masses: a mixture over their cases."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import prod

import numpy as np

from .._errors import UndefinedError
from .._expression.graph import Node, X, number, parameter, substitute, walk
from .._laws.arithmetic.joining import cheap
from .._laws.discrete.decomposition import errors_as_listed
from .._laws.hints import TABLE_COST, is_costly
from .._laws.integrals.partition import MAX_DROPPED
from .._laws.interface import Atoms, Law, Part
from .._laws.wrappers.abridged import mixed_cases
from .._laws.wrappers.forwarding import built_on
from .._laws.wrappers.mixture import pooled
from .._numerics.work import OutOfWorkError, allowed, foreseen, spend
from .algebra import plain
from .calls import has_black_box
from .folded_cases import COUNT, FoldedCases, folded_cases
from .placed import Placed

# A point mass below this shows in no probability above 1e-16, and is not conditioned on.
MIN_CASE_MASS = 1e-27
# The most cases to condition on: for two variables that do not reduce, and for three or more.
MAX_CASES_OF_TWO, MAX_CASES = 3000, 64
# Up to this many cases of two variables each get a law of their own.
SEPARATE_CASES = 12
# The values of densities that the cases of three or more variables may take, unless they are
# FEW_CASES.
CASES_ALLOWANCE, FEW_CASES = 2.5e7, 4
# Every answer goes through all the cases, so each also counts this work, times its cost in tables.
CASE_WORK, MAX_CASE_TABLES = 3e5, 4

#: Log probabilities, each with a value of a variable or a part of its law.
Cases = Sequence[tuple[float, float | Law]]


@dataclass(frozen=True)
class Conditioning:
    """An expression in some variables, of which one at least has point masses and one a density.

    `reduce` gives the exact law of an expression in some variables, or None if it has none.
    """

    node: Node
    variables: Mapping[Node, Placed]
    names: Mapping[Node, str]
    reduce: Callable[[Node, Mapping[Node, Placed]], Law | None]

    def law(self) -> Law | None:
        """The mixture over the cases, or None if they are too many."""
        laws = {one: x.law() for one, x in self.variables.items() if x.has_masses}
        is_pair = len(self.variables) == 2
        if is_pair and len(laws) == 2:
            # The point masses of both are paired at once, and the density may then reduce.
            sole = next(one for one, law in laws.items() if law.has_density)
            return self._mixed(sole, pooled(laws[sole]))
        # Condition on one variable at a time: what is left may reduce, point masses and all.
        cases = {one: _cases(law) for one, law in laws.items()}
        uses = Counter(arg for part in walk([self.node]) for arg in part.args)
        sole = min(cases, key=lambda one: (uses[one] == 1, len(cases[one])))
        if len(cases[sole]) > (MAX_CASES_OF_TWO if is_pair else MAX_CASES):
            return None
        masses = laws[sole].atoms.masses
        left_out = masses[masses <= MIN_CASE_MASS].sum()
        if is_pair or prod(map(len, cases.values())) <= FEW_CASES:
            return self._mixed(sole, cases[sole], left_out)
        with suppress(OutOfWorkError), allowed(CASES_ALLOWANCE):
            return self._mixed(sole, cases[sole], left_out)
        return None

    def _mixed(self, sole: Node, cases: Cases, left_out: float = 0.0) -> Law | None:
        parts, ranges, lost = list[Part](), list[Sequence[float]](), 0.0
        if folded := self._at_once(sole, cases):
            parts, ranges = folded.parts, [*folded.ranges]
            cases = [one for one in cases if not isinstance(one[1], float) or one[1] in folded.left]
        for weight, case in foreseen(cases):
            try:
                law = self._given(sole, case)
            except UndefinedError as error:
                if (lost := lost + np.exp(weight)) > MAX_DROPPED:
                    at = f"At {self.names[sole]} = {case:.10g}: " if isinstance(case, float) else ""
                    raise UndefinedError(at + str(error)) from None
                continue
            if law is None:
                return None
            spend(_work_to_answer(law))
            parts.append(Part(weight, law))
            ranges += [(weight, *law.support)] if left_out else []
        whole = mixed_cases(parts, left_out, np.array(ranges))
        return built_on(whole, errors_as_listed(self.variables[sole].law()))

    def _at_once(self, sole: Node, cases: Cases) -> FoldedCases | None:
        """The cases folded together, if they are many, and a formula in one other variable."""
        other, *rest = (one for one in self.variables if one is not sole)
        listed = [(case, np.exp(weight)) for weight, case in cases if isinstance(case, float)]
        if rest or len(listed) <= SEPARATE_CASES or has_black_box(self.node):
            return None
        g = substitute(plain(self.node), {other: X, sole: parameter(COUNT)})
        base = cheap(self.variables[other].law())
        return folded_cases(g, Atoms(*np.transpose(listed)), base)

    def _given(self, sole: Node, case: float | Law) -> Law | None:
        """The law of the expression when one variable has a value, or another law."""
        if isinstance(case, float):
            return self.reduce(substitute(plain(self.node), {sole: number(case)}), self.variables)
        return self.reduce(plain(self.node), {**self.variables, sole: Placed(case)})


def _work_to_answer(law: Law) -> float:
    # The work of building a law of two tangled inputs stands for that of its answers too.
    is_tangled = any(is_costly(part.law.hints) for part in law.parts)
    tables = 1 if is_tangled else law.hints.cost / TABLE_COST
    return CASE_WORK * min(max(tables, 1), MAX_CASE_TABLES)


def _cases(law: Law) -> Cases:
    """Each point mass's value, and each part with a density."""
    values, masses = law.atoms
    kept = masses > MIN_CASE_MASS
    density = [part for part in pooled(law) if part.law.has_density]
    return [*zip(np.log(masses[kept]).tolist(), values[kept].tolist(), strict=True), *density]
