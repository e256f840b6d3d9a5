"""pandas' labels, read without importing pandas."""

from collections.abc import Collection
from typing import Any

from ._errors import FoldError


def _is_series(given: Any) -> bool:
    return getattr(given, "ndim", None) == 1 and hasattr(given, "to_dict")


def by_label(given: Any, keys: Collection[Any] = ()) -> Any:
    """A Series as a dict; anything else as it is.

    One whose labels are numbers stays a sequence, unless they are among the expected `keys`.
    """
    if not _is_series(given) or (given.index.dtype.kind in "iuf" and not {*keys} & {*given.index}):
        return given
    if given.index.has_duplicates:
        label = given.index[given.index.duplicated()][0]
        raise FoldError(f"A Series has the label {label!r} twice. Keep one entry for each.")
    return given.to_dict()


def in_rows_of(data: Any, column: Any) -> Any:
    """A column in the order of the data's rows, if both are Series with the same labels."""
    is_paired = _is_series(data) and _is_series(column) and len(data) == len(column)
    if is_paired and data.index.is_unique and data.index.isin(column.index).all():
        return column.loc[data.index]
    return column
