"""The merged cells of a sheet: values that hold for several rows, and titles over groups of columns."""

from collections.abc import Sequence
from typing import Any

from vkoga2l.tables.reading.shapes import is_unit, shape

Grid = list[list[Any]]
# The first and the last cell of each range, as a row and a column from 0.
MergedRanges = Sequence[tuple[tuple[int, int], tuple[int, int]]]


def fill_merged(grid: Grid, ranges: MergedRanges, first_row: int) -> None:
    """From `first_row` on, copy a merged value into all its rows, and a number also into all its columns."""
    for (top, left), (bottom, right) in ranges:
        if first_row <= top < len(grid) and left < len(grid[top]):
            value = grid[top][left]
            end = left + 1 if isinstance(value, str) else min(right + 1, len(grid[top]))
            for cells in grid[top : bottom + 1]:
                cells[left:end] = [value] * (end - left)


def stacked_header(grid: Grid, ranges: MergedRanges, header: int) -> tuple[range, list[str]] | None:
    """The rows of a header of several rows, and its names. `header` is the row that was taken for it."""
    spans: dict[int, list[range]] = {}
    for (top, left), (_, right) in ranges:
        if left < right and top < len(grid) - 1 and left < len(grid[top]) and _text(grid[top][left]):
            spans.setdefault(top, []).append(range(left, min(right + 1, len(grid[top]))))

    def has_titles(row: int) -> bool:
        """Whether this row has titles over groups of names. A lone cell is the title of the sheet."""
        if row not in spans or sum(bool(_text(cell)) for cell in grid[row]) < 2:
            return False
        below = [_text(grid[row + 1][column]) for span in spans[row] for column in span]
        is_tall = any(top <= row < bottom for (top, _), (bottom, _) in ranges)
        are_names = is_tall or all(shape(cell) != "value" for cell in below)
        is_parted = any(all(_text(grid[row + 1][column]) for column in span) for span in spans[row])
        return is_parted and are_names and not all(map(is_unit, filter(None, below)))

    first = last = header
    while has_titles(first - 1):
        first -= 1
    while has_titles(last):
        last += 1
    if first == last:
        return None
    rows = [[_text(cell) for cell in grid[row]] for row in range(first, last + 1)]
    for row, cells in enumerate(rows[:-1], first):
        for span in spans[row]:
            cells[span.start : span.stop] = [cells[span.start]] * len(span)
    parts = [list(filter(None, cells)) for cells in zip(*rows, strict=True)]
    lowest = [words[-1] for words in parts if words]
    # Names that tell the columns apart by themselves need no titles.
    if last == header and len(set(lowest)) == len(lowest):
        return range(last, last + 1), ["".join(words[-1:]) for words in parts]
    return range(first, last + 1), [" ".join(words) for words in parts]


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()
