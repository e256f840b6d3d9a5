"""Tables in plain text."""

from collections.abc import Sequence


def as_table(rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    """The lines of a table, given "<" or ">" for each column. Empty columns are left out."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (zip(row, alignments, widths, strict=True) for row in rows)
    return ["  ".join(f"{text:{side}{n}}" for text, side, n in row if n).rstrip() for row in cells]
