"""The values that an input may take, and their places on the unit interval."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal

import numpy as np

from vkoga2l.data.schema import Column, Kind, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.names import match_names, tidy
from vkoga2l.wording import listed, shown

Bounds = Mapping[Any, Any] | None  # Ranges as a user gives them, by the name or the index of an input.

_SECONDS_A_DAY = 86_400
_DIGITS = 6
_FORMS = "write LOW:HIGH, LOW:HIGH:log, LOW:HIGH:int, a list as in a,b,c, or one value"
# What other notations put between the ends of a range.
_OTHER_DIVIDERS = re.compile(r"\s*(?:\.{2,3}|[-–—…~;,:]|to)|\s+")
# The start of a number, which may go on with a unit or a formula.
_QUANTITY = re.compile(r"[-+−]?\s*(?:\.?\d|π|∞|(?i:pi|inf)\b|(?:sqrt|log|exp)\()")
# Two such numbers with a divider, as in 8-12 mm.
_SPAN = re.compile(r"[-+−]?\.?\d[\d.eE+-]*\s*[^\d\s]{0,5}\s*(?:\.{2,3}|[-–—…~:]|to)\s*[-+−]?\.?\d.*")
# A longer Python range is kept by its ends if it has no gaps. Otherwise the second number is its limit.
_MOST_LISTED, _MOST_CHOICES = 1000, 100_000


@dataclass(frozen=True)
class Range:
    """From `low` to `high`, or one of `choices`. A date is in days, and a category numbers its `labels`.

    With a positive knee, places are even in asinh(x / knee), which is a logarithm far above the knee.
    """

    name: str
    low: float
    high: float
    kind: Kind = "number"
    knee: float = 0.0
    whole: bool = False
    choices: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()

    @classmethod
    def among(cls, name: str, values: Sequence[float], kind: Kind, labels: Sequence[str] = ()) -> "Range":
        choices = tuple(sorted(set(map(float, values))))
        return cls(name, choices[0], choices[-1], kind, choices=choices, labels=tuple(labels))

    def __str__(self) -> str:
        """As it is written on the command line, with six digits."""
        cells = self.cells(np.array(self.choices or (self.low, self.high))).tolist()
        words = [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells]
        if self.choices or self.count == 1:
            return ",".join(dict.fromkeys(words))
        if self.knee:
            words.append("log")
        if self.whole and self.kind == "number":
            words.append("int")
        return ":".join(words)

    @property
    def in_words(self) -> str:
        """The same, so that it cannot be mistaken."""
        if self.labels:
            return f"the {'category' if self.count == 1 else 'categories'} {listed(self.labels)}"
        cells = self.cells(np.array(self.choices or (self.low, self.high))).tolist()
        words = [f"{cell:.12g}" if isinstance(cell, float) else str(cell) for cell in cells]
        if self.count == 1:
            return f"fixed at {words[0]}"
        if self.choices:
            return f"one of {', '.join(words)}"
        kind = "whole number" if self.whole and self.kind == "number" else self.kind
        return f"any {kind} from {words[0]} to {words[1]}{', on a logarithmic scale' if self.knee else ''}"

    @property
    def count(self) -> float:
        """How many values there are."""
        if self.choices or self.low == self.high:
            return len(self.choices) or 1
        return self.high - self.low + 1 if self.whole else math.inf

    def values(self, places: np.ndarray, rounded: bool = True) -> np.ndarray:
        if self.choices:
            return np.array(self.choices)[(places * self.count).astype(int).clip(0, len(self.choices) - 1)]
        start, end = self._ends
        values = self._unbent(start + places * (end - start))
        values = np.where(places <= 0, self.low, np.where(places >= 1, self.high, values))
        return (values.round() if self.whole and rounded else values).clip(self.low, self.high)

    def places(self, values: np.ndarray) -> np.ndarray:
        if self.choices:
            return (abs(values[:, None] - self.choices).argmin(1) + 0.5) / self.count
        start, end = self._ends
        return (self._bent(values) - start) / (end - start or 1)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Of a value by its place."""
        start, end = self._ends
        with np.errstate(over="ignore"):
            slope = (end - start) * (np.hypot(values, self.knee) if self.knee else np.ones_like(values))
        return slope.clip(max=sys.float_info.max)

    def holds(self, values: np.ndarray) -> np.ndarray:
        if self.choices:
            return np.isin(values, self.choices)
        return (values >= self.low) & (values <= self.high) & ((values % 1 == 0) | (not self.whole))

    def covers(self, values: np.ndarray) -> np.ndarray:
        """As `holds`, but it forgives the rounding of a stored table."""
        nearest = (
            self.values(self.places(values)) if self.count < math.inf else values.clip(self.low, self.high)
        )
        rounding = 0.0 if self.kind == "date" else 1e-6 * abs(nearest)
        return abs(values - nearest) <= rounding + 1e-12 * (self.high - self.low)

    def shortened(self, values: np.ndarray) -> np.ndarray:
        """Without digits that move a place by less than a millionth."""
        if self.count < math.inf:
            return values
        if self.kind == "date":
            return (values * _SECONDS_A_DAY).round() / _SECONDS_A_DAY
        digits = (_DIGITS - np.floor(np.log10(self.slope(values)))).astype(int)
        short = np.array(list(map(round, values.tolist(), digits.tolist())), dtype=float)
        return np.where(np.isin(values, (self.low, self.high)), values, short.clip(self.low, self.high))

    def cells(self, values: np.ndarray) -> np.ndarray:
        """As a table holds them: numbers, labels, or dates as ISO text."""
        if self.labels:
            return np.array(self.labels)[values.astype(int)]
        is_whole = self.count < math.inf and bool(((values % 1 == 0) & (abs(values) < 2**53)).all())
        if self.kind == "date":
            moments = (values * _SECONDS_A_DAY).round().astype("int64").astype("datetime64[s]")
            unit: Literal["D", "s"] = "D" if is_whole else "s"
            return np.datetime_as_string(moments, unit)
        return values.astype("int64") if is_whole else values

    @property
    def _ends(self) -> np.ndarray:
        # The outer whole numbers get as wide a share as the others.
        return self._bent(np.array([self.low - self.whole / 2, self.high + self.whole / 2]))

    def _bent(self, values: np.ndarray) -> np.ndarray:
        if not self.knee:
            return values
        # Where the ratio overflows, asinh is the logarithm of twice that ratio.
        with np.errstate(over="ignore", divide="ignore"):
            near, far = np.arcsinh(values / self.knee), np.log(abs(values)) + self._log_of_two_per_knee
        return np.where(np.isinf(near), np.copysign(far, values), near)

    def _unbent(self, bent: np.ndarray) -> np.ndarray:
        if not self.knee:
            return bent
        with np.errstate(over="ignore"):
            near, far = np.sinh(bent) * self.knee, np.exp(abs(bent) - self._log_of_two_per_knee)
        return np.where(np.isinf(near), np.copysign(far, bent), near)

    @property
    def _log_of_two_per_knee(self) -> float:
        return math.log(2) - math.log(self.knee)


def values_at(ranges: Sequence[Range], places: np.ndarray, rounded: bool = True) -> np.ndarray:
    return np.column_stack([bound.values(p, rounded) for bound, p in zip(ranges, places.T, strict=True)])


def places_of(ranges: Sequence[Range], values: np.ndarray) -> np.ndarray:
    return np.column_stack([bound.places(column) for bound, column in zip(ranges, values.T, strict=True)])


def coordinates_of(ranges: Sequence[Range], values: np.ndarray) -> np.ndarray:
    """As `places_of`, for distances: a value that is none of an input's choices is far from all of them."""
    places = places_of(ranges, values)
    for number, bound in enumerate(ranges):
        if bound.choices:
            places[~bound.covers(values[:, number]), number] = -1
    return places


def are_covered(ranges: Sequence[Range], values: np.ndarray) -> np.ndarray:
    """(rows,): whether all of a row's values (rows, inputs) lie in their ranges, to rounding."""
    return np.all([bound.covers(column) for bound, column in zip(ranges, values.T, strict=True)], 0)


def shortened(ranges: Sequence[Range], values: np.ndarray) -> np.ndarray:
    return np.column_stack([bound.shortened(column) for bound, column in zip(ranges, values.T, strict=True)])


def as_columns(ranges: Sequence[Range], values: np.ndarray) -> dict[str, np.ndarray]:
    return {bound.name: bound.cells(column) for bound, column in zip(ranges, values.T, strict=True)}


def by_name(words: Sequence[str], inputs: Sequence[str] = ()) -> dict[str, str]:
    """The text of each range by name, from words such as span=8:12. `inputs` are a model's names."""
    found: dict[str, str] = {}
    for word in words:
        cut = _end_of_name(word, inputs)
        name, text = tidy(word[:cut]), tidy(word[cut + 1 :])
        if not name or not text:
            raise InputError(f"{shown(word)} is not NAME=RANGE, as in span=8:12 or material=steel,alu")
        if name in found:
            raise InputError(f"{shown(name)} has two ranges; give one")
        found[name] = text
    return found


def _end_of_name(word: str, inputs: Sequence[str]) -> int:
    """The first = outside brackets; but a later one where that gives a known input, or LOW:HIGH follows."""
    cuts = [found.start() for found in re.finditer("=", word)]
    known = [cut for cut in cuts if match_names([word[:cut]], inputs)[0] is not None]
    if known or ":" in word.rpartition("=")[2]:
        return max(known or cuts, default=0)
    return next((cut for cut in cuts if _is_balanced(word[:cut])), min(cuts, default=0))


def _is_balanced(text: str) -> bool:
    return sum(map(text.count, "([{")) == sum(map(text.count, ")]}"))


def parse_range(name: str, text: str, keep_codes: bool = True) -> Range:
    """Read 8:12, 1e3:1e6:log, 2:6:int, 2024-01-01:2024-06-30, steel,alu or 5.

    With `keep_codes`, a list with an item such as 0012, which a number would change, is one of categories.
    """
    parts, flags = [part.strip() for part in text.split(":")], set()
    while len(parts) > 1 and parts[-1].lower() in ("log", "int"):
        flags.add(parts.pop().lower())
    # A time of day has colons of its own, so each is tried as the divide.
    for cut in range(1, len(parts)):
        ends = read_values([":".join(parts[:cut]), ":".join(parts[cut:])])
        if ends and (len(parts) == 2 or ends[1] == "date"):
            return between(name, *ends, log="log" in flags, whole="int" in flags)
    items = [tidy(item) for item in text.split(",")]
    if read_values(items):
        refuse_commas_in_numbers(name, text)
    if (found := read_values(items)) and not (keep_codes and any(map(_is_code, items))):
        return Range.among(name, *found)
    is_torn = not all(map(_is_balanced, items))
    if (is_torn or len(items) == 1) and not found and (meant := _as_low_high(":".join(parts))):
        example = ":".join([meant, *sorted(flags)])
        raise InputError(f"cannot read the range {shown(text)} of {shown(name)}; write {example}")
    is_span = len(items) == 1 and _SPAN.fullmatch(text.strip())
    if ":" in text or is_torn or is_span or not all(items):
        raise InputError(f"cannot read the range {shown(text)} of {shown(name)}; {_FORMS}")
    labels = list(dict.fromkeys(items))
    return Range.among(name, range(len(labels)), "category", labels)


def range_of(name: str, given: Any, keep_codes: bool = True) -> Range | None:
    """From text as on the command line, a pair of ends, a set or a range of choices, or one value.

    Items that are neither numbers nor dates are categories. With `keep_codes`, so are those of a list of
    texts, and codes such as 0012. None if there are no items.
    """
    if isinstance(given, str | Range):
        return parse_range(name, given, keep_codes) if isinstance(given, str) else given
    if isinstance(given, range) and len(given) > _MOST_LISTED:
        return _long_range(name, given)
    is_choice = isinstance(given, set | frozenset | range)
    items = list(given) if is_choice or isinstance(given, tuple | list) or np.ndim(given) else [given]
    if not items:
        return None
    is_text, read = all(isinstance(item, str) and tidy(item) for item in items), read_values(items)
    if read and read[1] == "number" and is_text and keep_codes:
        read = None if isinstance(given, list) or any(map(_is_code, items)) else read
    if read:
        return between(name, *read) if len(items) == 2 and not is_choice else Range.among(name, *read)
    if not is_text:
        return None
    labels = list(dict.fromkeys(map(tidy, sorted(items) if is_choice else items)))
    if not is_choice:
        _refuse_disguised_range(name, labels, is_quoted=isinstance(given, list))
    return Range.among(name, range(len(labels)), "category", labels)


def _long_range(name: str, given: range) -> Range:
    if abs(given.step) == 1:
        return between(name, sorted([given[0], given[-1]]), "number", whole=True)
    if len(given) > _MOST_CHOICES:
        raise InputError(f"{shown(name)} has {len(given):,} choices; give it a range, as in '0:1000:int'")
    return Range.among(name, given, "number")


def _refuse_disguised_range(name: str, labels: list[str], is_quoted: bool) -> None:
    """Refuse categories that may well be meant as a range, such as 8mm and 12mm."""
    ends = [label for label in labels if label.lower() not in ("log", "int")]
    is_pair = len(ends) == 2 and all(map(_QUANTITY.match, ends))
    is_range = is_pair and len(labels) > 2
    if len(labels) == 1:
        is_range = bool(_SPAN.fullmatch(labels[0])) and (":" in labels[0] or not is_quoted)
    elif not is_quoted and is_pair and not all(map(_is_code, ends)):
        is_range = True
    if is_range:
        raise InputError(
            f"{shown(', '.join(labels))} could be a range or categories of {shown(name)}. Write a range with "
            "plain numbers, as in 8:12 or 1e3:1e6:log, and categories in quotes, as in ['8mm', '12mm']"
        )


def refuse_commas_in_numbers(name: str, text: str) -> None:
    """Refuse a list such as 0,5, 2,5 or 1,000,10,000, in which some commas seem to be parts of numbers."""
    is_grouped = re.search(r"\d,000\b", text)
    has_two_kinds_of_comma = re.fullmatch(r"[-+\d,\s]*", text) and re.search(r"\d,\d.*,\s|,\s.*\d,\d", text)
    if is_grouped or has_two_kinds_of_comma:
        raise InputError(
            f"the commas in {shown(text)} of {shown(name)} could be parts of numbers. Write numbers with a "
            "decimal point and no thousands separator, and put a space after every comma or after none"
        )


def schema_of(ranges: Sequence[Range], targets: Sequence[str] = ()) -> Schema:
    """The columns of a table with these inputs."""
    return Schema(tuple(Column(bound.name, bound.kind, bound.labels) for bound in ranges), tuple(targets))


def encoded_rows(ranges: Sequence[Range], values: np.ndarray) -> np.ndarray:
    """(rows, d) from values (rows, inputs), with a column for each level of a category."""
    columns = [
        column[:, None] == np.arange(len(bound.labels)) if bound.labels else column[:, None]
        for bound, column in zip(ranges, values.T, strict=True)
    ]
    return np.concatenate(columns, axis=1, dtype=np.float64)


def _is_code(item: str) -> bool:
    # Imported late: it loads the table library.
    from vkoga2l.tables.cells import CODE

    # Python would read 1_2 as twelve.
    return bool(re.search(CODE, item) or re.search(r"_(?!\d{3}\b|\d{3}_)", item))


def _as_low_high(text: str) -> str | None:
    """8:12 for the same range in another notation, such as 8-12, 8..12 or [8,12]."""
    inner = re.sub(r"^[a-zA-Z]*[(\[{](.*)[)\]}]$", r"\1", text)
    for divider in _OTHER_DIVIDERS.finditer(inner):
        ends = inner[: divider.start()].strip(), inner[divider.end() :].strip()
        if read_values(ends):
            return ":".join(ends)
    return None


def between(name: str, ends: Sequence[float], kind: Kind, log: bool = False, whole: bool = False) -> Range:
    low, high = ends
    if not 0 <= high - low < math.inf:
        raise InputError(f"the range of {shown(name)} must be finite, with its lower end first")
    if log and low <= 0:
        raise InputError(f"the range of {shown(name)} is logarithmic, so it must lie above zero")
    if whole and math.ceil(low) > high:
        raise InputError(f"the range of {shown(name)} holds no whole number")
    found = Range(name, low, high, kind, knee=max(1e-9 * low, math.ulp(0)) * log)
    if whole or (kind == "date" and low % 1 == high % 1 == 0):
        return replace(found, low=float(math.ceil(low)), high=float(math.floor(high)), whole=True)
    return found


def read_values(items: Sequence[Any]) -> tuple[list[float], Kind] | None:
    """Finite numbers, or else dates that begin with their year; None if they are neither."""
    if not any(isinstance(item, date | np.datetime64) for item in items):
        try:
            numbers = [float(item) for item in items]
            return (numbers, "number") if all(map(math.isfinite, numbers)) else None
        except (TypeError, ValueError):
            pass
    texts = [str(item) for item in items]
    if not all(text[:4].isdigit() and text[4:5] == "-" for text in texts):
        return None
    # Imported late: ranges of numbers should not wait for the table library.
    import polars as pl

    from vkoga2l.tables.parsing.dates import parse_dates

    days = parse_dates(pl.Series(texts), "ymd")
    return None if days.has_nulls() else (days.to_list(), "date")
