"""From a table's columns to the matrix that a schema describes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vkoga2l.data.markers import without_markers
from vkoga2l.data.schema import Column, Encoded, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import fold, match_names, no_such_column
from vkoga2l.tables.parsing.categories import MISSING, Categories, level_key
from vkoga2l.tables.reading.frames import as_table
from vkoga2l.tables.reading.labels import plain_label, settings_of
from vkoga2l.wording import counted, listed, shown

UNSEEN = -2
_CELLS_A_BLOCK = 1 << 16


def encode_any(schema: Schema, x: Any) -> Encoded:
    table = with_implied(schema, as_table(x))
    parsed = parse_inputs(schema, table, locate_inputs(schema, table))
    screen = Screen(schema.inputs, parsed, np.arange(len(table)))
    values = assemble(schema.inputs, parsed, np.arange(len(table)))
    values[~screen.usable] = 0.0
    return Encoded(values, screen.usable, screen.problems, screen.filled)


def with_implied(schema: Schema, table: Table) -> Table:
    """The table with columns for the inputs that only its folder, its one section or its preamble gives."""
    stated, added = settings_of(" ".join(table.preamble)), {}
    names = [column.name for column in schema.inputs]
    for name, found in zip(names, match_names(names, table.names), strict=True):
        if found is None and name in table.implied:
            added[name] = table.implied[name]
        elif found is None and name in stated:
            subject = f"{shown(name)} in {table.origin}"
            label = plain_label([stated[name]], subject, table.conventions.options.decimal, table.notices)
            added[name] = label.values.new_from_index(0, len(table))
            table.notices.append(f"Took {shown(name)} from the lines above the table in {table.origin}.")
    if not added:
        return table
    return replace(table, names=(*table.names, *added), columns=[*table.columns, *added.values()])


def locate_inputs(schema: Schema, table: Table, besides: Sequence[int] = ()) -> list[int]:
    """Each input's column: by name, or by position if one side has no names and the width is right."""
    wanted = [column.name for column in schema.inputs]
    found = match_names(wanted, table.names)
    free = [
        column
        for column, name in enumerate(table.names)
        if column not in table.spare | table.keys
        and column not in besides
        and name not in table.default_targets
    ]
    if None not in found and not table.is_bare_array:
        known = {*wanted, *schema.targets}
        if not table.named and (unused := [table.names[c] for c in free if table.names[c] not in known]):
            table.notices.append(f"Ignored {listed(unused)} of {table.origin}, which the model does not use.")
        return [column for column in found if column is not None]
    if len(free) == len(wanted) and (not table.named or _may_go_by_position(schema, table, found, free)):
        if not table.is_bare_array and (table.named or schema.named):
            table.notices.append(f"Took the columns of {table.origin} to be {listed(wanted)}, in that order.")
        return free
    if not table.named:
        raise InputError(
            f"{table.origin} has {counted(len(free), 'column')} without names, but the model expects "
            f"{len(wanted)}: {listed(wanted)}"
        )
    absent = [name for name, column in zip(wanted, found, strict=True) if column is None]
    message = no_such_column(absent[0], table.names, table.origin)
    if len(absent) > 1:
        message += f"; it also lacks {listed(absent[1:])}"
    if not schema.named:
        message += (
            f"; the model was fitted without names, so exactly its {len(wanted)} inputs in order also do"
        )
    raise InputError(message)


def _may_go_by_position(schema: Schema, table: Table, found: list[int | None], free: list[int]) -> bool:
    """Not if any name in the table says that its column is something else."""
    targets = {fold(name) for name in schema.targets} if found.count(None) < len(found) else set()
    return (
        not schema.named
        and all(column in (None, position) for column, position in zip(found, free, strict=True))
        and not any(fold(table.names[column]) in targets for column in free)
    )


def parse_inputs(schema: Schema, table: Table, positions: Sequence[int]) -> list[np.ndarray]:
    """One array for each input: floats with NaN, or level numbers with MISSING and UNSEEN."""
    parsed = []
    table = without_markers(table, schema.markers, positions)
    for column, position in zip(schema.inputs, positions, strict=True):
        if column.kind == "category":
            parsed.append(level_numbers(table.categories(position, column.levels), column.levels))
        # Only an array may give days directly: elsewhere a number is likely a serial, counted from 1900.
        elif column.kind == "date" and not (
            table.is_bare_array and table.columns[position].dtype.is_numeric()
        ):
            parsed.append(table.days(position))
        else:
            parsed.append(table.numbers(position))
    return parsed


def level_numbers(categories: Categories, levels: Sequence[str]) -> np.ndarray:
    known = {level_key(level): number for number, level in enumerate(levels)}
    lookup = [known.get(level_key(label), UNSEEN) for label in categories.labels]
    return np.array([*lookup, MISSING], dtype=np.int32)[categories.codes]


class Screen:
    """Which of `rows` can be used, and why the others cannot."""

    def __init__(self, columns: Sequence[Column], parsed: Sequence[np.ndarray], rows: np.ndarray) -> None:
        self.usable = np.ones(len(rows), dtype=bool)
        self.problems: Counter[str] = Counter()
        self.filled: Counter[str] = Counter()
        # Gaps go first: a category is unseen if every training row that has it was skipped for a gap.
        for find in (gaps, _unseen):
            for column, values in zip(columns, parsed, strict=True):
                for fault, mask in find(values):
                    cause = f"{fault} in {shown(column.name)}"
                    hit = mask[rows]
                    if column.fill is not None:
                        self.filled += Counter({cause: int(hit.sum())})
                    else:
                        self.problems += Counter({cause: int((hit & self.usable).sum())})
                        self.usable &= ~hit


def _unseen(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if values.dtype.kind == "i":
        yield "an unseen category", values == UNSEEN


def gaps(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each way in which a parsed column lacks values, and the rows where it does."""
    if values.dtype.kind == "i":
        yield "a missing value", values == MISSING
    elif not np.isfinite(values).all():
        yield "a missing value", np.isnan(values)
        yield "an infinite value", np.isinf(values)


def assemble(columns: Sequence[Column], parsed: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """The encoded matrix of `rows`, with fills put in."""
    width = sum(column.width for column in columns)
    matrix = np.zeros((len(rows), width))
    # Writing a column of a C-ordered matrix is quick only while the rows it crosses are in cache.
    step = max(256, _CELLS_A_BLOCK // width)
    for start in range(0, len(rows), step):
        block, picked = matrix[start : start + step], rows[start : start + step]
        offset = 0
        for column, values in zip(columns, parsed, strict=True):
            cells = values[picked]
            if column.kind == "category":
                if column.fill is not None:
                    cells[cells < 0] = column.levels.index(str(column.fill))
                known = np.flatnonzero(cells >= 0)
                block[known, offset + cells[known]] = 1.0
            else:
                if column.fill is not None:
                    cells[~np.isfinite(cells)] = column.fill
                block[:, offset] = cells
            offset += column.width
    return matrix
