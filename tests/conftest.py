import os

import pytest

# Two test processes, each with a pool of BLAS threads, would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def tabulated_share(monkeypatch):
    """A function that gives the share of the last call, of a given size, that a table answered."""
    from foldstats._numerics.table import Table

    shares, read = {}, Table.__call__

    def recorded(table, y, dy=None):
        values = read(table, y, dy)
        shares[len(y)] = (values == values).sum() / max(len(y), 1)
        return values

    monkeypatch.setattr(Table, "__call__", recorded)
    return lambda size: shares.pop(size, 0.0)


@pytest.fixture
def laws_built(monkeypatch):
    """A list that gains the shapes of each law that a family builds."""
    from foldstats._family.family import Family

    built, build = [], Family._build

    def recorded(family, values):
        built.append(tuple(values))
        return build(family, values)

    monkeypatch.setattr(Family, "_build", recorded)
    return built
