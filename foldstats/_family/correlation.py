"""From a user's `correlation=` to the links between inputs."""

from collections.abc import Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from .._errors import FoldError
from .._labels import by_label
from .._numerics.arrays import Array
from .._several.inputs import Link

# Entries and eigenvalues of a correlation matrix may be off by this much, through rounding.
CORRELATION_ATOL = 1e-12


def with_correlations(links: list[Link], correlation: Any, names: list[str]) -> list[Link]:
    """The links, with the Gaussian ones and the pairs in `correlation` merged into one."""
    if correlation is None:
        return links
    if not isinstance(correlation := by_label(correlation), Mapping):
        correlation = _as_pairs(correlation, names, links)
    gaussian, others = ([k for k in links if (k.df == np.inf) == kind] for kind in (True, False))
    tied = [name for link in gaussian for name in link.names]
    given = {frozenset(pair): _checked(pair, r, names, links) for pair, r in correlation.items()}
    if any(given[frozenset(pair)] != r for pair, r in correlation.items()):
        raise FoldError("correlation gives one pair of inputs two values.")
    new = [name for name in names if name not in tied and any(name in pair for pair in given)]
    every = tied + new
    if not every:
        return links
    matrix: Array = linalg.block_diag(*(link.correlation for link in gaussian), np.eye(len(new)))
    for pair, r in given.items():
        i, j = map(every.index, pair)
        matrix[i, j] = matrix[j, i] = r
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -CORRELATION_ATOL:
        involved = [every[k] for k in np.flatnonzero(np.abs(vectors[:, 0]) > 0.1)]
        raise FoldError(
            "No variables can have these correlations: their matrix is not positive semidefinite, "
            f"as it has the negative eigenvalue {values[0]:.3g}. Look at those among "
            f"{', '.join(involved or every)}; a pair that is not given has correlation 0."
        )
    return [*others, Link(tuple(every), matrix)]


def _checked(pair: Any, r: Any, names: list[str], links: list[Link]) -> float:
    if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2):
        raise FoldError(f"A key of correlation is a pair of two different inputs, not {pair!r}.")
    for name in pair:
        if name not in names:
            raise FoldError(f"correlation names {name!r}, but the inputs are {', '.join(names)}.")
    for link in links:
        if len(set(pair) & set(link.names)) > (link.df == np.inf):
            raise FoldError(
                f"correlation cannot hold {pair}: the multivariate base of {link.names} has set "
                "that dependence."
            )
    if not (isinstance(r, Real) and -1 <= float(r) <= 1):
        raise FoldError(f"The correlation of {pair} must be a number from -1 to 1, not {r!r}.")
    return float(r)


def _as_pairs(given: Any, names: list[str], links: list[Link]) -> dict[tuple[str, str], float]:
    """The entries of a matrix or a DataFrame, less its zeros and those that a base has set."""
    matrix, names = _square_matrix(given, names)
    if len(bad := np.argwhere(~np.isfinite(matrix))):
        raise FoldError(f"correlation has no number for {tuple(names[k] for k in bad[0])}.")
    if len(bad := np.argwhere(np.abs(matrix - matrix.T) > CORRELATION_ATOL)):
        i, j = bad[0]
        raise FoldError(
            f"The correlation matrix is not symmetric: it has {matrix[i, j]:g} for ({names[i]}, "
            f"{names[j]}), and {matrix[j, i]:g} for ({names[j]}, {names[i]})."
        )
    for k in np.flatnonzero(np.abs(np.diag(matrix) - 1) > CORRELATION_ATOL):
        raise FoldError(
            f"A correlation matrix has 1 on its diagonal, not {matrix[k, k]:g} as for "
            f"{names[k]}. Divide a covariance matrix by the products of the deviations."
        )
    known = {
        (a, b): link.correlation[i, j]
        for link in links
        for i, a in enumerate(link.names)
        for j, b in enumerate(link.names)
    }
    matrix = np.where(np.abs(np.abs(matrix) - 1) < CORRELATION_ATOL, np.sign(matrix), matrix)
    pairs = {(names[i], names[j]): matrix[i, j] for i, j in combinations(range(len(names)), 2)}
    return {pair: r for pair, r in pairs.items() if abs(r - known.get(pair, 0)) > CORRELATION_ATOL}


def _square_matrix(given: Any, names: list[str]) -> tuple[Array, list[str]]:
    """A matrix, and the input of each row. A DataFrame with names may leave inputs out."""
    if hasattr(given, "columns") and given.columns.dtype.kind not in "iuf":
        labels = [*given.columns]
        is_labelled = given.index.dtype.kind not in "iuf"
        if len({*labels}) < len(labels) or (is_labelled and sorted(given.index) != sorted(labels)):
            raise FoldError(
                "The rows and the columns of correlation need the same labels, each once. They "
                f"are {[*given.index]} and {labels}."
            )
        if unknown := [label for label in labels if label not in names]:
            raise FoldError(
                f"correlation names {unknown[0]!r}, but the inputs are {', '.join(names)}."
            )
        given, names = given.loc[labels] if is_labelled else given, labels
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2:
        raise TypeError(
            "correlation is a dict of pairs of inputs, such as {('a', 'b'): 0.6}, a square matrix "
            "or a DataFrame."
        )
    if matrix.shape != (len(names),) * 2:
        raise FoldError(
            f"correlation has the shape {matrix.shape}, but needs a row and a column for each of "
            f"{', '.join(names)}, in that order."
        )
    return matrix, names
