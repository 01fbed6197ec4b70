"""Parsed inputs beside their targets, and the rule for rows that are not complete."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vkoga2l.data.encoding import Screen, assemble, gaps
from vkoga2l.data.markers import without_markers
from vkoga2l.data.schema import Column, Markers, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.limits import check_memory
from vkoga2l.wording import counted, listed, shown


@dataclass
class Examples:
    """Every row of `table`, parsed for `schema`."""

    schema: Schema
    table: Table
    inputs: list[np.ndarray]
    targets: list[np.ndarray]
    # Where they were found.
    input_columns: Sequence[int]
    target_columns: Sequence[int]

    def refuse_gaps(self, rows: np.ndarray, key: str) -> None:
        names = [column.name for column in self.schema.inputs] + list(self.schema.targets)
        for name, values in zip(names, self.inputs + self.targets, strict=True):
            for fault, mask in gaps(values):
                if mask[rows].any():
                    row = rows[mask[rows]][0]
                    raise InputError(
                        f"{self.table.origin_of(row)}, row {self.table.row_numbers[row]}: {fault} in "
                        f"{shown(name)}; correct it, or set {key} to skip or impute"
                    )

    def usable(self, rows: np.ndarray, role: str, partial: bool, at_least: int = 0) -> np.ndarray:
        """The usable ones among `rows`. Says in `table.notices` what became of the others.

        With `partial`, one target is enough.
        """
        outputs, targets = self._outputs, self.targets
        if partial := partial and len(targets) > 1:
            # Only the rows without any target show a gap.
            outputs, targets = outputs[:1], [np.where(labelled(targets, partial), 0.0, targets[0])]
        screen = Screen([*outputs, *self.schema.inputs], targets + self.inputs, rows)
        kept = rows[screen.usable]
        if len(kept) < at_least:
            raise too_few_rows(self.table, len(kept), screen.problems)
        if screen.problems:
            first = self.table.row_name(rows[~screen.usable][0])
            self.table.notices.append(
                f"Skipped {len(rows) - len(kept):,} of {counted(len(rows), role + ' row')}, starting at "
                f"{first}: {_causes(screen.problems)}."
            )
        if screen.filled:
            self.table.notices.append(
                f"Imputed the training median or commonest category in {role} rows: {_causes(screen.filled)}."
            )
        if partial:
            self._report_lacking(kept, role, at_least)
        return kept

    def failed(self, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that have usable inputs, and no result at all."""
        rows = rows[~labelled(self.targets, True)[rows]]
        return rows[Screen(self.schema.inputs, self.inputs, rows).usable]

    def _report_lacking(self, rows: np.ndarray, role: str, at_least: int) -> None:
        incomplete, names = np.zeros(len(rows), dtype=bool), []
        for name, values in zip(self.schema.targets, self.targets, strict=True):
            absent = ~np.isfinite(values[rows])
            if (present := len(rows) - int(absent.sum())) < at_least:
                raise InputError(
                    f"the target {shown(name)} has {counted(present, 'value')} in usable {role} rows, and "
                    f"needs at least {at_least}; leave it out of the targets"
                )
            if present < len(rows):
                incomplete |= absent
                names.append(name)
        if names:
            self.table.notices.append(
                f"Kept {int(incomplete.sum()):,} of {counted(len(rows), role + ' row')} for the targets they "
                f"have, starting at {self.table.row_name(rows[incomplete][0])}: values of "
                f"{listed(names, most=5)} are missing."
            )

    def matrices(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y of usable rows, with NaN for a target that a row lacks."""
        check_memory(
            8 * len(rows) * self.schema.width,
            f"{len(rows):,} rows of {self.schema.width:,} encoded inputs",
            "lower data.max_train_rows, or leave out columns with data.drop",
        )
        y = assemble(self._outputs, self.targets, rows)
        y[np.isinf(y)] = np.nan
        return assemble(self.schema.inputs, self.inputs, rows), y

    @property
    def _outputs(self) -> list[Column]:
        return [Column(name, "number") for name in self.schema.targets]


def parse_targets(table: Table, targets: Sequence[int], markers: Markers) -> list[np.ndarray]:
    table = without_markers(table, markers, targets)
    advice = ", and a target must hold numbers; if it marks a failed run, list it in data.missing_values"
    return [table.numbers(target, advice) for target in targets]


def labelled(targets: Sequence[np.ndarray], partial: bool) -> np.ndarray:
    """Which rows have all targets, or with `partial` any."""
    return (np.logical_or if partial else np.logical_and).reduce([np.isfinite(values) for values in targets])


def too_few_rows(table: Table, usable: int, problems: Counter[str]) -> InputError:
    message = f"training needs at least 2 rows, but {table.origin} gives {counted(usable, 'sample')}"
    if problems:
        message += (
            f" after skipping {_causes(problems)}; for gaps in inputs, see data.missing=impute and data.drop"
        )
    return InputError(message)


def _causes(counts: Counter[str]) -> str:
    named = [f"{count:,} with {cause}" for cause, count in counts.most_common(5)]
    return ", ".join(named) + (", and others" if len(counts) > 5 else "")
