"""The lines above a text file's table: first find the block of numbers, then the names that fit it."""

import re
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from vkoga2l.tables.reading.records import RawRow, split_loosely
from vkoga2l.tables.reading.shapes import is_unit, shape

_NUMBERS = re.compile(r"[\s,;]*[-+]?[.,]?[0-9][-+0-9.,;eEdD\s]*")
_NUMBERS_AND_NOTE = re.compile(r"(\t?(?:[-+]?[0-9][-+0-9.,eE]*\t+){2,})[^\t]*")
_SEPARATORS = re.compile(r"\s*[;\t]\s*|,\s+|\s+")
_BREAK = re.compile(r"[\s,;]*(?:\*{3}.*)?")
_MARK = re.compile(r"\s*(%+|!|//)")
_LEAD_IN = re.compile(r"\s*(?:#+|%+|!|//)?\s*(?:(?i:columns|fields|variables)\s*[=:])?\s*")
_LIST = re.compile(r'\s*(?:variables(?:\s*=|\s+(?="))|\((?:labels\s+)?(?=".*"\s*\)\s*$))(.*)', re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(\{)?""", re.IGNORECASE)
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,"]+)""")
_LONG_PREAMBLE = 5
_HEADER_LINES = 3


class Declaration(NamedTuple):
    """Names that a file states, on the line `number`. The rows begin after the line `end`."""

    number: int
    end: int
    names: list[str]
    categorical: frozenset[int] = frozenset()
    by_attributes: bool = False


def is_numbers(line: str) -> bool:
    return _NUMBERS.fullmatch(line) is not None


def block_start(lines: list[str]) -> int | None:
    """The index of the first line that holds nothing but numbers, and perhaps a note after a last tab."""
    found = (n for n, line in enumerate(lines) if is_numbers(line) or _NUMBERS_AND_NOTE.fullmatch(line))
    return next(found, None)


def find_declaration(lines: list[str]) -> Declaration | None:
    """A line for each attribute, or a list such as `variables = "x", "y"` or `("x" "y")`."""
    end = next((n for n, line in enumerate(lines, 1) if line.strip().lower() == "@data"), 0)
    if found := [match for line in lines[:end] if (match := _ATTRIBUTE.match(line))]:
        nominal = frozenset(column for column, match in enumerate(found) if match[2])
        return Declaration(end, end, [match[1].strip("'\"") for match in found], nominal, by_attributes=True)
    start = block_start(lines) or 0
    for index in reversed(range(start)):
        if listing := _LIST.match(lines[index]):
            text = listing[1].rstrip().removesuffix(")") if lines[index].lstrip()[0] == "(" else listing[1]
            for line in lines[index + 1 : start]:
                if (
                    not (line.lstrip().startswith('"') or text.rstrip()[-1:] in ",")
                    or "=" in line.split('"')[0]
                ):
                    break
                text += " " + line
            names = ["".join(parts) for parts in _NAME.findall(text) if parts[2] != "\\"]
            if "," in text and not set("\"'") & set(text):
                by_commas = [name.strip() for name in text.split(",") if name.strip()]
                names = names if len(names) == _width(lines[start]) else by_commas
            # A count, as in "variables = 3", declares no names.
            if any(shape(name) == "word" for name in names):
                return Declaration(index + 1, start, names)
    return None


def preamble_length(lines: list[str]) -> int:
    """How many lines precede the short paragraph of names that stands right above a block of numbers."""
    start = block_start(lines)
    if start is None or sum(bool(line.strip()) for line in lines[:start]) < _LONG_PREAMBLE:
        return 0
    # Where every line is followed by an empty one, paragraphs do not show.
    if not any(a.strip() and b.strip() for a, b in pairwise(lines)):
        return 0
    end = start
    while end and _BREAK.fullmatch(lines[end - 1]):
        end -= 1
    top = end
    while top and not _BREAK.fullmatch(lines[top - 1]):
        top -= 1
    words = [
        [cell for cell in re.split(r"[\s,;]+", line) if shape(cell) == "word"] for line in lines[top:end]
    ]
    has_names = any(
        len(cells) >= max(2, _width(lines[start])) and not all(map(is_unit, cells)) for cells in words
    )
    # Lines that are cut like the numbers may be rows of the same table.
    cuts = {tuple(line.count(mark) for mark in ",;\t") for line in lines[: start + 1] if line.strip()}
    is_one_table = len(cuts) == 1 and any(cuts.pop())
    return top if has_names and end - top <= _HEADER_LINES and not is_one_table else 0


def fit_names(records: list[RawRow], lines: list[str], delimiter: str) -> list[RawRow]:
    """Take comment marks off the lines above the data, and split them into one cell for each column."""
    rows = [record for record in records if not (record.is_comment or _MARK.match(lines[record.number - 1]))]
    if not rows:
        return records
    width = mode(len(row.cells) for row in rows[len(rows) // 2 :])
    # Between delimiters, a lone "% fat" is a name.
    has_marks = delimiter == " " or sum(bool(_MARK.match(line)) for line in lines[: rows[0].number]) > 1
    fitted = list(records)
    for index, record in enumerate(records):
        line = lines[record.number - 1]
        marked = record.is_comment or (has_marks and bool(_MARK.match(line)))
        if not marked and len(record.cells) == width and any(shape(cell) == "value" for cell in record.cells):
            break
        if delimiter == " " or (marked and not record.is_comment):
            readings = _readings(_LEAD_IN.sub("", line, count=1).strip(), delimiter)
            cells = next((cells for cells in readings if len(cells) == width), record.cells)
            fitted[index] = record._replace(cells=cells, is_comment=marked)
    return fitted


def _readings(text: str, delimiter: str) -> list[list[str]]:
    if delimiter != " ":
        outside_brackets = rf"(?:\([^()]*\)|[^{re.escape(delimiter)}])+"
        return [split_loosely(text, delimiter), re.findall(outside_brackets, text)]
    by_gaps = re.split(r"\s{2,}|\t", text)
    with_units = re.findall(r"[^\s\[(]\S*(?:\s+(?:\[[^\[\]]*\]|\([^()]*\)))?|\S+", text)
    by_commas = split_loosely(text, ",")
    is_list = all(" " not in cell.strip() for cell in by_commas) or '"' in text
    readings = [by_commas if is_list else [], split_loosely(text, " "), by_gaps, with_units]
    # A label such as "Data:" may stand before the names.
    return readings + [cells[1:] for cells in readings if cells and cells[0].endswith(":")]


def _width(line: str) -> int:
    line = noted[1] if (noted := _NUMBERS_AND_NOTE.fullmatch(line)) else line
    cells = _SEPARATORS.split(line.strip(" \t,;"))
    return len(cells) if len(cells) > 1 else cells[0].count(",") + 1
