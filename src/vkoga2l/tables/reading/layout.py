"""Where a table lies in a text file or a sheet, and what its columns are called."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.limits import check_columns
from vkoga2l.tables.names import distinct_names, tidy
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing.conventions import Conventions
from vkoga2l.tables.parsing.formulas import unguard
from vkoga2l.tables.reading.frames import is_saved_index
from vkoga2l.tables.reading.header import Head
from vkoga2l.tables.reading.records import RawRow
from vkoga2l.tables.reading.shapes import filled, shape
from vkoga2l.wording import counted, listed, setting


@dataclass(frozen=True)
class TableLayout:
    origin: str
    names: tuple[str, ...]
    named: bool
    spare: frozenset[int]
    header_row: int | None
    first_row: int
    notices: list[str]

    def table(self, columns: list[pl.Series], rows: np.ndarray, conventions: Conventions) -> Table:
        table = Table(self.names, columns, rows, self.origin, conventions, self.named, self.spare)
        has_gaps = len(rows) > 0 and rows[-1] - rows[0] >= len(rows)
        # A line break inside a cell also leaves a gap in the numbers.
        if has_gaps and not any(c.str.contains("\n").any() for c in columns if c.dtype == pl.String):
            table.notices.append(f"Ignored empty rows or comments between the rows of {self.origin}.")
        return table


def find_layout(records: list[RawRow], options: ReadOptions, origin: str, skipped: int = 0) -> TableLayout:
    """`skipped` counts the rows of a preamble that `records` leaves out."""
    if not any(filled(record.cells) for record in records):
        raise InputError(f"{origin} is empty")
    check_columns(max(len(record.cells) for record in records), origin)
    head = Head(records)
    header = _choose_header(head, options, origin)
    notices: list[str] = []
    if header is None:
        start = head.first_data_row()
        if start is None:
            raise InputError(f"{origin} holds no table; if it does, {setting('delimiter', 'NAME')}")
        top, rows = start.number, [row for row in head.rows if row.number >= start.number]
        if options.header is None:
            notices.append(f"Found no header in {origin}, so its columns go by number.")
    else:
        top, rows = header.number, [row for row in head.rows if row.number > header.number]
        notices += _doubts_about(header, options, origin)
        if rows and (head.is_units(rows[0]) if options.units is None else options.units):
            units = rows.pop(0)
            notices.append(f"Skipped row {units.number} of {origin}, which holds units.")
    if skipped := skipped + sum(row.number < top for row in head.rows):
        notices.append(f"Skipped {counted(skipped, 'row')} above the table in {origin}.")

    cells = _header_cells(header, rows) if header else [""] * head.width
    reach = [max(filled(row.cells), default=-1) + 1 for row in rows if len(row.cells) <= len(cells)]
    cells = cells[: max(max(filled(cells), default=0) + 1, *reach, 1)]
    names = distinct_names(cells)
    if repeats := [name for name, cell in zip(names, cells, strict=True) if tidy(cell) not in ("", name)]:
        notices.append(f"{origin} repeats column names; the later ones are called {listed(repeats)}.")
    spare = frozenset(c for c, cell in enumerate(cells) if _is_spare(tidy(cell), c, rows, header is not None))
    first_row = rows[0].number if rows else records[-1].number + 1
    return TableLayout(
        origin, names, header is not None, spare, header.number if header else None, first_row, notices
    )


def _choose_header(head: Head, options: ReadOptions, origin: str) -> RawRow | None:
    if options.header is False:
        return None
    if options.header is None:
        return head.find_header()
    if options.header is True:
        return head.find_header() or head.first_data_row()
    for record in head.records:
        if record.number == options.header:
            return record
    raise InputError(
        f"data.header (or --header) is {options.header}, but that row of {origin} holds no names"
    )


def _doubts_about(header: RawRow, options: ReadOptions, origin: str) -> list[str]:
    if options.header is None and (header.is_comment or any(shape(cell) == "value" for cell in header.cells)):
        return [
            f"Took the column names from row {header.number} of {origin}; if it has none, "
            f"{setting('header', 'false')}."
        ]
    return []


def _header_cells(header: RawRow, rows: list[RawRow]) -> list[str]:
    cells = unguard(pl.Series([cell.strip() for cell in header.cells], dtype=pl.String)).to_list()
    # R leaves out the header cell above its row names.
    if rows and all(len(row.cells) == len(cells) + 1 and row.cells[-1].strip() for row in rows):
        labels = [row.cells[0].strip() for row in rows]
        counts_rows = labels == [str(number) for number in range(1, len(rows) + 1)]
        are_names = len(set(labels)) == len(labels) and all(shape(label) == "word" for label in labels)
        if len(rows) > 2 and (counts_rows or are_names) and header.is_quoted:
            return ["", *cells]
    return cells


def _is_spare(name: str, column: int, rows: list[RawRow], has_header: bool) -> bool:
    if name and column > 1:
        return name.startswith("Unnamed: ") and not any(column in filled(row.cells) for row in rows)
    cells = [row.cells[column].strip() if column < len(row.cells) else "" for row in rows]
    count = sum(map(bool, cells))
    if not name and (count == 0 or (has_header and 2 * count < len(cells))):
        return True
    return has_header and column < 2 and is_saved_index(name, pl.Series(cells, dtype=pl.String))
