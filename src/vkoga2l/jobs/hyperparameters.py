"""A run's settings as table columns. Their names and types come from the schemas, so all runs agree."""

import sys
from collections.abc import Iterator
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from vkoga2l.engine.monitor import STAGE_TITLES
from vkoga2l.jobs.job import Job
from vkoga2l.reporting.sweep import SUMMARY_METRICS
from vkoga2l.settings.loading import table_keys

# The HParams tab opens on the first five.
METRIC_COLUMNS = [
    *SUMMARY_METRICS,
    "kernel_terms",
    "val/nmse_new",
    *(f"test/{name}" for name in ("r2", "max_error", "coverage", "log_likelihood")),
    "rows/train",
    "rows/test",
    *(f"seconds/{stage}" for stage in STAGE_TITLES),
]
# Stands for null among numbers. No setting is negative, and the HParams tab cannot take NaN.
_UNSET = -1.0
_DATA_NUMBERS = ("rows", "test_fraction", "max_train_rows")

Cell = float | bool | str


def hyperparameters(job: Job) -> dict[str, Cell]:
    data = job.config["data"]
    columns = dict(_columns(job.settings)) | dict(_columns(job.trainer, "trainer/"))
    for key in [*table_keys(), "rows"]:
        columns[f"data/{key}"] = (_number if key in _DATA_NUMBERS else _text)(data.get(key))
    return columns | {"init_from": _text(job.init_from), "base_model": _text(job.base_model)}


def swept_columns(job: Job) -> dict[str, Cell]:
    """A column for each key that the job's sweep varies, also for one that is no setting, such as a group."""
    settings = hyperparameters(job)
    columns = {key.replace(".", "/"): value for key, value in job.swept.items()}
    return {
        name: settings.get(name, value if isinstance(value, str) else _number(value))
        for name, value in columns.items()
    }


def _columns(section: BaseModel, prefix: str = "") -> Iterator[tuple[str, Cell]]:
    for name, declared in type(section).model_fields.items():
        value, kinds = getattr(section, name), _kinds(declared.annotation)
        if isinstance(value, BaseModel):
            yield from _columns(value, f"{prefix}{name}/")
        elif kinds <= {int, float, type(None)}:
            yield prefix + name, _number(value)
        else:
            yield prefix + name, value if kinds == {bool} else _text(value)


def _kinds(annotation: Any) -> set[Any]:
    """The types that a value so annotated can have."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return set(map(type, parts))
    if origin is Annotated:
        return _kinds(parts[0])
    return set().union(*map(_kinds, parts)) if origin in (Union, UnionType) else {origin or annotation}


def _number(value: Any) -> float:
    return _UNSET if value is None else min(float(value), sys.float_info.max)


def _text(value: Any) -> str:
    # Some loggers pass their settings through OmegaConf, for which this would open an interpolation.
    return "null" if value is None else str(value).replace("${", "$ {")
