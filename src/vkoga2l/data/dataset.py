"""From a file or from arrays to the matrices that training uses."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vkoga2l.data.advice import Advice, CommandAdvice, EstimatorAdvice
from vkoga2l.data.columns import (
    default_inputs,
    in_model_order,
    locate_targets,
)
from vkoga2l.data.copies import copied_from
from vkoga2l.data.counting import CopiesRule, Tally, array_weights, column_weights, tally_rows
from vkoga2l.data.encoding import Screen
from vkoga2l.data.examples import Examples, labelled, too_few_rows
from vkoga2l.data.gradients import Gradients, array_gradients, no_gradients, table_gradients
from vkoga2l.data.groups import group_numbers, run_number_notices
from vkoga2l.data.holdout import hold_out
from vkoga2l.data.other_results import other_result_notices
from vkoga2l.data.readers import Reader, SchemaFinder, SchemaFollower, table_reader
from vkoga2l.data.row_counters import row_counter_notices
from vkoga2l.data.schema import Markers, Schema
from vkoga2l.data.source import TableSource
from vkoga2l.data.splitting import split_rows
from vkoga2l.data.wild_values import wild_value_notices
from vkoga2l.errors import InputError
from vkoga2l.settings.fit import Settings
from vkoga2l.tables.combining import joined, read_tables
from vkoga2l.tables.reading.frames import as_table, as_target_table
from vkoga2l.tables.table import Table
from vkoga2l.wording import counted, listed

__all__ = ["Dataset", "TableSource", "from_arrays", "load_table", "split_rows"]

_MOST_LISTED = 20


@dataclass
class Dataset:
    """Encoded but unscaled float64 matrices, and sentences on what was done to the data."""

    schema: Schema
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    notices: list[str]
    weights: np.ndarray | None = None  # Of the training rows, or of one copy of each; all positive.
    groups: np.ndarray | None = None  # A whole number for each training row's group, if the user named them.
    # Each row's number in its file.
    row_numbers: np.ndarray | None = None
    test_row_numbers: np.ndarray | None = None
    # The notices that must not pass unseen where notices are not printed.
    warnings: list[str] = field(default_factory=list)
    # (rows, targets, encoded inputs), with NaN where no derivative is given. Both are None, or neither.
    jacobian: np.ndarray | None = None
    jacobian_test: np.ndarray | None = None
    is_share: bool = False  # Whether other ranks hold the other rows.
    gradient_names: dict[tuple[int, int], str] = field(default_factory=dict)  # By target and encoded input.
    # How many rows of the file each row stands for. None if no copy was counted, and for data.test_path.
    counts: np.ndarray | None = None
    test_counts: np.ndarray | None = None
    # The inputs and the row numbers of the runs that gave no result, if any did not.
    x_failed: np.ndarray | None = None
    failed_row_numbers: np.ndarray | None = None
    # What a failed run counts beside a training row. It is below one where other rows are set aside to test.
    failed_weight: float = 1.0
    # For each encoded input, if they are known beforehand: positive where it is spread by its logarithm.
    asinh_scales: np.ndarray | None = None
    # x and y of the training runs that were skipped because they lack only some targets.
    incomplete: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class RowRules:
    """What the method can make of imperfect rows."""

    copies: CopiesRule = "keep"
    partial_targets: bool = False  # Keep a row that lacks only some targets, with NaN for them.
    failures: bool = False  # Keep the inputs of rows that have no result.

    @classmethod
    def of(cls, settings: Settings) -> "RowRules":
        return cls(
            settings.rows.copies, settings.targets.sharing == "auto", settings.rows.failures == "learn"
        )


AS_GIVEN = RowRules()


def load_table(
    source: TableSource,
    seed: int,
    schema: Schema | None = None,
    rules: RowRules = AS_GIVEN,
    table: Table | None = None,
) -> Dataset:
    """Read, split and encode. The schema, unless one is given, is fitted on the training rows alone."""
    wanted = [str(name) for name in source.target or (schema.targets if schema else ())]
    table = read_tables(source.paths, source.read, wanted) if table is None else table
    width = len(table.names)
    if source.join:
        table = joined(table, read_tables(source.join, source.read), source.join_on, source.read)
    if len(table) < 2:
        raise too_few_rows(table, len(table), Counter())
    on_the_file = list(table.notices)
    reader, group_columns, weight, gradients = table_reader(table, source, schema)
    weights = column_weights(table, weight[0]) if weight else None
    tally, notices = tally_rows(table, reader.targets, reader.inputs, weights, rules.copies)
    rows = tally.rows
    table.notices += notices
    groups = group_numbers(table, group_columns, rows) if group_columns else None
    train, test = hold_out(table, source, reader, tally, groups, group_columns, seed)

    examples = held_out = reader.examples(train, rules.partial_targets)
    test_gradients, test_tally = gradients, tally
    if isinstance(source.gradients, str) and not gradients.names(examples):
        raise no_gradients(examples, source.gradients)
    advice = CommandAdvice(table, source)
    table.notices += wild_value_notices(examples, rows, advice)
    if groups is None:
        table.notices += run_number_notices(examples, rows, advice)
    if source.missing == "refuse":
        examples.refuse_gaps(rows, "data.missing")
    if source.test_path:
        other = read_tables(source.test_path, source.read, wanted)
        if source.join and len(other.names) <= width:
            other = joined(other, read_tables(source.join, source.read), source.join_on, source.read)
        targets, test = locate_targets(examples.schema, other), np.arange(len(other))
        test_gradients = table_gradients(other, source.gradients, targets, (), source.missing_values)
        test_tally = Tally(test, None)
        besides = targets + test_gradients.columns
        follower = SchemaFollower(examples.schema, other, source.missing_values, other, targets, besides)
        held_out = follower.examples(test, rules.partial_targets)
        other.notices += wild_value_notices(held_out, test, advice)
        if source.missing == "refuse":
            held_out.refuse_gaps(test, "data.missing")

    # A failed run has nothing to test, and it can teach where runs fail.
    takes_failed_test_rows = rules.failures and not source.test_path
    failed = examples.failed(test) if takes_failed_test_rows else test[:0]
    dataset = _training_set(examples, np.append(train, failed), tally, groups, rules, gradients)
    if takes_failed_test_rows:
        dataset.failed_weight = len(train) / (len(train) + len(test))
    test = test[~np.isin(test, failed)]
    test = held_out.usable(test, "test", rules.partial_targets)
    dataset.x_test, dataset.y_test = held_out.matrices(test)
    dataset.test_row_numbers = held_out.table.row_numbers[test]
    dataset.test_counts = test_tally.counts_of(test)
    if dataset.jacobian is not None:
        dataset.jacobian_test = test_gradients.jacobian(held_out, test, test_tally)
    if source.test_path:
        _check_test_file(dataset, held_out.table)
    if schema is None and source.inputs is None:
        dataset.warnings = _doubtful_inputs(examples, train, dataset, advice)
    notices = [
        *on_the_file,
        inputs_notice(dataset.schema),
        *table.notices,
        *held_out.table.notices,
        *dataset.warnings,
    ]
    dataset.notices = list(dict.fromkeys(notices))
    return dataset


def inputs_notice(schema: Schema) -> str:
    """The sentence that lists a model's inputs."""
    names = [column.name for column in schema.inputs]
    return f"Used {counted(len(names), 'input')}: {listed(names, most=_MOST_LISTED)}."


def from_arrays(
    x: Any,
    y: Any,
    schema: Schema | None = None,
    rules: RowRules = AS_GIVEN,
    *,
    weights: Any = None,
    groups: Any = None,
    missing: str = "skip",
    markers: Markers = (),
    jacobian: Any = None,
) -> Dataset:
    """All rows are for training."""
    if y is None:
        raise InputError("training requires y to be passed, but the target y is None")
    if missing not in ("skip", "impute", "refuse"):
        raise InputError(f"missing must be one of skip, impute, refuse, not {missing!r}")
    table, outputs = replace(as_table(x), notices=[]), as_target_table(y)
    names = None if groups is None else as_target_table(groups, "groups")
    for other in (outputs, names):
        if other is not None and len(other) != len(table):
            raise InputError(f"X has {counted(len(table), 'row')}, but {other.origin} has {len(other):,}")
    if len(table) < 2:
        raise too_few_rows(table, len(table), Counter())
    targets = list(range(len(outputs.names)))
    reader: Reader
    if schema is None:
        candidates = default_inputs(table, set())
        reader = SchemaFinder(table, candidates, (), missing == "impute", markers, outputs, targets)
    else:
        reader = SchemaFollower(schema, table, markers, outputs, in_model_order(schema, outputs, targets), ())
    weights = None if weights is None else array_weights(table, weights)
    tally, notices = tally_rows(table, reader.targets, reader.inputs, weights, rules.copies)
    rows = tally.rows
    row_groups = None if names is None else group_numbers(names, range(len(names.names)), rows)
    examples = reader.examples(rows, rules.partial_targets)
    if missing == "refuse":
        examples.refuse_gaps(rows, "missing")
    advice = EstimatorAdvice(markers)
    if row_groups is None:
        notices += run_number_notices(examples, rows, advice)

    gradients = Gradients() if jacobian is None else array_gradients(jacobian, table, outputs)
    dataset = _training_set(examples, rows, tally, row_groups, rules, gradients)
    read, doubts = table.notices + outputs.notices, wild_value_notices(examples, rows, advice)
    if schema is None:
        doubts += _doubtful_inputs(examples, rows, dataset, advice)
    is_whole = (len(dataset.x), len(dataset.schema.inputs)) == (len(rows), len(table.names))
    dataset.warnings = doubts if is_whole and not np.isnan(dataset.y).any() else read + doubts
    dataset.notices = notices + read + doubts
    return dataset


def with_test_rows(dataset: Dataset, fraction: float, seed: int) -> Dataset:
    """The data set from arrays without weights, groups or gradients, with a share of its rows for testing."""
    train, test = split_rows(len(dataset.x), fraction, seed)
    x, y, numbers = dataset.x, dataset.y, dataset.row_numbers
    assert numbers is not None
    tested: dict[str, Any] = {"x_test": x[test], "y_test": y[test], "test_row_numbers": numbers[test]}
    return replace(dataset, x=x[train], y=y[train], row_numbers=numbers[train], **tested)


def _training_set(
    examples: Examples,
    rows: np.ndarray,
    tally: Tally,
    groups: np.ndarray | None,
    rules: RowRules,
    gradients: Gradients,
) -> Dataset:
    failed = np.sort(examples.failed(rows)) if rules.failures else rows[:0]
    incomplete = rows[:0]
    if rules.failures and not rules.partial_targets:
        incomplete = rows[(labelled(examples.targets, True) & ~labelled(examples.targets, False))[rows]]
        incomplete = incomplete[Screen(examples.schema.inputs, examples.inputs, incomplete).usable]
    rows = examples.usable(rows, "training", rules.partial_targets, at_least=2)
    if len(failed):
        examples.table.notices.append(
            f"Took {counted(len(failed), 'row')} with inputs and no results for failed runs, starting at "
            f"{examples.table.row_name(failed[0])}. They teach the model where runs fail. If they are still "
            "running, set rows.failures=ignore."
        )
    x, y = examples.matrices(rows)
    numbers = examples.table.row_numbers[rows]
    if groups is not None:
        groups = np.unique(groups[rows], return_inverse=True)[1]
    dataset = Dataset(
        examples.schema,
        x,
        y,
        x[:0].copy(),
        y[:0].copy(),
        [],
        weights=None if tally.weights is None else tally.weights[rows],
        # A single group leaves none to hold out.
        groups=groups if groups is not None and groups.any() else None,
        row_numbers=numbers,
        test_row_numbers=numbers[:0],
        counts=tally.counts_of(rows),
        test_counts=tally.counts_of(rows[:0]),
        x_failed=examples.matrices(failed)[0] if len(failed) else None,
        failed_row_numbers=examples.table.row_numbers[failed],
        incomplete=examples.matrices(incomplete) if len(incomplete) else None,
    )
    if names := gradients.names(examples):
        jacobian = gradients.jacobian(examples, rows, tally)
        if np.isnan(jacobian).all():
            examples.table.notices.append(
                "Found no gradient in any training row, so only the values were fitted. Check those columns."
            )
        else:
            dataset.jacobian, dataset.jacobian_test = jacobian, jacobian[:0].copy()
            dataset.gradient_names = names
    return dataset


def _doubtful_inputs(examples: Examples, rows: np.ndarray, dataset: Dataset, advice: Advice) -> list[str]:
    """Notices on inputs that are likely no parameters of the runs. Test rows' results play no part."""
    return row_counter_notices(examples, rows, advice) + other_result_notices(
        dataset.schema, dataset.x, dataset.y, advice
    )


def _check_test_file(dataset: Dataset, table: Table) -> None:
    if not len(dataset.x_test):
        raise InputError(" ".join([f"data.test_path: {table.origin} has no usable rows.", *table.notices]))
    copied = copied_from(dataset.x, dataset.y, dataset.x_test, dataset.y_test)
    if copied.any() and dataset.test_row_numbers is not None:
        table.notices.append(
            f"Found copies of training rows in {int(copied.sum()):,} of {counted(len(copied), 'row')} of "
            f"data.test_path, starting at row {dataset.test_row_numbers[copied][0]}. They were kept, so the "
            "test errors may look too small."
        )
