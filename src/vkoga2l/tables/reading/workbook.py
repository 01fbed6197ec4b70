"""A sheet of an Excel or OpenDocument workbook."""

import re
import zipfile
from datetime import timedelta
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
from vkoga2l.tables.reading.frames import number_text
from vkoga2l.tables.reading.layout import find_layout
from vkoga2l.tables.reading.records import Record
from vkoga2l.tables.reading.totals import without_totals
from vkoga2l.wording import listed, setting, shown

_HEAD_ROWS = 500
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)([0-9]{1,9})"[^<>]*(?<!/)>')


def read_workbook(path: Path, origin: str, options: ReadOptions) -> Table:
    if zipfile.is_zipfile(path):
        _check_extent(path, origin)
    # From an open file the format is told by content, whatever the extension.
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        name, notices = _choose_sheet(book, origin, options)
        grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    rows = [(number, cells) for number, cells in enumerate(grid, 1) if any(_is_filled(c) for c in cells)]
    head = [_record(number, cells) for number, cells in rows[: _HEAD_ROWS + int(options.header or 0)]]
    layout = find_layout(head, options, origin)
    rows = [(number, cells) for number, cells in rows if number >= layout.first_row and not _is_remark(cells)]
    columns = [_column([cells[column] for _, cells in rows], options) for column in range(len(layout.names))]
    numbers = np.array([number for number, _ in rows], dtype=np.int64)
    columns, numbers = without_totals((columns, numbers), origin, notices)
    table = layout.table(columns, numbers, Conventions(options, lambda: [columns]))
    table.notices += notices + layout.notices
    return table


def _choose_sheet(book: CalamineWorkbook, origin: str, options: ReadOptions) -> tuple[str, list[str]]:
    names = book.sheet_names
    if options.sheet is not None:
        wanted = str(options.sheet)
        (position,) = match_names([wanted], names)
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        if position is None and wanted not in by_number:
            raise InputError(f"data.sheet: {origin} has no sheet {shown(wanted)}; it has {listed(names)}")
        return by_number[wanted] if position is None else names[position], []
    visible = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if len(visible) > 1:
        sizes = {name: book.get_sheet_by_name(name) for name in visible}
        # A cover sheet or a page of notes is a single row or column.
        tables = [name for name, sheet in sizes.items() if min(sheet.height, sheet.width) > 1]
        visible = tables or [name for name, sheet in sizes.items() if sheet.height]
    if not visible:
        raise InputError(f"{origin} is empty")
    if len(visible) == 1:
        return visible[0], []
    others = f"for {listed(visible[1:])}, {setting('sheet', 'NAME')}"
    return visible[0], [f"Read the sheet {shown(visible[0])} of {origin}; {others}."]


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


def _record(number: int, cells: list[Any]) -> Record:
    texts = [repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in cells]
    # Digits stored as text are to a sheet what quoted digits are to a CSV file.
    all_text = all(isinstance(cell, str) for cell in cells)
    return Record(number, texts, _is_remark(cells), is_quoted=all_text)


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
