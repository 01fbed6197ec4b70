"""The settings of `data=table`, checked before any file is opened."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, NoReturn

from vkoga2l.data.markers import as_markers
from vkoga2l.data.schema import Markers
from vkoga2l.errors import InputError
from vkoga2l.tables.options import ReadOptions

ColumnKey = str | int
MissingRule = Literal["skip", "impute", "refuse"]


@dataclass(frozen=True)
class TableSource:
    """A column is given by its name or by its number from 1. The defaults are in conf/data/table.yaml."""

    paths: tuple[Path, ...]  # Each may be a pattern.
    join: tuple[Path, ...]
    join_on: str | None
    target: tuple[ColumnKey, ...] | None
    inputs: tuple[ColumnKey, ...] | None
    drop: tuple[ColumnKey, ...]
    categorical: tuple[ColumnKey, ...]
    group: tuple[ColumnKey, ...]
    weight: ColumnKey | None
    gradients: str | bool | None  # A pattern of column names; None for the file's own dY, False for none.
    test_path: tuple[Path, ...]
    test_fraction: float
    max_train_rows: int | None
    missing: MissingRule
    missing_values: Markers
    read: ReadOptions

    @property
    def path(self) -> str:
        """As it is shown."""
        return ", ".join(map(str, self.paths))

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any]) -> "TableSource":
        """Build from the flat keys of table.yaml."""
        read_keys = [option.name for option in fields(ReadOptions)]
        keys = [field.name for field in fields(cls) if field.name not in ("paths", "read")]
        keys = ["path", *keys, *read_keys]
        for key in settings:
            if key not in (*keys, "source", "protocol"):
                raise InputError(f"data.{key} is not a setting; a table has {', '.join(keys)}")
        path = _paths(settings, "path")
        if not path:
            raise InputError("data=table needs a file: set data.path, as in data.path=runs.csv")
        fraction, most_rows = settings.get("test_fraction"), settings.get("max_train_rows")
        if isinstance(fraction, bool) or not isinstance(fraction, int | float) or not 0 <= fraction < 1:
            _refuse(settings, "test_fraction", "at least 0 and below 1")
        if isinstance(most_rows, float) and most_rows.is_integer():
            most_rows = int(most_rows)
        if most_rows is not None and not (isinstance(most_rows, int) and most_rows >= 2):
            _refuse(settings, "max_train_rows", "null or a whole number of at least 2")
        if settings.get("missing") not in ("skip", "impute", "refuse"):
            _refuse(settings, "missing", "one of skip, impute, refuse")
        inputs = _columns(settings, "inputs")
        if inputs == ():
            _refuse(settings, "inputs", "null or at least one column")
        weight = _columns(settings, "weight") or ()
        if len(weight) > 1:
            _refuse(settings, "weight", "null or one column")
        join, join_on = _paths(settings, "join"), _columns(settings, "join_on") or ()
        if len(join_on) > bool(join):
            _refuse(settings, "join_on", "null, or with data.join the name of one column")
        return cls(
            paths=path,
            join=join,
            join_on=str(join_on[0]) if join_on else None,
            target=_columns(settings, "target") or None,
            inputs=inputs,
            drop=_columns(settings, "drop") or (),
            categorical=_columns(settings, "categorical") or (),
            group=_columns(settings, "group") or (),
            weight=weight[0] if weight else None,
            gradients=_gradients(settings),
            test_path=_paths(settings, "test_path"),
            test_fraction=float(fraction),
            max_train_rows=most_rows,
            missing=settings["missing"],
            missing_values=as_markers(settings.get("missing_values")),
            read=ReadOptions(**{key: settings.get(key) for key in read_keys}),
        )


def _paths(settings: Mapping[str, Any], key: str) -> tuple[Path, ...]:
    value = settings.get(key)
    if value is None:
        return ()
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str | int | float | os.PathLike) and item != "" for item in items):
        _refuse(settings, key, "a path, a pattern such as runs/*.csv, or a list of them")
    return tuple(Path(os.path.expanduser(str(item))) for item in items)


def _gradients(settings: Mapping[str, Any]) -> str | bool | None:
    value = settings.get("gradients")
    if value is None or value is False:
        return value
    if not isinstance(value, str) or value.count("{input}") != 1 or value.count("{target}") > 1:
        _refuse(settings, "gradients", "null, false or a pattern of column names such as d{target}/d{input}")
    return value.strip()


def _columns(settings: Mapping[str, Any], key: str) -> tuple[ColumnKey, ...] | None:
    value = settings.get(key)
    if value is None:
        return None
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str | int | float) for item in items):
        _refuse(settings, key, "a column name, a column number from 1, or a list of them")
    # Hydra turns the names `true` and `0.5` into values.
    return tuple(item if type(item) is int else str(item) for item in items)


def _refuse(settings: Mapping[str, Any], key: str, allowed: str) -> NoReturn:
    raise InputError(f"data.{key} must be {allowed}, not {settings.get(key)!r}")
