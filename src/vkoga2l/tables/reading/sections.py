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
from vkoga2l.tables.reading.header import RULE
from vkoga2l.tables.reading.labels import Label, is_one_setting, settings_of, step_labels, zone_labels
from vkoga2l.tables.reading.preamble import block_start, is_numbers
from vkoga2l.tables.reading.shapes import shape
from vkoga2l.wording import counted

Lines = Iterator[tuple[int, str]]
_LONGEST_PREAMBLE = 100

_ZONE = re.compile(r"""\s*(?:zone(?:\s*$|[\s,]+\w+\s*=|\s+"[^"]*"\s*$)|\(\(xy/key/label)""", re.IGNORECASE)


@dataclass
class Sections:
    starts: list[int] = field(default_factory=list)  # line numbers
    labels: dict[str, Label] = field(default_factory=dict)
    hidden: list[int] = field(default_factory=list)  # the numbers of the lines that are no rows, ascending
    notices: list[str] = field(default_factory=list)

    def by_row(self, values: pl.Series, rows: np.ndarray) -> pl.Series:
        """From a value for each section, the value for each of these line numbers."""
        return values.gather((np.searchsorted(self.starts, rows) - 1).clip(0))


def find_sections(
    head: list[str], blocks: Callable[[], Iterator[bytes]], origin: str, decimal: str | None
) -> Sections:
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
        # A line that never changes may well be the header, unless it begins with a label.
        if len(set(texts)) > 1 or (re.match(r"[^=]*:\s[^=]*=", above[-1]) and len(above) > 1):
            found.labels = step_labels(texts, origin, decimal, found.notices)
            return found
    rule = above.pop() if len(above) > 1 and RULE.fullmatch(above[-1][:200]) else None
    header = f"\n{above[-1]}\n".encode()
    if not _is_header(above[-1]):
        return Sections()
    if above[-1] in head[start:] or (1 < len(above) < _LONGEST_PREAMBLE and _recurs(header, blocks())):
        return _between_headers(_numbered(blocks(), start + 1), above, rule, origin, decimal)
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
    elements = 0
    for number, line in lines:
        if opener.match(line):
            found.starts.append(number)
            texts.append(line)
            in_separator = True
        elif not texts or not line.strip() or line.lstrip().startswith("#"):
            continue
        elif is_zoned and not is_numbers(line) and _is_remark(line):
            if in_separator:
                texts[-1] += f" {line}"
        else:
            if in_separator:
                in_separator, rows_left = False, _points(texts[-1], origin) if is_zoned else math.inf
            rows_left -= 1
            if rows_left >= 0:
                continue
            elements += 1
        found.hidden.append(number)
    if elements:
        found.notices.append(f"Skipped {counted(elements, 'line')} of mesh elements in {origin}.")
    return found, texts


def _between_headers(
    lines: Lines, above: list[str], rule: str | None, origin: str, decimal: str | None
) -> Sections:
    """A header that comes again starts a section, with the lines before it that are like the preamble."""
    found, texts, leads = Sections([0]), [" ".join(above[:-1])], {_lead(line) for line in above[:-1]}
    pending: dict[int, str] = {}
    for number, line in lines:
        if line == above[-1]:
            found.starts.append(number)
            found.hidden += [*pending, number]
            texts.append(" ".join(pending.values()))
        elif line == rule and number == found.starts[-1] + 1:
            found.hidden.append(number)
        elif not is_numbers(line) and (not line.strip() or _lead(line) in leads):
            pending[number] = line
            continue
        pending.clear()
    found.notices.append(f"Skipped {counted(len(texts) - 1, 'repeat')} of the header in {origin}.")
    if all(map(settings_of, texts)):
        found.labels = step_labels(texts, origin, decimal, found.notices, only_varying=True)
    return found


def _lead(line: str) -> str:
    return re.split(r"[\s,;=:\d]", line.strip(), maxsplit=1)[0]


def _opener(line: str, below: list[str]) -> re.Pattern[str] | None:
    """What separators begin with, if the line above the first numbers may be one."""
    lead, row = _lead(line), below[0]
    is_cut_alike = any(line.count(mark) == row.count(mark) > 0 for mark in ",;\t")
    if not lead[:1].isalpha() or (is_cut_alike and not is_one_setting(line)):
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
