"""The columns that separator lines give: a zone's title, or the values of stepped parameters."""

import math
import re
from statistics import fmean

import polars as pl

_SETTING = re.compile(r"""([^\s=,:;()"]+)\s*=\s*("[^"]*"|'[^']*'|[^\s,;()]+)""")
_SUFFIXED = re.compile(r"([-+]?[0-9]*\.?[0-9]+)(meg|[tgkmuµμnpf])", re.IGNORECASE)
_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12, "f": -15}


def settings_of(text: str) -> dict[str, str]:
    return {key: value.strip("\"'").strip() for key, value in _SETTING.findall(text)}


def zone_labels(texts: list[str]) -> dict[str, pl.Series]:
    settings = [
        {
            key.upper(): value
            for key, value in settings_of(re.sub(r'(?i)(?:/label|zone)\s+(?=")', " T=", text)).items()
        }
        for text in texts
    ]
    labels = {"zone": pl.Series([own.get("T") or f"zone {n}" for n, own in enumerate(settings, 1)])}
    times = pl.Series([own.get("SOLUTIONTIME") for own in settings], dtype=pl.String)
    if times.n_unique() > 1 and not times.has_nulls():
        labels["solution time"] = _as_numbers(times)
    return labels


def step_labels(texts: list[str], origin: str, notices: list[str]) -> dict[str, pl.Series]:
    settings = [settings_of(text) for text in texts]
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
