"""One table from several files: stacked, or joined by a key."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Jacobian, Table, must_stay_text
from vkoga2l.tables.names import distinct_names, match_names, no_such_column
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing.categories import level_key
from vkoga2l.tables.parsing.conventions import Conventions
from vkoga2l.tables.paths import all_files, matching_files, partition_values, short_names
from vkoga2l.tables.reading.frames import number_text
from vkoga2l.tables.reading.labels import preamble_labels
from vkoga2l.tables.table import read_table
from vkoga2l.wording import counted, listed, shown

__all__ = ["joined", "matching_files", "read_tables", "with_file_columns"]


def read_tables(paths: Sequence[Path], options: ReadOptions, wanted: Sequence[str] = ()) -> Table:
    """The rows of all files. A list, a pattern or a Parquet folder gives further columns, such as `file`."""
    files = all_files(paths)
    tables = [read_table(file, options, wanted) for file in files]
    if len(paths) == 1 and files == list(paths):
        return tables[0]
    orders = [_same_columns(tables[0], table) for table in tables]
    columns = [
        _stacked(list(zip(tables, found, strict=True)), options) for found in zip(*orders, strict=True)
    ]
    # Files that are written alike give the same notices.
    notices = {notice.replace(t.origin, ""): notice for t in reversed(tables) for notice in t.notices}
    file_of_row = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    remarks = list(notices.values())
    stated = preamble_labels([table.preamble for table in tables], _origin(paths), options.decimal, remarks)
    implied = {name: values.gather(file_of_row) for name, values in stated.items()}
    stacked = replace(
        tables[0],
        columns=columns,
        row_numbers=np.concatenate([table.row_numbers for table in tables]),
        notices=remarks,
        jacobian=_stacked_jacobian(tables),
        implied=implied | _stacked_by_name([table.implied for table in tables]),
        with_units=_stacked_by_name([table.with_units for table in tables]),
        preamble=[line for line in tables[0].preamble if all(line in table.preamble for table in tables)],
    )
    return with_file_columns(stacked, paths, files, file_of_row, options)


def _origin(paths: Sequence[Path]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])


def with_file_columns(
    table: Table, paths: Sequence[Path], files: Sequence[Path], file_of_row: np.ndarray, options: ReadOptions
) -> Table:
    """Add the column `file`, and one for each `name=value` folder in which the files differ."""
    origin = _origin(paths)
    partitions = {
        name: values
        for name, values in partition_values(files).items()
        if values.n_unique() > 1 and match_names([name], table.names) == [None]
    }
    added = [pl.Series(short_names(files)), *partitions.values()]
    columns = table.columns + [values.gather(file_of_row) for values in added]
    notices = [f"Read {counted(len(files), 'file')} for {origin}."]
    if partitions:
        notices.append(f"Took {listed(partitions)} from the names of their folders.")
    return replace(
        table,
        names=distinct_names([*table.names, "file", *partitions]),
        columns=columns,
        origin=origin,
        conventions=Conventions(options, lambda: [columns]),
        notices=notices + table.notices,
        keys=frozenset({len(table.names)}),
        files=pl.Series([str(file) for file in files]).gather(file_of_row),
    )


def joined(table: Table, other: Table, key: str | None, options: ReadOptions) -> Table:
    """The rows of both that share a key. On one side, a key may repeat."""
    key_column, other_key_column = _key_columns(table, other, key)
    left, right = _keys(table, key_column), _keys(other, other_key_column)
    for keys, side, column, partners in (
        (left, table, key_column, set(right)),
        (right, other, other_key_column, set(left)),
    ):
        if column in side.keys:
            # A run's file may go by its name without the extension, or by its folder.
            forms = {k: (k, os.path.splitext(k)[0], os.path.dirname(k)) for k in set(keys) if k}
            found = {k: next((form for form in each if form in partners), k) for k, each in forms.items()}
            keys[:] = [found.get(k or "") for k in keys]
    sides = [pl.DataFrame({"key": keys}, {"key": pl.String}).with_row_index() for keys in (left, right)]
    repeats = [side.drop_nulls().filter(pl.col("key").is_duplicated())["key"] for side in sides]
    if both := set(repeats[0]) & set(repeats[1]):
        raise InputError(
            f"data.join: the key {shown(min(both))} repeats in both {table.origin} and {other.origin}"
        )
    pairs = sides[0].join(sides[1], on="key").sort("index", "index_right")
    if pairs.is_empty():
        raise InputError(
            f"data.join: no {shown(table.names[key_column])} of {table.origin} is in {other.origin}"
        )
    rows, partners_rows = pairs["index"].to_numpy(), pairs["index_right"].to_numpy()
    notices = table.notices + other.notices
    for side, column, used, partner in (
        (table, key_column, rows, other),
        (other, other_key_column, partners_rows, table),
    ):
        if len(lone := np.setdiff1d(np.arange(len(side)), used)):
            labels = side.columns[column].gather(lone).cast(pl.String).str.strip_suffix(".0").fill_null("")
            lacking = listed(labels.unique(maintain_order=True), most=40)
            notices.append(
                f"Left out {counted(len(lone), 'row')} of {side.origin} without a partner in "
                f"{partner.origin}: {shown(side.names[column])} is {lacking}."
            )
    added = [column for column in range(len(other.names)) if column != other_key_column]
    columns = [cells.gather(rows) for cells in table.columns]
    columns += [_stacked([(other, column)], options).gather(partners_rows) for column in added]
    names = distinct_names([*table.names, *(other.names[column] for column in added)])
    if twins := [names[n] for n, c in enumerate(added, len(table.names)) if names[n] != other.names[c]]:
        notices.append(f"{other.origin} repeats column names; the later ones are called {listed(twins)}.")

    def moved(chosen: frozenset[int]) -> frozenset[int]:
        return frozenset(n for n, column in enumerate(added, len(table.names)) if column in chosen)

    conventions = Conventions(options, lambda: [columns])
    conventions.marks.update(table.conventions.marks)
    return replace(
        table,
        names=names,
        columns=columns,
        row_numbers=table.row_numbers[rows],
        conventions=conventions,
        notices=notices,
        jacobian=table.jacobian and table.jacobian._replace(values=table.jacobian.values[rows]),
        implied={name: values.gather(rows) for name, values in table.implied.items()},
        with_units={name: text.gather(rows) for name, text in table.with_units.items()},
        spare=table.spare | moved(other.spare),
        categorical=table.categorical | moved(other.categorical),
        keys=table.keys | {key_column} | moved(other.keys),
        files=None if table.files is None else table.files.gather(rows),
    )


def _same_columns(first: Table, table: Table) -> list[int]:
    found = match_names(first.names, table.names)
    if None in found or len(table.names) != len(found):
        odd = [name for name, column in zip(first.names, found, strict=True) if column is None]
        odd += [name for column, name in enumerate(table.names) if column not in found]
        raise InputError(
            f"{first.origin} and {table.origin} must have the same columns, but only one has {listed(odd)}"
        )
    return [column for column in found if column is not None]


def _stacked(parts: list[tuple[Table, int]], options: ReadOptions) -> pl.Series:
    """Each file's numbers are read by that file's decimal mark. Whole numbers keep every digit."""
    pieces = []
    for table, column in parts:
        cells = table.columns[column]
        if cells.dtype == pl.String and not must_stay_text(cells):
            with suppress(InputError):
                cells = pl.Series(table.numbers(column)).fill_nan(None)
        pieces.append(cells)
    if all(cells.dtype.is_integer() for cells in pieces):
        return pl.concat([cells.to_frame("cells") for cells in pieces], how="vertical_relaxed").to_series()
    if all(_fits_floats(cells) for cells in pieces):
        return pl.concat([cells.cast(pl.Float64) for cells in pieces])
    if len({cells.dtype for cells in pieces}) == 1:
        return pl.concat(pieces)
    mark = "," if options.decimal == "comma" else "."
    texts = [
        pl.Series(
            [None if value is None else number_text(value).replace(".", mark) for value in cells],
            dtype=pl.String,
        )
        if cells.dtype.is_float() and table.columns[column].dtype != pl.String
        else table.flat(column).cast(pl.String)
        for cells, (table, column) in zip(pieces, parts, strict=True)
    ]
    return pl.concat(texts)


def _fits_floats(cells: pl.Series) -> bool:
    return cells.dtype.is_float() or (
        cells.dtype.is_numeric() and (cells.cast(pl.Float64).abs() < 2**53).all()
    )


def _stacked_by_name(parts: list[dict[str, pl.Series]]) -> dict[str, pl.Series]:
    """The columns that all parts have."""
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {
        name: pl.concat([part[name].to_frame("cells") for part in parts], how="vertical_relaxed").to_series()
        for name in shared
    }


def _stacked_jacobian(tables: list[Table]) -> Jacobian | None:
    given = [table.jacobian for table in tables if table.jacobian]
    if not given:
        return None
    shape = given[0].values.shape[1:]
    arrays = [t.jacobian.values if t.jacobian else np.full((len(t), *shape), np.nan) for t in tables]
    for table, array in zip(tables, arrays, strict=True):
        if array.shape != (len(table), *shape):
            raise InputError(f"dY of {table.origin} has the shape {array.shape}, not {(len(table), *shape)}")
    return given[0]._replace(values=np.concatenate(arrays))


def _key_columns(table: Table, other: Table, key: str | None) -> tuple[int, int]:
    if key is None:
        found = match_names(table.names, other.names)
        shared = [(c, o) for c, o in enumerate(found) if o is not None and c not in table.spare]
        if len(shared) != 1:
            names = listed(table.names[column] for column, _ in shared) or "none"
            raise InputError(
                f"set data.join_on to the key column; {table.origin} and {other.origin} share {names}"
            )
        return shared[0]
    columns = []
    for side in (table, other):
        if (column := match_names([key], side.names)[0]) is None:
            raise InputError(f"data.join_on: {no_such_column(key, side.names, side.origin)}")
        columns.append(column)
    return columns[0], columns[1]


def _keys(table: Table, column: int) -> list[str | None]:
    categories = table.categories(column)
    keys = [*(level_key(label) for label in categories.labels), None]
    return [keys[code] for code in categories.codes]
