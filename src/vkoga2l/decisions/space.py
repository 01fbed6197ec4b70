"""The inputs that a decision may choose among: the training range, changed by the user's bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.ranges import Range, between, parse_range, read_values, values_at
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.tables.names import match_names
from vkoga2l.wording import listed, shown

Bounds = Mapping[Any, Any] | None


@dataclass(frozen=True)
class Space:
    """A point has three forms: places in the unit cube, one value for each input, and encoded."""

    schema: Schema
    ranges: tuple[Range, ...]
    given: tuple[int, ...]  # The inputs that the user has bounded.

    @classmethod
    def of(cls, saved: SavedModel, bounds: Bounds) -> "Space":
        """The training range, with the user's `bounds` in its place where they are given."""
        schema, low, high = saved.schema, saved.low.numpy(), saved.high.numpy()
        given, ranges = _by_position(schema, bounds), []
        for number, (column, span) in enumerate(zip(schema.inputs, schema.spans, strict=True)):
            if number in given:
                ranges.append(_given_range(column, given[number]))
            elif column.kind == "category":
                trained = high[span].nonzero()[0].tolist()
                ranges.append(Range.among(column.name, trained, "category", column.levels))
            else:
                ranges.append(between(column.name, [low[span].item(), high[span].item()], column.kind))
        return cls(schema, tuple(ranges), tuple(given))

    @classmethod
    def for_search(cls, saved: SavedModel, bounds: Bounds) -> "Space":
        """As `of`, but an input that the model sees through a logarithm is searched through it too."""
        space, asinh_scales = cls.of(saved, bounds), saved.predictor.leading().scaling.asinh_scales
        if asinh_scales is None:
            return space
        pairs = zip(space.ranges, asinh_scales[space.firsts].tolist(), strict=True)
        return replace(
            space, ranges=tuple(replace(bound, knee=bound.knee or scale) for bound, scale in pairs)
        )

    @property
    def firsts(self) -> list[int]:
        """The first encoded column of each input."""
        return [span.start for span in self.schema.spans]

    def at(self, places: np.ndarray, rounded: bool = True) -> Tensor:
        """Encoded rows (rows, d) from places (rows, inputs)."""
        return self.encoded(values_at(self.ranges, places, rounded))

    def encoded(self, values: np.ndarray) -> Tensor:
        """Encoded rows (rows, d) from values (rows, inputs)."""
        columns = [
            column[:, None] == np.arange(len(bound.labels)) if bound.labels else column[:, None]
            for bound, column in zip(self.ranges, values.T, strict=True)
        ]
        return torch.from_numpy(np.concatenate(columns, axis=1, dtype=np.float64))

    def decoded(self, x: np.ndarray) -> np.ndarray:
        """Values (rows, inputs) from encoded rows (rows, d)."""
        pairs = zip(self.ranges, self.schema.spans, strict=True)
        columns = [x[:, span].argmax(1) if bound.labels else x[:, span.start] for bound, span in pairs]
        return np.column_stack(columns).astype(np.float64)

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Whether encoded rows keep the user's bounds. The training range does not bind them."""
        values, allowed = self.decoded(x), np.ones(len(x), dtype=bool)
        for number in self.given:
            allowed &= self.ranges[number].holds(values[:, number])
        return allowed


def position_of(key: Any, names: Sequence[str]) -> int | None:
    """The position in `names` of a name or an index, or None."""
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    return match_names([str(key)], names)[0]


def _by_position(schema: Schema, bounds: Bounds) -> dict[int, Any]:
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


def _given_range(column: Column, bound: Any) -> Range:
    """Text as on the command line; a pair of ends; a set or a range of choices; or one value."""
    is_choice = isinstance(bound, set | frozenset | range)
    items = list(bound) if is_choice or isinstance(bound, tuple | list) or np.ndim(bound) else [bound]
    if column.kind == "category":
        return _levels(column, bound.split(",") if isinstance(bound, str) else items)
    found = None
    if isinstance(bound, str):
        found = parse_range(column.name, bound, keep_codes=False)
    elif items and (read := read_values(items)):
        is_pair = len(items) == 2 and not is_choice
        found = between(column.name, *read) if is_pair else Range.among(column.name, *read)
    if found is None or found.kind != column.kind:
        wanted = "dates such as 2024-01-31" if column.kind == "date" else "finite numbers"
        raise InputError(f"the bounds of {shown(column.name)} must be {wanted}, not {shown(bound)}")
    return found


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
