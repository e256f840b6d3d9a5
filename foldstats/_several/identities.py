"""Terms of a sum whose total has a closed form: normal ones, gamma ones and uniform ones."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from math import fsum, prod

import numpy as np

from .._laws.arithmetic.uniforms import UniformSumLaw
from .._laws.interface import Law
from .._laws.scipy.adapters import named_law
from .placed import Placed

# The most uniform terms in one closed form, and the most pieces that it may have.
MAX_UNIFORMS, MAX_UNIFORM_PIECES = 24, 2**10
# The least ratio of two widths in it. Else the ends of the pieces would round together.
LEAST_WIDTH_RATIO = 1e-9


#: Given a key and a way to make a law: that law, or the one that was made for the key before.
Once = Callable[[Hashable, Callable[[], Law]], Placed]


def with_closed_forms(terms: Sequence[Placed], once: Once) -> list[Placed]:
    """Fewer terms, whose sum has the same law. The given ones must have a `loc` of 0."""
    normal, uniform, rest = list[Placed](), list[Placed](), list[Placed]()
    gamma: dict[float, list[tuple[float, Placed]]] = defaultdict(list)
    for term in terms:
        hints = term.standard.hints
        if hints.gamma:
            gamma[term.scale * hints.gamma[1]].append((hints.gamma[0], term))
        else:
            (normal if hints.normal == (0, 1) else uniform if hints.uniforms else rest).append(term)
    for scale, (first, *others) in gamma.items():
        shape = fsum(own for own, _ in (first, *others))
        total = partial(named_law, "gamma", shape)
        rest.append(once(("gamma", shape), total).times(scale) if others else first[1])
    if normal:
        scale = float(np.hypot.reduce([0.0, *(term.scale for term in normal)]))
        rest.append(Placed(normal[0].standard, 0.0, scale))
    return rest + [_of_uniforms(some, once) for some in _groups(uniform)]


def _widths(terms: list[Placed]) -> list[float]:
    return sorted(abs(term.scale) * one for term in terms for one in term.standard.hints.uniforms)


def _groups(terms: list[Placed]) -> Iterator[list[Placed]]:
    """Sums of uniform variables, in runs of increasing width that each suit a closed form."""
    group: list[Placed] = []
    for term in sorted(terms, key=lambda one: abs(one.scale)):
        widths = _widths([*group, term])
        pieces = prod(count + 1 for count in Counter(widths).values())
        suits = len(widths) <= MAX_UNIFORMS and pieces <= MAX_UNIFORM_PIECES
        if group and not (suits and widths[0] > LEAST_WIDTH_RATIO * widths[-1]):
            yield group
            group = []
        group.append(term)
    yield from [group] if group else []


def _of_uniforms(terms: list[Placed], once: Once) -> Placed:
    if len(terms) == 1:
        return terms[0]
    widths, start = _widths(terms), fsum(term.support[0] for term in terms)
    # A power of 2 rounds nothing.
    unit = float(2 ** np.round(np.log2(widths[-1])))
    own = tuple(width / unit for width in widths)
    return once(("uniforms", own), partial(UniformSumLaw, own)).times(unit, start)
