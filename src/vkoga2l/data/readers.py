"""The two ways from a table to examples: finding a schema, and following one that is given.

Both can show their columns beforehand, since copies are looked for before the rows are split.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from vkoga2l.data.columns import (
    add_file_settings,
    find_about_rows,
    find_columns,
    find_inputs,
    find_targets,
    in_model_order,
    locate_targets,
)
from vkoga2l.data.encoding import locate_inputs, parse_inputs, with_implied
from vkoga2l.data.examples import Examples, labelled, parse_targets
from vkoga2l.data.gradients import Gradients, table_gradients
from vkoga2l.data.inference import fit_inputs, likely_inputs
from vkoga2l.data.markers import without_markers
from vkoga2l.data.row_counters import without_counters
from vkoga2l.data.schema import Markers, Schema
from vkoga2l.data.source import TableSource
from vkoga2l.tables.cells import Table
from vkoga2l.wording import listed


class SchemaFinder:
    """`candidates` and `categorical` are columns of `table`, and `targets` of `outputs`."""

    def __init__(
        self,
        table: Table,
        candidates: Sequence[int],
        categorical: Sequence[int],
        impute: bool,
        markers: Markers,
        outputs: Table,
        targets: Sequence[int],
    ) -> None:
        self.targets = parse_targets(outputs, targets, markers)
        self._target_columns = targets
        self._table = without_markers(table, markers, candidates)
        self._candidates, self._categorical, self._impute = (
            candidates,
            {*categorical, *table.categorical},
            impute,
        )
        self._schema = Schema((), tuple(outputs.names[target] for target in targets), table.named, markers)

    def inputs(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        return likely_inputs(self._table, self._candidates, self._categorical, rows)

    def examples(self, train: np.ndarray, partial: bool) -> Examples:
        with_targets = train[labelled(self.targets, partial)[train]]
        rows = with_targets if len(with_targets) > 1 else train
        columns, inputs = fit_inputs(self._table, self._candidates, rows, self._categorical, self._impute)
        positions = {name: position for position, name in enumerate(self._table.names)}
        found = [positions[column.name] for column in columns]
        schema = replace(self._schema, inputs=columns)
        return Examples(schema, self._table, inputs, self.targets, found, self._target_columns)


class SchemaFollower:
    """`targets` are columns of `outputs`. The columns of `table` in `besides` are never taken by position."""

    def __init__(
        self,
        schema: Schema,
        table: Table,
        markers: Markers,
        outputs: Table,
        targets: Sequence[int],
        besides: Sequence[int],
    ) -> None:
        markers += schema.markers
        table = with_implied(schema, table)
        found = locate_inputs(schema, table, besides)
        inputs = parse_inputs(replace(schema, markers=markers), table, found)
        self.targets = parse_targets(outputs, targets, markers)
        self._examples = Examples(schema, table, inputs, self.targets, found, targets)

    def inputs(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        return self._examples.inputs

    def examples(self, train: np.ndarray, partial: bool) -> Examples:
        return self._examples


Reader = SchemaFinder | SchemaFollower


def table_reader(
    table: Table, source: TableSource, schema: Schema | None
) -> tuple[Reader, list[int], list[int], Gradients]:
    """The reader, the columns of data.group and data.weight, and the gradients."""
    add_file_settings(table)
    if schema is None or source.target:
        targets = find_targets(table, source.target)
    else:
        targets = locate_targets(schema, table)
    group = find_about_rows(table, source.group, "group", targets)
    weight = find_about_rows(table, [] if source.weight is None else [source.weight], "weight", targets)
    markers = source.missing_values
    dropped = find_columns(table, source.drop, "drop") if source.gradients else []
    gradients = table_gradients(table, source.gradients, targets, dropped, markers)
    about_rows = group + weight + gradients.columns
    if schema is not None:
        targets = in_model_order(schema, table, targets)
        return (
            SchemaFollower(schema, table, markers, table, targets, targets + about_rows),
            group,
            weight,
            gradients,
        )
    candidates = find_inputs(table, source, targets, about_rows)
    if source.inputs is None and group:
        table.notices.append(
            f"Did not use {listed(table.names[column] for column in group)} of data.group as an input; "
            "data.inputs can list it."
        )
    categorical = find_columns(table, source.categorical, "categorical")
    if source.inputs is None:
        candidates = without_counters(table, candidates, categorical)
    impute = source.missing == "impute"
    return (
        SchemaFinder(table, candidates, categorical, impute, markers, table, targets),
        group,
        weight,
        gradients,
    )
