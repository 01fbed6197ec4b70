"""A text file as the lines of one plain table. Every line keeps its number."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial

from vkoga2l.errors import InputError
from vkoga2l.tables.options import DELIMITERS, ReadOptions
from vkoga2l.tables.reading.decoding import TextFile, split_lines
from vkoga2l.tables.reading.delimiters import declared_delimiter, detect_delimiter
from vkoga2l.tables.reading.preamble import find_declaration, fit_names, is_numbers, preamble_length
from vkoga2l.tables.reading.records import RawRow, Splitter, split_loosely
from vkoga2l.tables.reading.sections import find_sections
from vkoga2l.tables.reading.shapes import filled, shape
from vkoga2l.wording import counted

_HEAD_LINES = 500
_FEWEST_HEAD_LINES = 30
_HEAD_BYTES = 1 << 18
_MOST_HEAD_LINES = 100_000
_FEWEST_SIDE_ROWS = 3
_REAL = r"[-+]?(?:[0-9]+\.[0-9]*(?:[eE][-+]?[0-9]+)?|inf)"
_PAIR = re.compile(rf"(?<=\t)\(?({_REAL})(dB)?,({_REAL})(?:[^\t\n)]{{0,2}}\))?(?=[\t\n]|$)")
_SINGLE_QUOTED = re.compile(r"(?m)(^|,)[ \t]*'((?:\\.|[^'\\\n])*)'[ \t]*(?=,|$)")


class PlainText:
    """Knows the delimiter, the top lines and records, and the sections. `blocks` gives the lines to parse."""

    def __init__(self, text: TextFile, options: ReadOptions) -> None:
        self._text = text
        self._rewrites: list[Callable[[str], str]] = []
        self._hidden: list[int] = []
        lines = self._head(options)
        paired = self._split_pairs(lines)
        if self._rewrites:
            lines = self._head(options)
        self.sections = find_sections(lines, self.blocks, text.origin, options.decimal)
        if self.sections.hidden:
            self._hidden = self.sections.hidden
            lines = self._head(options)
        self.lines = list(lines)
        if paired:
            lines[0] = paired
        if sep := declared_delimiter(lines[0] if lines else ""):
            lines[0] = ""

        row = options.header if type(options.header) is int else None
        declared = None if options.header is False else find_declaration(lines)
        if declared and row not in (None, declared.number):
            declared = None
        self.declared = declared
        if declared and declared.by_attributes:
            if any(line.lstrip().startswith("{") for line in lines[declared.end :]):
                raise InputError(f"{text.origin} is a sparse ARFF file; save it in the dense form, or as CSV")
            self._rewrites.append(_without_arff_marks)
            lines = self._head(options)
        if row and row > len(lines):
            raise InputError(f"data.header (or --header) is {row}, but {text.origin} ends before that row")
        above = declared.end if declared else row - 1 if row else preamble_length(lines)
        self.skipped = 0 if declared else sum(bool(line.strip(" \t,;")) for line in lines[:above])
        lines[:above] = [""] * above
        self.delimiter = DELIMITERS.get(options.delimiter or "") or sep or self._detect(lines)
        if side := _side_width(lines, self.delimiter):
            cell = rf'(?:"[^"\n]*"|[^{re.escape(self.delimiter)}\n]*)'
            cut = re.compile(rf"(?m)^(?:{cell}(?:{re.escape(self.delimiter)}|$)){{{side}}}")
            self._rewrites.append(partial(cut.sub, ""))
            lines = [cut.sub("", line) for line in lines]
        self.side = side
        splitter = Splitter(lines, 1, self.delimiter)
        self.records = fit_names(list(splitter), lines, self.delimiter)
        self.unfinished = splitter.unfinished
        if declared:
            self.records.insert(0, RawRow(declared.number, declared.names))

    def blocks(self) -> Iterator[bytes]:
        number = 1
        for block in self._text.blocks():
            if self._hidden:
                lines = block.split(b"\n")
                first, last = (bisect_left(self._hidden, n) for n in (number, number + len(lines) - 1))
                for hidden in self._hidden[first:last]:
                    lines[hidden - number] = b""
                number, block = number + len(lines) - 1, b"\n".join(lines)
            for rewrite in self._rewrites:
                block = rewrite(block.decode()).encode()
            yield block

    def _head(self, options: ReadOptions) -> list[str]:
        """Enough lines to see the data below any preamble; fewer if they are long."""
        lines: list[str] = []
        rows = size = 0
        for line in split_lines(self.blocks()):
            lines.append(line)
            if (
                len(lines) > int(options.header or 0)
                and line.strip(" \t,;|")
                and line.lstrip()[:1] not in "#%@"
            ):
                rows, size = rows + 1, size + len(line)
            enough = rows >= _HEAD_LINES or (rows >= _FEWEST_HEAD_LINES and size > _HEAD_BYTES)
            if enough or len(lines) >= _MOST_HEAD_LINES:
                break
        return lines

    def _detect(self, lines: list[str]) -> str:
        if self.declared is None:
            return detect_delimiter(lines)
        row = next((line for line in lines if line.strip() and not line.lstrip().startswith("#")), "")
        width = len(self.declared.names)
        fits = (mark for mark in ", \t;" if len(split_loosely(row.rstrip(" ,"), mark)) == width)
        if mark := next(fits, None):
            return mark
        if 0 < (count := len(row.split())) < width and is_numbers(row) and not set(",;\t") & set(row):
            raise InputError(
                f"{self._text.origin} declares {width:,} names, but its first row has "
                f"{counted(count, 'value')}; write all values of a point on one line"
            )
        return detect_delimiter(lines)

    def _split_pairs(self, lines: list[str]) -> str | None:
        """Complex values between tabs become two columns. Gives the header for them."""
        row = next((line for line in lines[1:3] if _PAIR.search(line)), None)
        if row is None or row.count("\t") != lines[0].count("\t"):
            return None
        names = []
        for name, cell in zip(lines[0].split("\t"), row.split("\t"), strict=True):
            if pair := _PAIR.search("\t" + cell):
                polar = ("magnitude [dB]" if pair[2] else "magnitude", "phase [deg]")
                is_polar = pair[2] or not cell.rstrip(")")[-1].isdigit()
                names += [f"{name} {part}" for part in (polar if is_polar else ("real", "imaginary"))]
            else:
                names.append(name)
        self._rewrites.append(partial(_PAIR.sub, r"\1\t\3"))
        return "\t".join(names)


def _without_arff_marks(text: str) -> str:
    def requoted(cell: re.Match[str]) -> str:
        return cell[1] + '"' + re.sub(r"\\(.)", r"\1", cell[2]).replace('"', '""') + '"'

    return _SINGLE_QUOTED.sub(requoted, re.sub(r"(?m)^[ \t]*%.*", "", text))


def _side_width(lines: list[str], delimiter: str) -> int:
    """The columns of a list of settings that stands beside the first rows, with an empty cell after it."""
    lines = [line for line in lines if line.strip()]
    if delimiter == " " or len(lines) <= _FEWEST_SIDE_ROWS or not lines[-1].lstrip().startswith(delimiter):
        return 0
    rows = [split_loosely(line, delimiter) for line in lines]
    side = min(filled(rows[-1]), default=0)
    listed = [row for row in rows if any(cell.strip() for cell in row[:side])]
    if side < 3 or len(listed) < _FEWEST_SIDE_ROWS or rows[0] is not listed[0]:
        return 0
    # Above a table's own columns, every cell would be a name.
    is_headed = len(rows[0]) > side and all(shape(cell) == "word" for cell in rows[0][: side - 1])
    is_list = all(shape(row[0]) == "word" for row in listed) and len({row[0] for row in listed}) == len(
        listed
    )
    has_gap = not any(side - 1 in filled(row) for row in rows)
    is_beside = all(len(row) > side and row[side].strip() for row in listed)
    has_numbers = any(shape(cell) == "value" for cell in rows[0][:side])
    return side if is_list and is_beside and not is_headed and (has_gap or has_numbers) else 0
