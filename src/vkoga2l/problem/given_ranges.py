"""The ranges that a user gives for a model's inputs, matched to its columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.problem.aims import position_of
from vkoga2l.problem.ranges import Bounds, Range, range_of
from vkoga2l.wording import listed, shown


def by_position(schema: Schema, bounds: Bounds) -> dict[int, Any]:
    """The `bounds` by the positions of their inputs. An unknown or repeated input is an InputError."""
    if not isinstance(bounds, Mapping | None):
        raise InputError("bounds must be a dict by input, as in {'span': (9, 11)}")
    names, found = [column.name for column in schema.inputs], {}
    for key, bound in (bounds or {}).items():
        if (position := position_of(key, names)) is None:
            raise InputError(f"the model has no input {key!r}; it takes {listed(names)}")
        if position in found:
            raise InputError(f"{shown(names[position])} has two ranges; give one")
        found[position] = bound
    return found


def given_range(column: Column, bound: Any) -> Range:
    """Text as on the command line; a pair of ends; a set or a range of choices; or one value."""
    if column.kind == "category":
        if isinstance(bound, Range):
            bound = bound.cells(np.array(bound.choices or [bound.low])).tolist()
        items = list(bound) if np.iterable(bound) else [bound]
        return _levels(column, bound.split(",") if isinstance(bound, str) else items)
    found = range_of(column.name, bound, keep_codes=False)
    if found is None or found.kind != column.kind:
        wanted = "dates such as 2024-01-31" if column.kind == "date" else "finite numbers"
        raise InputError(f"the bounds of {shown(column.name)} must be {wanted}, not {shown(bound)}")
    return replace(found, name=column.name)


def _levels(column: Column, labels: list[Any]) -> Range:
    # Imported late: it loads the table library.
    from vkoga2l.tables.parsing.categories import level_key

    numbers = {level_key(level): number for number, level in enumerate(column.levels)}
    keys = [level_key(str(label).strip()) for label in labels]
    # A level may have commas of its own.
    if (whole := level_key(",".join(map(str, labels)))) in numbers:
        keys = [whole]
    if not keys or not set(keys) <= numbers.keys():
        raise InputError(
            f"{shown(column.name)} is a category: choose among {listed(column.levels)}, not {listed(labels)}"
        )
    return Range.among(column.name, [numbers[key] for key in keys], "category", column.levels)
