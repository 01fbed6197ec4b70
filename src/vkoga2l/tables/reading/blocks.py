"""Turning a block of lines into columns: by polars if it is regular, else line by line."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.parsing.missing import present_values
from vkoga2l.tables.parsing.numbers import parse_plain
from vkoga2l.tables.reading.records import Splitter
from vkoga2l.tables.reading.totals import Piece
from vkoga2l.wording import counted, setting

_FEW_LEVELS = 20


@dataclass(frozen=True)
class BlockParser:
    origin: str
    delimiter: str
    width: int
    cells_a_line: int  # more than `width` if lines end in separators
    plain: dict[int, str]  # the decimal mark of each column that began as plain numbers

    def parse(self, block: bytes, first_number: int) -> tuple[Piece, int, bytes]:
        """The rows, the number of lines that they took, and any lines of a last, unfinished row."""
        frame = self._regular_frame(block)
        if frame is not None:
            piece, used, rest = self._without_empty_rows(frame, block, first_number), len(frame), b""
        else:
            piece, used, rest = self._line_by_line(block, first_number)
        columns, rows = piece
        return ([self._compact(column, cells) for column, cells in enumerate(columns)], rows), used, rest

    def _regular_frame(self, block: bytes) -> pl.DataFrame | None:
        """One row for each line, or None if polars might split the block differently from `Splitter`."""
        separator = self.delimiter
        if separator == " ":
            if b'"' in block or not block.isascii():
                return None
            block, separator = _single_spaced(block), " "
        has_quotes = b'"' in block
        if not separator.isascii() or block.startswith(b"\xef\xbb\xbf") or _has_remarks(block):
            return None
        if has_quotes and (block.count(b'"') % 2 or _has_padded_quotes(block, separator)):
            return None
        # Beside decimal commas a point groups thousands, which polars does not know.
        commas = "comma" in self.plain.values()
        floats = set() if commas and (separator == "," or b"." in block) else set(self.plain)
        for typed in (floats, set()) if floats else (floats,):
            schema = {str(c): pl.Float64 if c in typed else pl.String for c in range(self.cells_a_line)}
            try:
                frame = pl.read_csv(
                    block,
                    has_header=False,
                    separator=separator,
                    schema=schema,
                    decimal_comma=commas and bool(typed),
                )
            except (pl.exceptions.PolarsError, OSError):
                continue
            has_extra = any(cells.count() for cells in frame.get_columns()[self.width :])
            is_short = self.delimiter == " " and frame[:, -1].null_count() > frame[:, 0].null_count()
            if has_extra or is_short or (has_quotes and len(frame) != block.count(b"\n")):
                return None
            return frame[:, : self.width]
        return None

    def _without_empty_rows(self, frame: pl.DataFrame, block: bytes, first_number: int) -> Piece:
        rows = np.arange(first_number, first_number + len(frame))
        columns = frame.get_columns()
        if any(cells.dtype != pl.String and not cells.has_nulls() for cells in columns):
            return columns, rows
        empty = np.ones(len(frame), dtype=bool)
        for cells in columns:
            text = cells.str.strip_chars(" \t\xa0\0").replace("", None) if cells.dtype == pl.String else cells
            empty &= text.is_null().to_numpy()
            if not empty.any():
                return columns, rows
        # A row of quoted empty cells is a row of missing values, and stays.
        if b'"' in block:
            empty &= np.array([b'"' not in line for line in block.split(b"\n")[:-1]])
        return frame.filter(pl.Series(~empty)).get_columns(), rows[~empty]

    def _line_by_line(self, block: bytes, first_number: int) -> tuple[Piece, int, bytes]:
        lines = block.decode().split("\n")[:-1]
        splitter = Splitter(lines, first_number, self.delimiter, in_table=True)
        records = [record for record in splitter if not record.is_comment]
        for record in records:
            if len(record.cells) != self.width:
                self._check_length(record.number, record.cells)
        cells = list(zip_longest(*(record.cells[: self.width] for record in records), fillvalue=""))
        cells += [("",) * len(records)] * (self.width - len(cells))
        columns = [pl.Series(values, dtype=pl.String).replace("", None) for values in cells]
        rows = np.array([record.number for record in records], dtype=np.int64)
        used = len(lines) if splitter.unfinished is None else splitter.unfinished
        return (columns, rows), used, "".join(line + "\n" for line in lines[used:]).encode()

    def _check_length(self, number: int, cells: list[str]) -> None:
        """A short row lacks its last cells, but between spaces nothing shows which cell is absent."""
        extra = "".join(cells[self.width :]).strip()
        if (len(cells) < self.width and self.delimiter == " ") or (extra and not extra.startswith("#")):
            raise InputError(
                f"{self.origin}, row {number}: {counted(len(cells), 'cell')}, but the table has "
                f"{counted(self.width, 'column')}; quote cells that hold the delimiter, or "
                f"{setting('delimiter', 'NAME')} or data.header if either was misjudged"
            )

    def _compact(self, column: int, cells: pl.Series) -> pl.Series:
        """Numbers take a quarter of the memory of their text."""
        if column not in self.plain or cells.dtype != pl.String:
            return cells
        values = parse_plain(cells, self.plain[column])
        if values.null_count() != cells.null_count():
            text = present_values(cells)
            values = parse_plain(text, self.plain[column])
            # Among a few numbers, a word such as NA may be one more level of a model's category.
            if values.null_count() != text.null_count() or values.n_unique() <= _FEW_LEVELS:
                return cells
        return values


def _single_spaced(block: bytes) -> bytes:
    """Aligned lines with one space between cells and none around them."""
    chars = np.frombuffer(block.replace(b"\t", b" "), dtype=np.uint8)
    keep = chars != ord(" ")
    keep[1:] |= keep[:-1] & (chars[:-1] != ord("\n"))
    return chars[keep].tobytes().replace(b" \n", b"\n")


def _has_remarks(block: bytes) -> bool:
    """Whether a line may be a comment or a code fence. Looking for one byte is by far the quickest."""
    if b"`" in block and b"```" in block:
        return True
    return b"#" in block and block.count(b"#") != block.count(b"#N/A")


def _has_padded_quotes(block: bytes, separator: str) -> bool:
    return b' "' in block or b'" ' + separator.encode() in block or b'" \n' in block or b'"  ' in block
