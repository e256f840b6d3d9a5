"""The kinds of the ends of pieces."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import foldstats as fs
from foldstats._folding.curve import Region
from foldstats._folding.ends import EndKind, Ends


def ends_of(g, ends=(-0.5, 2.5)):
    region = Region(np.linspace(-0.5, 2.5, 9), np.full(8, 1 / 8), ends, 1e-24)
    return Ends(g._pieces(region), 1e-12)


@pytest.mark.parametrize("place", [0, 0.7])
@pytest.mark.parametrize(
    "text, kind",
    [
        ("abs(u)", EndKind.REGULAR),
        ("1 - cos(u)", EndKind.STATIONARY),
        ("u^4", EndKind.STATIONARY),
        ("sqrt(abs(u)) + 1", EndKind.CUSP),
        ("abs(atan(u))^1.5", EndKind.CUSP),
        ("abs(u)^2.5", EndKind.CUSP),
        ("1/u^2", EndKind.POLE),
        ("log(abs(u))", EndKind.POLE),
    ],
)
def test_both_sides_of_a_place(text, kind, place):
    ends = ends_of(fs.SymbolicMap(text.replace("u", f"(x - {place})")))
    assert ends.kind.tolist() == [EndKind.REGULAR, kind, kind, EndKind.REGULAR]
    assert_allclose(ends.x[1:3], place, atol=1e-15)


@pytest.mark.parametrize(
    "text, kind", [("tan(x)", EndKind.POLE), ("sqrt(abs(cos(x)))", EndKind.CUSP)]
)
def test_a_place_between_two_floats(text, kind):
    ends = ends_of(fs.SymbolicMap(text))
    beside = np.abs(ends.x - np.pi / 2) < 1e-15
    assert ends.kind[beside].tolist() == [kind, kind]


def test_infinite_ends():
    assert (
        ends_of(fs.SymbolicMap("atan(x)"), (-np.inf, np.inf)).kind.tolist()
        == [EndKind.INFINITE] * 2
    )


def test_the_pole_of_a_callable():
    ends = ends_of(fs.CallableMap(lambda x: 1 / (x - 0.7)))
    assert ends.kind[np.isinf(ends.y)].tolist() == [EndKind.POLE] * 2
