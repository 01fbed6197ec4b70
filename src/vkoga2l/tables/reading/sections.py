"""Separator lines, such as zones and steps, which label the rows below them."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.reading.decoding import split_lines
from vkoga2l.tables.reading.labels import settings_of, step_labels, zone_labels
from vkoga2l.tables.reading.preamble import block_start, is_numbers
from vkoga2l.tables.reading.shapes import shape
from vkoga2l.wording import counted

Lines = Iterator[tuple[int, str]]
_LONGEST_PREAMBLE = 100

_ZONE = re.compile(r"""\s*(?:zone(?:\s*$|[\s,]+\w+\s*=|\s+"[^"]*"\s*$)|\(\(xy/key/label)""", re.IGNORECASE)


@dataclass
class Sections:
    starts: list[int] = field(default_factory=list)  # line numbers
    labels: dict[str, pl.Series] = field(default_factory=dict)  # a value for each section
    hidden: list[int] = field(default_factory=list)  # the numbers of the lines that are no rows, ascending
    notices: list[str] = field(default_factory=list)

    def columns(self, rows: np.ndarray) -> list[pl.Series]:
        sections = (np.searchsorted(self.starts, rows) - 1).clip(0)
        return [values.gather(sections) for values in self.labels.values()]


def find_sections(head: list[str], blocks: Callable[[], Iterator[bytes]], origin: str) -> Sections:
    """The whole file is looked at only if `head` has a separator, a preamble or a second header."""
    start = block_start(head) or 0
    above = [line for line in head[:start] if line.strip() and not line.lstrip().startswith("#")]
    # An odd quote is part of a cell of several lines.
    if not above or any(line.count('"') % 2 for line in above[-2:]):
        return Sections()
    is_plain = len(above) == 1 and above[0].count(",") == head[start].count(",") > 0
    if any(map(_ZONE.match, above)) and not is_plain:
        found, texts = _separated(_numbered(blocks(), 1), _ZONE, origin)
        found.labels = zone_labels(texts)
        return found
    last = max(n for n, line in enumerate(head[:start], 1) if line == above[-1])
    if opener := _opener(above[-1], head[start:]):
        found, texts = _separated(_numbered(blocks(), last), opener, origin)
        if len(set(texts)) > 1:
            found.labels = step_labels(texts, origin, found.notices)
            return found
        # A line that never changes may well be the header, unless it begins with a label.
        if re.match(r"[^=]*:\s[^=]*=", above[-1]) and len(above) > 1:
            found.labels = step_labels(texts, origin, found.notices)
            return found
    header = f"\n{above[-1]}\n".encode()
    if not _is_header(above[-1]):
        return Sections()
    if above[-1] in head[start:] or (1 < len(above) < _LONGEST_PREAMBLE and _recurs(header, blocks())):
        return _between_headers(_numbered(blocks(), start + 1), above, origin)
    return Sections()


def _is_header(line: str) -> bool:
    """Several different words, unlike a row of failed runs."""
    cells = [
        cell.strip(' "') for cell in re.split(r"[,;\t]" if set(line) & set(",;\t") else " +", line.strip())
    ]
    names = {cell for cell in cells if cell}
    return len(names) > 1 and all(shape(name) == "word" for name in names)


def _numbered(blocks: Iterator[bytes], first: int) -> Lines:
    return islice(enumerate(split_lines(blocks), 1), first - 1, None)


def _recurs(line: bytes, blocks: Iterator[bytes]) -> bool:
    return sum(block.count(line) + block.startswith(line[1:]) for block in blocks) > 1


def _separated(lines: Lines, opener: re.Pattern[str], origin: str) -> tuple[Sections, list[str]]:
    """The sections, and the text of each separator. That of a zone may take several lines."""
    found, texts = Sections(), []
    is_zoned, in_separator, rows_left = opener is _ZONE, False, math.inf
    for number, line in lines:
        if opener.match(line):
            found.starts.append(number)
            texts.append(line)
            in_separator = True
        elif not texts or not line.strip() or line.lstrip().startswith("#"):
            continue
        elif is_zoned and not is_numbers(line) and _is_remark(line):
            texts[-1] += f" {line}" * in_separator
        else:
            if in_separator:
                in_separator, rows_left = False, _points(texts[-1], origin) if is_zoned else math.inf
            rows_left -= 1
            if rows_left >= 0:
                continue
        found.hidden.append(number)
    return found, texts


def _between_headers(lines: Lines, above: list[str], origin: str) -> Sections:
    """A header that comes again starts a section, with the lines before it that are like the preamble."""
    found, texts, leads = Sections([0]), [" ".join(above[:-1])], {_lead(line) for line in above[:-1]}
    pending: dict[int, str] = {}
    for number, line in lines:
        if line == above[-1]:
            found.starts.append(number)
            found.hidden += [*pending, number]
            texts.append(" ".join(pending.values()))
        elif not is_numbers(line) and (not line.strip() or _lead(line) in leads):
            pending[number] = line
            continue
        pending.clear()
    found.notices.append(f"Skipped {counted(len(texts) - 1, 'repeat')} of the header in {origin}.")
    if all(map(settings_of, texts)):
        labels = step_labels(texts, origin, found.notices)
        found.labels = {name: values for name, values in labels.items() if values.n_unique() > 1}
    return found


def _lead(line: str) -> str:
    return re.split(r"[\s,;=:\d]", line.strip(), maxsplit=1)[0]


def _opener(line: str, below: list[str]) -> re.Pattern[str] | None:
    """What separators begin with, if the line above the first numbers may be one."""
    lead, row = _lead(line), below[0]
    if not lead[:1].isalpha() or any(line.count(mark) == row.count(mark) > 0 for mark in ",;\t"):
        return None
    opener = re.compile(rf"\s*{re.escape(lead)}(?![^\W\d])")
    # Without a setting in it, a line must differ from a row in its width, and be seen again.
    repeats = len(line.split()) != len(row.split()) and any(map(opener.match, below))
    is_row = any(mark in line and mark in row for mark in ",;\t")
    return opener if settings_of(line) or (repeats and not is_row) else None


def _is_remark(line: str) -> bool:
    return "=" in line or all(shape(cell) == "word" for cell in line.split())


def _points(text: str, origin: str) -> float:
    """How many lines of a zone are points. In a mesh, the elements follow them."""
    settings = {key.upper(): value.upper() for key, value in settings_of(text).items()}
    if "BLOCK" in settings.get("DATAPACKING", settings.get("F", "")):
        raise InputError(f"{origin} holds Tecplot data in block form; write it with DATAPACKING=POINT")
    nodes = settings.get("NODES", settings.get("N", ""))
    return (
        int(nodes)
        if nodes.isdecimal() and len(nodes) < 15 and settings.keys() & {"E", "ELEMENTS"}
        else math.inf
    )
