"""What a model knows about its columns, and how they become numbers."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Literal

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables.limits import MAX_CATEGORY_LEVELS, MAX_ENCODED_INPUTS
from vkoga2l.tables.names import numbered, target_names

Kind = Literal["number", "category", "date"]
Markers = tuple[float | str, ...]


@dataclass(frozen=True)
class Column:
    """One input. `fill` stands in for a missing value, and is set only if training imputed."""

    name: str
    kind: Kind
    levels: tuple[str, ...] = ()
    fill: float | str | None = None

    @property
    def width(self) -> int:
        return len(self.levels) if self.kind == "category" else 1


@dataclass
class Encoded:
    """One row of `values` for each input row; a row that is not `usable` is zeros.

    `problems` counts each unusable row once, under its first cause. `filled` counts imputed cells.
    """

    values: np.ndarray
    usable: np.ndarray
    problems: Counter[str]
    filled: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Schema:
    """The inputs and targets of a model. `named` is False if the data came without names."""

    inputs: tuple[Column, ...]
    targets: tuple[str, ...]
    named: bool = True
    markers: Markers = ()  # Values that mean "missing".

    @classmethod
    def numeric(cls, n_inputs: int, n_targets: int) -> "Schema":
        inputs = tuple(Column(name, "number") for name in numbered("x", n_inputs))
        return cls(inputs, target_names(n_targets), named=False)

    @cached_property
    def width(self) -> int:
        return sum(column.width for column in self.inputs)

    @property
    def feature_names(self) -> list[str]:
        return [
            name
            for column in self.inputs
            for name in [f"{column.name}={level}" for level in column.levels] or [column.name]
        ]

    @property
    def spans(self) -> list[slice]:
        """Where each input lies among the encoded columns."""
        edges = accumulate((column.width for column in self.inputs), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def all_numbers(self) -> bool:
        return all(column.kind == "number" for column in self.inputs)

    def to_dict(self) -> dict[str, Any]:
        inputs = []
        for column in self.inputs:
            entry: dict[str, Any] = {"name": column.name, "kind": column.kind}
            if column.levels:
                entry["levels"] = list(column.levels)
            if column.fill is not None:
                entry["fill"] = column.fill
            inputs.append(entry)
        stored = {"inputs": inputs, "targets": list(self.targets), "named": self.named}
        return stored | ({"markers": list(self.markers)} if self.markers else {})

    @classmethod
    def from_dict(cls, stored: Any) -> "Schema":
        _require(
            isinstance(stored, dict) and set(stored) - {"markers"} == {"inputs", "targets", "named"}, "keys"
        )
        markers = stored.get("markers", [])
        _require(isinstance(markers, list) and all(isinstance(m, str | float) for m in markers), "markers")
        _require(isinstance(stored["named"], bool), "'named' flag")
        _require(_are_names(stored["targets"]), "targets")
        _require(isinstance(stored["inputs"], list), "inputs")
        inputs = tuple(_stored_column(entry) for entry in stored["inputs"])
        _require(_are_names([column.name for column in inputs]), "input names")
        schema = cls(inputs, tuple(stored["targets"]), stored["named"], tuple(markers))
        _require(schema.width <= MAX_ENCODED_INPUTS, "size")
        return schema


def _stored_column(entry: Any) -> Column:
    _require(isinstance(entry, dict) and set(entry) - {"levels", "fill"} == {"name", "kind"}, "input keys")
    kind, levels, fill = entry["kind"], entry.get("levels", []), entry.get("fill")
    _require(kind in ("number", "category", "date"), "input kind")
    if kind == "category":
        _require(_are_names(levels) and len(levels) <= MAX_CATEGORY_LEVELS, "category levels")
        _require(fill is None or fill in levels, "fill value")
    else:
        _require(levels == [], "category levels")
        if type(fill) is int and abs(fill) < 2**63:
            fill = float(fill)
        _require(fill is None or (isinstance(fill, float) and math.isfinite(fill)), "fill value")
    return Column(entry["name"], kind, tuple(levels), fill)


def _are_names(names: Any) -> bool:
    if not isinstance(names, list) or not all(isinstance(name, str) and name for name in names):
        return False
    has_surrogates = any("\ud800" <= char <= "\udfff" for name in names for char in name)
    return len(set(names)) == len(names) > 0 and not has_surrogates


def _require(holds: bool, part: str) -> None:
    if not holds:
        raise InputError(f"the description of the model's columns is malformed: bad {part}")
