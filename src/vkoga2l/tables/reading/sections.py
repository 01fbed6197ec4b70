"""Separator lines, such as zones and steps, which label the rows below them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.reading.preamble import block_start, is_numbers
from vkoga2l.tables.reading.shapes import shape

_ZONE = re.compile(r"\s*(?:zone(?:\s*$|[\s,]+\w+\s*=)|\(\(xy/key/label)", re.IGNORECASE)
_LEAD = re.compile(r"\s*[^\W\d]+")
_SETTING = re.compile(r"""([^\s=,:;()"]+)\s*=\s*("[^"]*"|'[^']*'|[^\s,;()]+)""")
_SUFFIXED = re.compile(r"([-+]?[0-9]*\.?[0-9]+)(meg|[tgkmuµμnpf])", re.IGNORECASE)
_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12, "f": -15}


@dataclass
class Sections:
    starts: list[int] = field(default_factory=list)  # line numbers
    labels: dict[str, pl.Series] = field(default_factory=dict)  # a value for each section
    hidden: list[int] = field(default_factory=list)  # the numbers of the lines that are no rows, ascending
    notices: list[str] = field(default_factory=list)

    def columns(self, rows: np.ndarray) -> list[pl.Series]:
        sections = (np.searchsorted(self.starts, rows) - 1).clip(0)
        return [values.gather(sections) for values in self.labels.values()]


def find_sections(head: list[str], lines: Iterable[str], origin: str) -> Sections:
    """`lines` is the whole file, and is read only if `head` has something like a separator."""
    start = block_start(head)
    if not start or (opener := _opener(head, start)) is None:
        return Sections()
    found, texts = Sections(), []
    is_zoned, in_separator, rows_left = opener is _ZONE, False, math.inf
    for number, line in enumerate(lines, 1):
        if opener.match(line) and (is_zoned or number >= start):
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
    if len(set(texts)) < 2 and not is_zoned:
        # A line that never changes labels nothing, and may well be the header.
        return Sections(hidden=found.hidden) if ":" in texts[0].partition("=")[0] else Sections()
    if len(texts) > 1:
        found.labels = _zone_labels(texts) if is_zoned else _step_labels(texts, origin, found.notices)
    return found


def _opener(head: list[str], start: int) -> re.Pattern[str] | None:
    """What separators begin with, going by the lines above the first numbers."""
    if any(_ZONE.match(line) for line in head[:start]):
        return _ZONE
    line, lead = head[start - 1], _LEAD.match(head[start - 1])
    if lead is None or any(line.count(mark) == head[start].count(mark) > 0 for mark in ",;\t"):
        return None
    opener = re.compile(rf"\s*{lead[0].strip()}(?![^\W\d])")
    # Without a setting in it, a line must differ from a row in its width, and be seen again.
    repeats = len(line.split()) != len(head[start].split()) and any(map(opener.match, head[start:]))
    is_row = any(mark in line and mark in head[start] for mark in ",;\t")
    return opener if _SETTING.search(line) or (repeats and not is_row) else None


def _is_remark(line: str) -> bool:
    return "=" in line or all(shape(cell) == "word" for cell in line.split())


def _settings(text: str) -> dict[str, str]:
    return {key: value.strip("\"'").strip() for key, value in _SETTING.findall(text)}


def _points(text: str, origin: str) -> float:
    """How many lines of a zone are points. In a mesh, the elements follow them."""
    settings = {key.upper(): value.upper() for key, value in _settings(text).items()}
    if "BLOCK" in settings.get("DATAPACKING", settings.get("F", "")):
        raise InputError(f"{origin} holds Tecplot data in block form; write it with DATAPACKING=POINT")
    nodes = settings.get("NODES", settings.get("N", ""))
    return (
        int(nodes)
        if nodes.isdecimal() and len(nodes) < 15 and settings.keys() & {"E", "ELEMENTS"}
        else math.inf
    )


def _zone_labels(texts: list[str]) -> dict[str, pl.Series]:
    settings = [
        {key.upper(): value for key, value in _settings(text.replace("/label", " T=")).items()}
        for text in texts
    ]
    labels = {"zone": pl.Series([own.get("T") or f"zone {n}" for n, own in enumerate(settings, 1)])}
    times = pl.Series([own.get("SOLUTIONTIME") for own in settings], dtype=pl.String)
    if times.n_unique() > 1 and not times.has_nulls():
        labels["solution time"] = _as_numbers(times)
    return labels


def _step_labels(texts: list[str], origin: str, notices: list[str]) -> dict[str, pl.Series]:
    settings = [_settings(text) for text in texts]
    if not any(settings):
        return {"section": pl.Series([text.strip() for text in texts])}
    labels = {}
    for key in dict.fromkeys(key for own in settings for key in own):
        cells = [own.get(key, "") for own in settings]
        mega = _means_mega(cells)
        if any(_has_capital_m(cell) for cell in cells):
            notices.append(f"Read the suffix M of {key!r} in {origin} as {'mega' if mega else 'milli'}.")
        labels[key] = _as_numbers(
            pl.Series([_unsuffixed(cell, mega) or None for cell in cells], dtype=pl.String)
        )
    return labels


def _has_capital_m(cell: str) -> bool:
    return cell.endswith("M") and _SUFFIXED.fullmatch(cell) is not None


def _means_mega(cells: list[str]) -> bool:
    """SPICE reads M as milli, but is also printed with M for mega. The other steps show which."""
    others = pl.Series(
        [_unsuffixed(cell, False) for cell in cells if not _has_capital_m(cell)], dtype=pl.String
    )
    sizes = [math.log10(abs(value)) for value in others.cast(pl.Float64, strict=False) if value]
    return bool(sizes) and fmean(sizes) > 1.5


def _unsuffixed(cell: str, mega: bool) -> str:
    if not (match := _SUFFIXED.fullmatch(cell)):
        return cell
    return f"{match[1]}e{6 if mega and match[2] == 'M' else _EXPONENTS[match[2].casefold()]}"


def _as_numbers(cells: pl.Series) -> pl.Series:
    values = cells.cast(pl.Float64, strict=False)
    return values if values.null_count() == cells.null_count() else cells
