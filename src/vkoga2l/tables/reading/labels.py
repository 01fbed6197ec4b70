"""The columns that separator lines give: a zone's title, or the values of stepped parameters."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.parsing import numbers
from vkoga2l.wording import setting, shown

# A comma between digits belongs to the value.
_SETTING = re.compile(r"""([^\s=,:;()"]+)\s*=\s*("[^"]*"|'[^']*'|(?:[^\s,;()]|(?<=\d),(?=\d))+)""")
_SPACED_EXPONENT = re.compile(r"(?<=[0-9]) e +(?=[-+]?[0-9]+(?!\S))")  # XFOIL writes 0.200 e 6.
_SPICE_STEP = re.compile(r"\s*(?:step information:|\.step\s)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"([-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?) ?((?:[^\W\d]|[°%])[^\s.,]*)?")
_SUFFIXED = re.compile(r"([-+]?[0-9]*\.?[0-9]+)(meg|[tgkmuµμnpf])", re.IGNORECASE)
_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12, "f": -15}


class Label(NamedTuple):
    """A value for each section, and its text if a unit was taken off."""

    values: pl.Series
    with_unit: pl.Series | None = None


def is_one_setting(line: str) -> bool:
    """Whether a line is a `name=value` and nothing else."""
    return _SETTING.fullmatch(line.strip()) is not None


def settings_of(text: str) -> dict[str, str]:
    """Each `name=value` of a line."""
    found = _SETTING.findall(_SPACED_EXPONENT.sub("e", text))
    return {key: value.strip("\"'").strip() for key, value in found}


def zone_labels(texts: list[str]) -> dict[str, Label]:
    """The title of each zone, and its solution time if that varies."""
    settings = [
        {
            key.upper(): value
            for key, value in settings_of(re.sub(r'(?i)(?:/label|zone)\s+(?=")', " T=", text)).items()
        }
        for text in texts
    ]
    titles = [zone.get("T") or f"zone {number}" for number, zone in enumerate(settings, 1)]
    labels = {"zone": Label(pl.Series(titles))}
    times = pl.Series([zone.get("SOLUTIONTIME") for zone in settings], dtype=pl.String)
    if times.n_unique() > 1 and not times.has_nulls():
        labels["solution time"] = Label(_as_numbers(times))
    return labels


def step_labels(
    texts: list[str], origin: str, decimal: str | None, notices: list[str], only_varying: bool = False
) -> dict[str, Label]:
    """A label for each name that the lines set, or else the lines themselves as `section`."""
    settings = [settings_of(text) for text in texts]
    if not any(settings):
        return {"section": Label(pl.Series([text.strip() for text in texts]))}
    labels = {}
    for key in dict.fromkeys(key for step in settings for key in step):
        cells, subject = [step.get(key, "") for step in settings], f"{shown(key)} in {origin}"
        if only_varying and len(set(cells)) == 1:
            continue
        if all(map(_SPICE_STEP.match, texts)):
            labels[key] = _spice_label(cells, subject, notices)
        else:
            labels[key] = plain_label(cells, subject, decimal, notices)
    return labels


def preamble_labels(
    preambles: list[Sequence[str]], origin: str, decimal: str | None, notices: list[str]
) -> dict[str, pl.Series]:
    """The numbers in which the preambles of several files differ. A notice shows any other difference."""
    labels: dict[str, Label] = {}
    with suppress(InputError):
        labels = step_labels([" ".join(lines) for lines in preambles], origin, decimal, [], only_varying=True)
    taken = {key: v for key, (v, _) in labels.items() if v.dtype.is_numeric() and not v.has_nulls()}

    def remainder(line: str) -> str:
        text = _SETTING.sub(
            lambda found: "" if found[1] in taken else found[0], _SPACED_EXPONENT.sub("e", line)
        )
        return " ".join(text.split())

    remainders = [{remainder(line): line.strip() for line in lines} for lines in preambles]
    shared = set(remainders[0]).intersection(*remainders)
    if odd := [line for lines in remainders for rest, line in lines.items() if rest not in shared]:
        notices.append(
            f"The lines above the tables of {origin} differ, as in {shown(odd[0])}. If that tells the runs "
            "apart, add it as a column with data.join."
        )
    return taken


def plain_label(cells: list[str], subject: str, decimal: str | None, notices: list[str]) -> Label:
    """Numbers if all have the same unit or none, and else the text."""
    written = pl.Series([cell or None for cell in cells], dtype=pl.String)
    matches = [_WITH_UNIT.fullmatch(cell) for cell in cells]
    units = {match and match[2] for match, cell in zip(matches, cells, strict=True) if cell}
    unit = units.pop() if len(units) == 1 else None
    text = pl.Series([match and match[1] for match in matches], dtype=pl.String) if unit else written
    mark = numbers.proven_mark(text) or decimal
    if mark is None and len(doubtful := numbers.depends_on_mark(text.filter(text.str.contains(",")))):
        raise InputError(
            f"the value {shown(doubtful[0])} of {subject} may have a decimal mark or a thousands separator; "
            f"{setting('decimal', 'comma')} if the decimal mark is a comma, or point if it is a point"
        )
    values = numbers.parse_numbers(text, mark or "point")
    if values.count() < written.count():
        return Label(written)
    if unit:
        notices.append(f"Read {subject} as a number of {shown(unit)}.")
    return Label(values, written if unit else None)


def _spice_label(cells: list[str], subject: str, notices: list[str]) -> Label:
    mega = _means_mega(cells)
    if any(_has_capital_m(cell) for cell in cells):
        notices.append(f"Read the suffix M of {subject} as {'mega' if mega else 'milli'}.")
    return Label(_as_numbers(pl.Series([_unsuffixed(cell, mega) or None for cell in cells], dtype=pl.String)))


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
