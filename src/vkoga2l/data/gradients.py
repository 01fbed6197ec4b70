"""Derivatives that come with the rows: as an array, or as columns whose names fit a pattern."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vkoga2l.data.counting import Tally
from vkoga2l.data.examples import Examples
from vkoga2l.data.markers import without_markers
from vkoga2l.data.schema import Markers
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.limits import check_memory
from vkoga2l.tables.names import fold
from vkoga2l.wording import counted, listed, shown

Pair = tuple[int, int]  # a target and an input
_UNIT = re.compile(r"\s*\[[^\[\]]*\]$|\s+\([^()]*\)$")


@dataclass
class Gradients:
    """For the columns of a target and an input: a name, and the derivative in every row."""

    given: dict[Pair, tuple[str, np.ndarray]] = field(default_factory=dict)
    columns: list[int] = field(default_factory=list)  # All that hold derivatives, of any target.

    def names(self, examples: Examples) -> dict[Pair, str]:
        return {pair: name for pair, name, _ in self._encoded(examples)}

    def jacobian(self, examples: Examples, rows: np.ndarray, tally: Tally) -> np.ndarray:
        """(rows, targets, encoded inputs), with the derivatives of copies merged as their rows were."""
        shape = len(rows), len(examples.targets), examples.schema.width
        check_memory(
            8 * shape[0] * shape[1] * shape[2],
            f"the gradients of {counted(len(rows), 'row')}",
            "lower data.max_train_rows, or set data.gradients=false",
        )
        jacobian = np.full(shape, np.nan)
        for (target, feature), _, values in self._encoded(examples):
            jacobian[:, target, feature] = tally.merged(np.where(np.isfinite(values), values, np.nan))[rows]
        return jacobian

    def _encoded(self, examples: Examples) -> Iterator[tuple[Pair, str, np.ndarray]]:
        schema = examples.schema
        targets = {column: target for target, column in enumerate(examples.target_columns)}
        inputs = zip(examples.input_columns, schema.inputs, schema.spans, strict=True)
        features = {column: span.start for column, kept, span in inputs if kept.kind != "category"}
        for (of, by), (name, values) in self.given.items():
            if of in targets and by in features:
                yield (targets[of], features[by]), name, values


def array_gradients(given: Any, table: Table, outputs: Table) -> Gradients:
    """From the `jacobian` of `fit`, whose last axis has one entry for each column of X."""
    try:
        array = np.asarray(given)
        if array.dtype.kind == "c":
            raise TypeError
        array = np.ma.filled(np.ma.masked_array(array.astype(np.float64), np.ma.getmask(given)), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError("jacobian must be an array of real numbers, with NaN for gaps") from error
    return _from_array(array, "jacobian", table, range(len(table.names)), outputs, range(len(outputs.names)))


def table_gradients(
    table: Table, setting: str | bool | None, targets: list[int], dropped: Collection[int], markers: Markers
) -> Gradients:
    """By data.gradients: the columns that fit a pattern, the file's own dY, or with False none."""
    if isinstance(setting, str):
        return _from_columns(table, setting, targets, dropped, markers)
    if table.jacobian is None or setting is False:
        return Gradients()
    array, outputs = table.jacobian.values, [table.names.index(name) for name in table.default_targets]
    inputs = [table.names.index(name) for name in table.jacobian.inputs]
    if array.ndim < 3 and (len(outputs), *array.shape) != (1, len(table), len(inputs)):
        table.notices.append(f"Ignored dY of {table.origin}: {array.shape} is not the shape of gradients.")
        return Gradients()
    array = np.where(
        np.isin(array, [marker for marker in markers if isinstance(marker, float)]), np.nan, array
    )
    origin = f"dY of {table.origin} (which data.gradients=false leaves out)"
    return _from_array(array, origin, table, inputs, table, outputs)


def _from_array(
    array: np.ndarray,
    origin: str,
    table: Table,
    inputs: Collection[int],
    outputs: Table,
    targets: Collection[int],
) -> Gradients:
    shape = len(table), len(targets), len(inputs)
    if array.shape != shape and (len(targets), *array.shape) != (1, len(table), len(inputs)):
        raise InputError(f"{origin} must have the shape (rows, targets, inputs), {shape}, not {array.shape}")
    array = array.reshape(shape)
    return Gradients(
        {
            (of, by): (f"d{outputs.names[of]}/d{table.names[by]}", array[:, target, position])
            for target, of in enumerate(targets)
            for position, by in enumerate(inputs)
        }
    )


def _from_columns(
    table: Table, pattern: str, targets: list[int], dropped: Collection[int], markers: Markers
) -> Gradients:
    if "{target}" not in pattern and len(targets) > 1:
        raise InputError(f"data.gradients needs {{target}} with several targets, but is {shown(pattern)}")
    found, strays = Gradients(), []
    spellings = [(spell, _columns_by(spell, table)) for spell in (str, fold, _without_unit)]
    for column, name in enumerate(table.names):
        readings = [
            (targets[0] if of is None else known.get(of), known.get(by))
            for spell, known in spellings
            for of, by in _readings(spell(name), pattern if spell is str else fold(pattern))
        ]
        pairs = [(of, by) for of, by in readings if of is not None and by is not None and by != column]
        # Half a match, such as the derivative by something that the table lacks, is no input either.
        is_stray = "{target}" in pattern and pattern[0] != "{" and set(readings) - {(None, None)}
        if column in targets or not (pairs or is_stray):
            continue
        found.columns.append(column)
        if not pairs:
            strays.append(name)
        elif pairs[0][0] in targets and column not in dropped:
            if pairs[0] in found.given:
                twins = listed([found.given[pairs[0]][0], name])
                raise InputError(f"data.gradients: {twins} are the same derivative; put one in data.drop")
            advice = ", and a gradient must be; if it marks a failed run, list it in data.missing_values"
            found.given[pairs[0]] = name, without_markers(table, markers, [column]).numbers(column, advice)
    if strays:
        table.notices.append(
            f"Left out {listed(strays)}: data.gradients fits, but names a column that {table.origin} lacks."
        )
    return found


def no_gradients(examples: Examples, pattern: str) -> InputError:
    schema = examples.schema
    example = pattern.replace("{target}", schema.targets[0]).replace("{input}", schema.inputs[0].name)
    return InputError(
        f"data.gradients matches no column for these targets and inputs, such as {shown(example)}; "
        f"{examples.table.origin} has {listed(examples.table.names, most=40)}"
    )


def _without_unit(name: str) -> str:
    return _UNIT.sub("", fold(name))


def _columns_by(spell: Callable[[str], str], table: Table) -> dict[str, int | None]:
    columns: dict[str, int | None] = {}
    for column, name in enumerate(map(spell, table.names)):
        columns[name] = None if name in columns else column
    return columns


def _readings(name: str, pattern: str) -> Iterator[tuple[str | None, str]]:
    """Every way to read a name as a target and an input, which may themselves hold what parts them."""
    start, *between, end = re.split(r"\{target\}|\{input\}", pattern)
    if not (name.startswith(start) and name[len(start) :].endswith(end)):
        return
    inner = name[len(start) : len(name) - len(end)]
    if not between:
        yield None, inner
        return
    for cut in range(1, len(inner)):
        if inner.startswith(between[0], cut):
            first, second = inner[:cut], inner[cut + len(between[0]) :]
            yield (first, second) if pattern.index("{target}") < pattern.index("{input}") else (second, first)
