"""Categories: one level for all spellings of a value."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from vkoga2l.tables.names import fold, tidy
from vkoga2l.tables.parsing.missing import NO_CATEGORY, ONE_ELEMENT

MISSING = -1
_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:e[+-][0-9]{1,3})?")
_NO_CATEGORY = re.compile(NO_CATEGORY)


@dataclass(frozen=True)
class Categories:
    """`codes[row]` indexes `labels`, or is MISSING."""

    codes: np.ndarray
    labels: list[str]


def level_key(label: str) -> str:
    """What two spellings of a level share. 4, 4.0, 04 and [4] are one, as they are the same number."""
    key = re.sub(ONE_ELEMENT, r"\1", fold(label))
    if not _PLAIN_NUMBER.fullmatch(key):
        return key
    if key.lstrip("+-").isdecimal():
        return ("-" if key[0] == "-" else "") + (key.lstrip("+-0") or "0")
    value = float(key.replace(",", "."))
    return str(int(value)) if value.is_integer() else repr(value)


def parse_categories(cells: pl.Series, levels: Sequence[str] = ()) -> Categories:
    """A level is labelled by the first of its spellings. A word such as NA is missing unless in `levels`."""
    named_as_missing = {level_key(level) for level in levels if level and _NO_CATEGORY.match(level)}
    if cells.dtype.is_float():
        text = cells.set(~cells.is_finite().fill_null(True), None).cast(pl.String).str.strip_suffix(".0")
    else:
        text = cells.cast(pl.String).str.replace(r" 00:00:00(?:\.0+)?$", "")
    text = text.fill_null("")
    spellings = text.unique(maintain_order=True)
    code_of_key: dict[str, int] = {}
    labels: list[str] = []
    codes = []
    for spelling in spellings.to_list():
        label = tidy(spelling)
        if _NO_CATEGORY.match(label) and level_key(label) not in named_as_missing:
            codes.append(MISSING)
            continue
        codes.append(code_of_key.setdefault(level_key(label), len(labels)))
        if codes[-1] == len(labels):
            labels.append(label)
    if not codes:
        return Categories(np.zeros(0, np.int32), labels)
    return Categories(text.replace_strict(spellings, codes, return_dtype=pl.Int32).to_numpy(), labels)
