"""Fitting a schema: what each column holds, judged from the training rows alone."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import polars as pl

from vkoga2l.data.encoding import level_numbers
from vkoga2l.data.schema import Column, Kind
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.limits import MAX_CATEGORY_LEVELS, MAX_ENCODED_INPUTS
from vkoga2l.tables.parsing.categories import MISSING, Categories, level_key
from vkoga2l.tables.parsing.dates import is_date
from vkoga2l.tables.parsing.missing import present_values
from vkoga2l.tables.parsing.numbers import is_number
from vkoga2l.wording import counted, listed, shown

_ROWS_TO_JUDGE = 20_000
_IDENTIFIER_SHARE = 0.9
_MEASUREMENT = r"^[+-]?[0-9]+(?:[.,][0-9]+)? ?([\p{L}°][\p{L}°/²³]{0,6})$"
_FEW_LEVELS = 20
_ADVICE = "; correct the cell, or put the column in data.categorical or data.drop"


def fit_inputs(
    table: Table, positions: Sequence[int], rows: np.ndarray, categorical: Collection[int], impute: bool
) -> tuple[tuple[Column, ...], list[np.ndarray]]:
    """The columns worth using, with all of their rows parsed. Says in `table.notices` what it left out."""
    _check_width(len(positions), table)
    kept: list[tuple[str, Kind, np.ndarray | Categories]] = []
    reasons = []
    for position in positions:
        name, forced = table.names[position], position in categorical
        kind: Kind = "category" if forced else _kind(table, position, rows)
        values = _parse(table, position, kind)
        if reason := _reason_to_leave_out(table, position, values, rows, forced):
            reasons.append(f"Left out {shown(name)}, which {reason}.")
        else:
            kept.append((name, kind, values))
    if not kept:
        raise InputError(" ".join([f"{table.origin} has no column to use as an input.", *reasons[:3]]))
    table.notices += reasons

    # A level seen only in rows that are skipped would be an input that training never saw.
    complete = rows if impute else _complete_rows([values for _, _, values in kept], rows)
    columns, parsed = [], []
    for name, kind, values in kept:
        if isinstance(values, Categories):
            columns.append(_category_column(name, values, complete if len(complete) else rows, impute))
            parsed.append(level_numbers(values, columns[-1].levels))
        else:
            fill = float(np.median(values[rows][_is_present(values)[rows]])) if impute else None
            columns.append(Column(name, kind, fill=fill))
            parsed.append(values)
    _check_width(sum(column.width for column in columns), table)
    for kind, reading in (("category", "categories"), ("date", "dates, in days since 1970")):
        if names := [column.name for column in columns if column.kind == kind]:
            table.notices.append(f"Read {listed(names)} as {reading}.")
    table.notices += [notice for column in columns for notice in _possible_typos(column)]
    return tuple(columns), parsed


def likely_inputs(
    table: Table, positions: Sequence[int], categorical: Collection[int], rows: np.ndarray
) -> Iterator[np.ndarray]:
    """The columns as numbers to compare rows by, before there is a schema. Identifiers are passed over."""
    for position in positions:
        forced = position in categorical
        try:
            values = _parse(table, position, "category" if forced else _kind(table, position, rows))
        except InputError:
            # Whether this is a fault is for the training rows to say.
            values = table.categories(position)
        if not isinstance(values, Categories):
            yield values
        elif forced or not _are_identifiers(values.codes[rows]):
            yield values.codes


def _are_identifiers(codes: np.ndarray) -> bool:
    codes = codes[codes != MISSING]
    return bool(np.count_nonzero(np.bincount(codes)) >= _IDENTIFIER_SHARE * len(codes))


def _kind(table: Table, position: int, rows: np.ndarray) -> Kind:
    if table.holds_dates(position):
        return "date"
    if table.flat(position).dtype != pl.String:
        return "number"
    text = _sample(table, position, rows)
    # Half is enough: a few stray words must be reported, not turn the column into categories.
    if 2 * is_number(text).sum() >= len(text) > 0:
        return "number"
    return "date" if 2 * is_date(text).sum() >= len(text) > 0 else "category"


def _sample(table: Table, position: int, rows: np.ndarray) -> pl.Series:
    cells = table.columns[position].gather(rows).drop_nulls()
    return present_values(cells.gather_every(1 + len(cells) // _ROWS_TO_JUDGE)).drop_nulls()


def _parse(table: Table, position: int, kind: Kind) -> np.ndarray | Categories:
    if kind == "category":
        return table.categories(position)
    return table.days(position, _ADVICE) if kind == "date" else table.numbers(position, _ADVICE)


def _is_present(values: np.ndarray | Categories) -> np.ndarray:
    return values.codes != MISSING if isinstance(values, Categories) else np.isfinite(values)


def _complete_rows(columns: list[np.ndarray | Categories], rows: np.ndarray) -> np.ndarray:
    if not any(isinstance(values, Categories) for values in columns):
        return rows
    return rows[np.logical_and.reduce([_is_present(values) for values in columns])[rows]]


def _reason_to_leave_out(
    table: Table, position: int, values: np.ndarray | Categories, rows: np.ndarray, forced: bool
) -> str | None:
    present = _is_present(values)
    if not present.all() and not present[rows].any():
        return "has no values in the training rows"
    if forced or not isinstance(values, Categories):
        return None
    codes = values.codes[rows][present[rows]]
    levels = np.count_nonzero(np.bincount(codes))
    is_identifier = _are_identifiers(codes)
    if is_identifier or levels > _FEW_LEVELS:
        _refuse_measurements(table, position, rows)
    if is_identifier:
        return "looks like identifiers, as its text hardly repeats; list it in data.categorical to keep it"
    return None


def _refuse_measurements(table: Table, position: int, rows: np.ndarray) -> None:
    """Cells such as "12.5 kg" are neither identifiers nor categories."""
    text = _sample(table, position, rows)
    units = text.str.extract(_MEASUREMENT)
    if 2 * units.count() > len(text) > 2 and units.drop_nulls().n_unique() <= 2:
        raise InputError(
            f"column {shown(table.names[position])} of {table.origin} holds numbers with a unit, such as "
            f"{shown(text.filter(units.is_not_null())[0])}; move the unit into the header, or put the column "
            "in data.categorical or data.drop"
        )


def _category_column(name: str, values: Categories, rows: np.ndarray, impute: bool) -> Column:
    codes = values.codes[rows]
    counts = np.bincount(codes[codes != MISSING])
    if (size := np.count_nonzero(counts)) > MAX_CATEGORY_LEVELS:
        raise InputError(
            f"column {shown(name)} has {size:,} categories, and the limit is {MAX_CATEGORY_LEVELS:,}; "
            "leave it out with data.drop"
        )
    seen = sorted(np.flatnonzero(counts), key=lambda code: level_key(values.labels[code]))
    commonest = values.labels[max(seen, key=lambda code: counts[code])]
    return Column(
        name, "category", tuple(values.labels[code] for code in seen), commonest if impute else None
    )


def _possible_typos(column: Column) -> list[str]:
    alike: dict[str, list[str]] = {}
    for level in column.levels:
        alike.setdefault(re.sub(r"[ _*]|[.,;:!]$|(?<=\w)-(?=\w)", "", level_key(level)), []).append(level)
    return [
        f"Kept {listed(levels)} in {shown(column.name)} as different categories, though they look alike."
        for levels in alike.values()
        if len(levels) > 1
    ][:3]


def _check_width(width: int, table: Table) -> None:
    if width > MAX_ENCODED_INPUTS:
        raise InputError(
            f"{table.origin} gives {counted(width, 'encoded input')}, and the limit is "
            f"{MAX_ENCODED_INPUTS:,}; choose fewer columns with data.inputs or data.drop"
        )
