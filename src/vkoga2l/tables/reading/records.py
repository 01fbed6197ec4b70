"""Splitting lines into cells, the careful way: comments, padded quotes and line breaks inside cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from vkoga2l.tables.parsing.missing import NO_CATEGORY

_MISSING = re.compile(NO_CATEGORY)


class RawRow(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool = False
    is_quoted: bool = False


class Splitter:
    """Iterates over the records in `lines`, leaving out empty rows.

    Afterwards, `unfinished` is the index of the line that opens a quote which is never closed.
    """

    def __init__(self, lines: list[str], first_number: int, delimiter: str, in_table: bool = False) -> None:
        self._lines = lines
        self._first_number = first_number
        self._delimiter = delimiter
        self._blank = delimiter + " \t\xa0\0"
        self._padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
        self._in_table = in_table
        self._position = 0
        self.unfinished: int | None = None

    def __iter__(self) -> Iterator[RawRow]:
        while self._position < len(self._lines):
            start = self._position
            line = self._lines[start]
            self._position += 1
            if not line.strip(self._blank) or line.startswith("```"):
                continue
            if self._is_comment(line):
                cells = split_loosely(line.lstrip().lstrip("#"), self._delimiter)
                yield RawRow(self._first_number + start, cells, is_comment=True)
                continue
            self._in_table |= self._delimiter in line
            if '"' not in line:
                cells = line.split() if self._delimiter == " " else line.split(self._delimiter)
                yield RawRow(self._first_number + start, cells)
            elif (quoted := self._quoted_cells(start)) is not None:
                yield RawRow(self._first_number + start, quoted, is_quoted=line.lstrip().startswith('"'))
            else:
                self.unfinished = start
                return

    def _quoted_cells(self, start: int) -> list[str] | None:
        # Padding after a closing quote is removed only if it is in the way, as it could lie inside a cell.
        for unpad in (False, True):
            self._position = start
            lines = self._feed(unpad)
            with suppress(csv.Error):
                return next(csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True))
        # Text after a closing quote, all on one line, cannot have swallowed other rows.
        if start + 1 == self._position and self._lines[start].count('"') % 2 == 0:
            return split_loosely(self._lines[start], self._delimiter)
        return None

    def _feed(self, unpad: bool) -> Iterator[str]:
        while self._position < len(self._lines):
            line = self._lines[self._position]
            self._position += 1
            if self._delimiter == " ":
                line = line.replace("\t", " ").strip()
            yield (self._padding.sub("", line) if unpad else line) + "\n"

    def _is_comment(self, line: str) -> bool:
        """`# a, b` and `#note` are comments. `#N/A,1` is a row, and so is `#12,0.5` below the header."""
        text = line.lstrip(" ")
        if not text.startswith("#"):
            return False
        first, *others = split_loosely(text, self._delimiter)
        if _MISSING.match(first.strip()):
            return False
        return not (self._in_table and self._delimiter != " " and any(others) and re.match(r"#\w", first))


def split_loosely(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) or [""]
    except csv.Error:
        return [line]
