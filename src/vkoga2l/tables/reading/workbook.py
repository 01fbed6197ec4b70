"""A sheet of an Excel or OpenDocument workbook."""

import re
import zipfile
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import match_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing.conventions import Conventions
from vkoga2l.tables.parsing.missing import NO_CATEGORY
from vkoga2l.tables.reading.below_table import rows_above_block
from vkoga2l.tables.reading.frames import number_text
from vkoga2l.tables.reading.layout import TableLayout, find_layout
from vkoga2l.tables.reading.merged_cells import Grid, MergedRanges, fill_merged, stacked_header
from vkoga2l.tables.reading.records import RawRow
from vkoga2l.tables.reading.shapes import shape
from vkoga2l.tables.reading.totals import Piece, without_totals
from vkoga2l.wording import counted, listed, setting, shown

_HEAD_ROWS = 500
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)([0-9]{1,9})"[^<>]*(?<!/)>')


def read_workbook(path: Path, origin: str, options: ReadOptions) -> Table:
    """The table of one sheet. Notices name the other sheets, and what else the sheet holds."""
    if zipfile.is_zipfile(path):
        _check_extent(path, origin)
    # From an open file the format is told by content, whatever the extension.
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        name, notices = _choose_sheet(book, origin, options)
        sheet = book.get_sheet_by_name(name)
        grid, merged = sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges or []
    layout = _layout(grid, merged, origin, options)
    rows = _data_rows(grid, layout, notices)
    fill_merged(grid, merged, layout.first_row - 1)

    def piece(rows: list[int]) -> Piece:
        cells = ([grid[row - 1][column] for row in rows] for column in range(len(layout.names)))
        return [_column(column, options) for column in cells], np.array(rows, dtype=np.int64)

    body = piece(rows)
    if (end := rows_above_block(body, origin, notices)) < len(rows):
        body = piece(rows[:end])
    columns, numbers = without_totals(body, origin, notices)
    if beside := [row for row in rows[:end] if any(map(_is_filled, grid[row - 1][len(columns) :]))]:
        notices.append(f"Ignored cells to the right of the table in {origin}, starting at row {beside[0]}.")
    table = layout.table(columns, numbers, Conventions(options, lambda: [columns]))
    table.notices += notices + layout.notices
    return table


def _layout(grid: Grid, merged: MergedRanges, origin: str, options: ReadOptions) -> TableLayout:
    filled_rows = ((number, cells) for number, cells in enumerate(grid, 1) if any(map(_is_filled, cells)))
    head = [_record(*row) for row in islice(filled_rows, _HEAD_ROWS + int(options.header or 0))]
    layout = find_layout(head, options, origin)
    if layout.header_row is None or type(options.header) is int:
        return layout
    if (stacked := stacked_header(grid, merged, layout.header_row - 1)) is None:
        return layout
    rows, names = stacked
    if options.units and rows.stop > layout.header_row and rows.stop >= layout.first_row - 1:
        return layout
    head = [row for row in head if row.number - 1 not in rows] + [RawRow(rows.stop, names)]
    return find_layout(sorted(head), replace(options, header=rows.stop), origin)


def _data_rows(grid: Grid, layout: TableLayout, notices: list[str]) -> list[int]:
    """The numbers of the rows below the header that are neither empty, nor remarks, nor the header again."""
    header = grid[layout.header_row - 1] if layout.header_row else []
    rows = [
        number
        for number, cells in enumerate(grid, 1)
        if number >= layout.first_row and any(map(_is_filled, cells)) and not _is_remark(cells)
    ]
    has_names = sum(shape(str(cell)) == "word" for cell in header) > 1
    kept = [number for number in rows if not (has_names and grid[number - 1] == header)]
    if repeats := len(rows) - len(kept):
        notices.append(f"Skipped {counted(repeats, 'repeat')} of the header in {layout.origin}.")
    return kept


def _choose_sheet(book: CalamineWorkbook, origin: str, options: ReadOptions) -> tuple[str, list[str]]:
    """The sheet to read, and a notice that names the others."""
    names = book.sheet_names
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    others = [sheet.name for sheet in sheets]
    if options.sheet is not None:
        wanted = str(options.sheet)
        (position,) = match_names([wanted], names)
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        if position is None and wanted not in by_number:
            raise InputError(f"data.sheet: {origin} has no sheet {shown(wanted)}; it has {listed(names)}")
        chosen = by_number[wanted] if position is None else names[position]
    else:
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if len(visible) > 1:
            sizes = {name: book.get_sheet_by_name(name) for name in visible}
            others = [name for name in others if name not in sizes or sizes[name].height]
            # A cover sheet or a page of notes is a single row or column.
            tables = [name for name, sheet in sizes.items() if min(sheet.height, sheet.width) > 1]
            visible = tables or [name for name, sheet in sizes.items() if sheet.height]
        if not visible:
            raise InputError(f"{origin} is empty")
        chosen = visible[0]
    others = [name for name in others if name != chosen]
    notice = f"Read the sheet {shown(chosen)} of {origin}; for {listed(others)}, {setting('sheet', 'NAME')}."
    return chosen, [notice] if others else []


def _check_extent(path: Path, origin: str) -> None:
    """A sheet is loaded as a full rectangle, so one cell in a far corner could take all memory."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not re.search(r"worksheets/[^/]+\.xml$", member):
                continue
            letters, height, rest = {b"A"}, 0, b""
            with archive.open(member) as sheet:
                while block := sheet.read(1 << 22):
                    found = _FILLED_CELL.findall(rest + block)
                    letters.update(column for column, _ in found)
                    height, rest = max([height, *(int(row) for _, row in found)]), block[-200:]
            last = max(letters, key=lambda column: (len(column), column))[:8]
            width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
            if width * height > limits.MAX_SHEET_CELLS:
                raise InputError(
                    f"a sheet of {origin} reaches column {last.decode()} and row {height:,}, and the "
                    f"limit is {limits.MAX_SHEET_CELLS:,} cells; delete stray cells, or save it as CSV"
                )


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _is_remark(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("# ") and not any(_is_filled(cell) for cell in cells[1:])


def _record(number: int, cells: list[Any]) -> RawRow:
    texts = [repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in cells]
    # Digits stored as text are to a sheet what quoted digits are to a CSV file.
    all_text = all(isinstance(cell, str) for cell in cells)
    return RawRow(number, texts, _is_remark(cells), is_quoted=all_text)


def _column(cells: list[Any], options: ReadOptions) -> pl.Series:
    if all(type(cell) in (float, int) or (isinstance(cell, str) and _is_gap(cell)) for cell in cells):
        return pl.Series([None if isinstance(cell, str) else float(cell) for cell in cells], dtype=pl.Float64)
    if all(isinstance(cell, timedelta) or cell == "" for cell in cells):
        return pl.Series([cell if cell != "" else None for cell in cells], dtype=pl.Duration)
    mark = "," if options.decimal == "comma" else "."
    texts = [number_text(cell).replace(".", mark) if isinstance(cell, float) else str(cell) for cell in cells]
    return pl.Series(texts, dtype=pl.String).replace("", None)


def _is_gap(cell: str) -> bool:
    return re.match(NO_CATEGORY, cell.strip()) is not None
