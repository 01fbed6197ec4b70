"""CSV and its relatives. Every decision is taken from the top of the file, before the first chunk."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import mode

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import CODE, Table
from vkoga2l.tables.limits import MAX_LINE_BYTES
from vkoga2l.tables.names import distinct_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing import numbers
from vkoga2l.tables.parsing.conventions import Chunks, Conventions, comma_notice
from vkoga2l.tables.parsing.formulas import unguard
from vkoga2l.tables.parsing.missing import present_values
from vkoga2l.tables.reading.below_table import rows_above_block
from vkoga2l.tables.reading.blocks import BlockParser
from vkoga2l.tables.reading.decoding import TextFile
from vkoga2l.tables.reading.layout import find_layout
from vkoga2l.tables.reading.plain_text import PlainText
from vkoga2l.tables.reading.records import RawRow
from vkoga2l.tables.reading.totals import Piece, without_totals
from vkoga2l.wording import listed, setting

_SHORT_PIECE = 200


class DelimitedFile:
    def __init__(self, text: TextFile, options: ReadOptions) -> None:
        self._text, origin = text, text.origin
        self._options = options
        self._plain = plain = PlainText(self._text, options)
        self._delimiter, records = plain.delimiter, plain.records
        if plain.unfinished is not None and sum(not record.is_comment for record in records) < 2:
            raise self._unclosed_quote(plain.unfinished + 1)
        if plain.declared:
            options = replace(options, header=plain.declared.number)
        self._layout = find_layout(records, options, origin, plain.skipped)
        rows = [row for row in records if row.number >= self._layout.first_row and not row.is_comment]
        width = len(self._layout.names)
        cells_a_line = max(width, mode([len(row.cells) for row in rows] or [0]))
        self._parser = BlockParser(origin, self._delimiter, width, cells_a_line, self._plain_columns(rows))

    def whole(self) -> Table:
        notices: list[str] = []
        columns, rows = self._join(list(self._pieces(notices)))
        table = self._table(columns, rows, self._conventions(lambda: [columns]))
        table.notices += self._opening_notices() + self._guess_notices() + notices
        return table

    def chunks(self) -> Iterator[Table]:
        """Each notice comes once, with the chunk that gave rise to it."""
        conventions = self._conventions(lambda: (columns for columns, _ in self._pieces([])))
        notices = self._opening_notices()
        told: set[str] = set()
        for columns, rows in self._pieces(notices):
            table = self._table(columns, rows, conventions)
            due = table.notices + notices + self._guess_notices()
            table.notices = [notice for notice in due if notice not in told]
            told.update(table.notices)
            yield table

    def _table(self, columns: list[pl.Series], rows: np.ndarray, conventions: Conventions) -> Table:
        table, sections = self._layout.table(columns, rows, conventions), self._plain.sections
        above = self._plain.lines[: (self._layout.header_row or self._layout.first_row) - 1]
        table.preamble = [line for line in above if line.strip(" \t,;")]
        if self._plain.declared:
            table.categorical = self._plain.declared.categorical
        values = {name: sections.by_row(label.values, rows) for name, label in sections.labels.items()}
        names = distinct_names([*table.names, *values])
        for name, label in zip(names[len(columns) :], sections.labels.values(), strict=True):
            if label.with_unit is not None:
                table.with_units[name] = sections.by_row(label.with_unit, rows)
        if len(sections.starts) == 1 and values:
            table.implied = values
            table.notices.append(
                f"Made no column of {listed(values)}, as {table.origin} has only one section."
            )
        elif values:
            table.names, table.columns = names, [*columns, *values.values()]
            added = range(len(columns), len(table.names))
            table.categorical |= {column for column in added if table.columns[column].dtype == pl.String}
            conventions.marks.update(dict.fromkeys(added, "point"))
            source = f"the {len(sections.starts):,} separator lines of {table.origin}"
            table.notices = [f"Took {listed(table.names[len(columns) :])} from {source}."]
        table.notices += sections.notices
        if self._plain.side:
            table.notices.append(f"Skipped the settings beside the table in {table.origin}.")
        return table

    def _conventions(self, chunks: Chunks) -> Conventions:
        conventions = Conventions(self._options, chunks, self._delimiter)
        conventions.marks.update(self._parser.plain)
        conventions.announced |= "comma" in self._parser.plain.values()
        return conventions

    def _opening_notices(self) -> list[str]:
        found_comma = self._options.decimal is None and "comma" in self._parser.plain.values()
        notices = list(self._layout.notices)
        if found_comma:
            notices.append(comma_notice(self._text.origin))
        return notices

    def _guess_notices(self) -> list[str]:
        if self._text.guess is None:
            return []
        return [
            f"{self._text.origin} is not UTF-8, and was read as {self._text.guess}; if its text looks wrong, "
            f"{setting('encoding', 'NAME')}."
        ]

    def _plain_columns(self, rows: list[RawRow]) -> dict[int, str]:
        """The columns that can be stored as floats while reading, because their decimal mark is certain."""
        width = len(self._layout.names)
        cells = [cell for row in rows for cell in (row.cells + [""] * width)[:width]]
        text = present_values(pl.Series(cells, dtype=pl.String))

        def by_column(flags: pl.Series) -> np.ndarray:
            return flags.fill_null(False).to_numpy().reshape(len(rows), width)

        absent = by_column(text.is_null())
        point, comma = (by_column(text.str.contains(numbers.PATTERNS[mark])) for mark in ("point", "comma"))
        numeric = (point | comma | absent).all(axis=0) & ~absent.all(axis=0)
        evidence = {"point": point & ~comma, "comma": comma & ~point}
        proven = [mark for mark, proofs in evidence.items() if proofs[:, numeric].any()]
        if self._options.decimal or (not proven and self._delimiter == ","):
            proven = [self._options.decimal or "point"]
        if len(proven) != 1:
            return {}
        simple = by_column(numbers.parse_plain(text, proven[0]).is_not_null() & ~text.str.contains(CODE))
        return dict.fromkeys(np.flatnonzero(numeric & (simple | absent).all(axis=0)).tolist(), proven[0])

    def _pieces(self, notices: list[str]) -> Iterator[Piece]:
        """At least one piece. The last is held back until it is known to be the last."""
        held = self._parser.parse(b"", 1)[0]
        for piece in self._parsed_blocks():
            if min(len(held[1]), len(piece[1])) < _SHORT_PIECE:
                held = self._join([held, piece]) if len(held[1]) else piece
            else:
                yield held
                held = piece
        columns, rows = held
        end = rows_above_block(held, self._text.origin, notices)
        yield without_totals(([cells[:end] for cells in columns], rows[:end]), self._text.origin, notices)

    def _parsed_blocks(self) -> Iterator[Piece]:
        number, rest = 1, b""
        for block in self._plain.blocks():
            if number < self._layout.first_row:
                *skipped, block = block.split(b"\n", self._layout.first_row - number)
                number += len(skipped)
            block = rest + block
            (columns, rows), used, rest = self._parser.parse(block, number)
            number += used
            if len(rest) > MAX_LINE_BYTES:
                break
            if b"'" in block:
                columns = [unguard(cells) if cells.dtype == pl.String else cells for cells in columns]
            yield columns, rows
        if rest:
            raise self._unclosed_quote(number)

    def _join(self, pieces: list[Piece]) -> Piece:
        columns = []
        for column in range(len(self._layout.names)):
            parts = [cells[column] for cells, _ in pieces]
            if len({part.dtype for part in parts}) > 1:
                parts = [self._as_text(part, column) for part in parts]
            columns.append(pl.concat(parts, rechunk=False))
        return columns, np.concatenate([rows for _, rows in pieces])

    def _as_text(self, cells: pl.Series, column: int) -> pl.Series:
        if cells.dtype == pl.String:
            return cells
        text = cells.cast(pl.String).str.strip_suffix(".0")
        return text.str.replace(".", ",", literal=True) if self._parser.plain[column] == "comma" else text

    def _unclosed_quote(self, number: int) -> InputError:
        return InputError(f"{self._text.origin}, row {number}: a quote is opened and not properly closed")
