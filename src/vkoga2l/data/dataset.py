"""From a file or from arrays to the matrices that training uses."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vkoga2l.data.encoding import parse_inputs
from vkoga2l.data.examples import Examples, too_few_rows
from vkoga2l.data.inference import fit_inputs
from vkoga2l.data.schema import Schema
from vkoga2l.data.selection import default_inputs, find_columns, find_inputs, find_targets
from vkoga2l.data.source import TableSource
from vkoga2l.data.splitting import split_rows, thin_rows
from vkoga2l.errors import InputError
from vkoga2l.settings.fit import Settings
from vkoga2l.tables.names import match_names, no_such_column
from vkoga2l.tables.reading.frames import as_table, as_target_table
from vkoga2l.tables.table import Table, read_table
from vkoga2l.wording import counted, listed

__all__ = ["Dataset", "TableSource", "from_arrays", "load_table", "split_rows"]


@dataclass
class Dataset:
    """Encoded but unscaled float64 matrices, and sentences on what was done to the data."""

    schema: Schema
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    notices: list[str]
    weights: np.ndarray | None = None  # Of the training rows; all positive.
    groups: np.ndarray | None = None  # A whole number for each training row's design, if the user named them.
    # Each row's number in its file.
    row_numbers: np.ndarray | None = None
    test_row_numbers: np.ndarray | None = None


@dataclass(frozen=True)
class RowRules:
    """What the method can make of imperfect rows."""

    drop_copies: bool = False
    partial_targets: bool = False  # Keep a row that lacks only some targets, with NaN for them.

    @classmethod
    def of(cls, settings: Settings) -> "RowRules":
        return cls(settings.rows.copies == "once", settings.targets.sharing == "auto")


AS_GIVEN = RowRules()


def load_table(
    source: TableSource, seed: int, schema: Schema | None = None, rules: RowRules = AS_GIVEN
) -> Dataset:
    """Read, split and encode. The schema, unless one is given, is fitted on the training rows alone."""
    table = read_table(source.path, source.read)
    train, test = split_rows(len(table), 0 if source.test_path else source.test_fraction, seed)
    if len(train) < 2:
        raise too_few_rows(table, len(train), Counter())
    if source.max_train_rows is not None and len(train) > source.max_train_rows:
        table.notices.append(
            f"Drew {source.max_train_rows:,} of {len(train):,} training rows at random (data.max_train_rows)."
        )
        train = thin_rows(train, source.max_train_rows, seed)

    if schema is None:
        examples = _fit_examples(table, source, train)
    else:
        targets = find_targets(table, source.target) if source.target else _locate_targets(schema, table)
        examples = _known_examples(schema, table, _in_model_order(schema, table, targets))
    held_out = examples
    if source.test_path:
        other = read_table(source.test_path, source.read)
        held_out = _known_examples(examples.schema, other, _locate_targets(examples.schema, other))
        test = np.arange(len(other))
    if source.missing == "refuse":
        examples.refuse_gaps()
        held_out.refuse_gaps()

    x, y = examples.matrices(train, "training", at_least=2)
    x_test, y_test = held_out.matrices(test, "test")
    if source.test_path and not len(x_test):
        raise InputError(
            " ".join([f"data.test_path: {source.test_path} has no usable rows.", *other.notices])
        )
    notices = list(dict.fromkeys(table.notices + held_out.table.notices))
    return Dataset(examples.schema, x, y, x_test, y_test, notices)


def from_arrays(x: Any, y: Any, schema: Schema | None = None) -> Dataset:
    """All rows are for training. Incomplete ones are skipped, with a notice."""
    if y is None:
        raise InputError("training requires y to be passed, but the target y is None")
    table, outputs = replace(as_table(x), notices=[]), as_target_table(y)
    if len(table) != len(outputs):
        raise InputError(f"X has {counted(len(table), 'row')}, but y has {len(outputs):,}")
    if len(table) < 2:
        raise too_few_rows(table, len(table), Counter())
    rows = np.arange(len(table))
    targets = list(range(len(outputs.names)))
    if schema is None:
        columns, inputs = fit_inputs(table, default_inputs(table, set()), rows, (), impute=False)
        schema = Schema(columns, outputs.names, table.named)
    else:
        inputs = parse_inputs(schema, table)
        targets = _in_model_order(schema, outputs, targets)
    examples = Examples(schema, table, inputs, _parse_targets(outputs, targets))
    x, y = examples.matrices(rows, "training", at_least=2)
    return Dataset(schema, x, y, x[:0].copy(), y[:0].copy(), table.notices + outputs.notices)


def _fit_examples(table: Table, source: TableSource, train: np.ndarray) -> Examples:
    targets = find_targets(table, source.target)
    candidates = find_inputs(table, source, targets)
    outputs = _parse_targets(table, targets)
    categorical = find_columns(table, source.categorical, "categorical")
    labelled = train[np.logical_and.reduce([np.isfinite(values) for values in outputs])[train]]
    rows = labelled if len(labelled) > 1 else train
    columns, inputs = fit_inputs(table, candidates, rows, categorical, source.missing == "impute")
    schema = Schema(columns, tuple(table.names[target] for target in targets), table.named)
    return Examples(schema, table, inputs, outputs)


def _known_examples(schema: Schema, table: Table, targets: list[int]) -> Examples:
    inputs = parse_inputs(schema, table, besides=targets)
    return Examples(schema, table, inputs, _parse_targets(table, targets))


def _parse_targets(table: Table, targets: list[int]) -> list[np.ndarray]:
    return [table.numbers(target, ", and a target must hold numbers") for target in targets]


def _locate_targets(schema: Schema, table: Table) -> list[int]:
    found = match_names(schema.targets, table.names)
    if None not in found:
        return [column for column in found if column is not None]
    if len(table.default_targets) == len(schema.targets):
        return find_targets(table, None)
    raise InputError(no_such_column(schema.targets[found.index(None)], table.names, table.origin))


def _in_model_order(schema: Schema, table: Table, targets: list[int]) -> list[int]:
    """Targets chosen by the user, ordered by name where the names are the model's."""
    given = [table.names[target] for target in targets]
    found = match_names(schema.targets, given)
    if len(given) == len(found):
        if None not in found:
            return [targets[index] for index in found if index is not None]
        if not table.named or schema.targets == Schema.numeric(0, len(found)).targets or not schema.named:
            return targets
    raise InputError(
        f"the model predicts {listed(schema.targets)}, but the targets given are {listed(given)}"
    )
