"""Parsed inputs beside their targets, and the rule for rows that are not complete."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from vkoga2l.data.encoding import Screen, assemble, faults
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.limits import check_memory
from vkoga2l.wording import counted, shown


@dataclass
class Examples:
    """Every row of `table`, parsed for `schema`."""

    schema: Schema
    table: Table
    inputs: list[np.ndarray]
    targets: list[np.ndarray]

    def refuse_gaps(self) -> None:
        names = [column.name for column in self.schema.inputs] + list(self.schema.targets)
        for name, values in zip(names, self.inputs + self.targets, strict=True):
            for fault, mask in faults(values):
                if mask.any() and "unseen" not in fault:
                    raise InputError(
                        f"{self.table.origin}, row {self.table.row_numbers[mask.argmax()]}: {fault} in "
                        f"{shown(name)}; correct it, or set data.missing to skip or impute"
                    )

    def matrices(self, rows: np.ndarray, role: str, at_least: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """x and y of the usable ones among `rows`. Says in `table.notices` what became of the others."""
        outputs = [Column(name, "number") for name in self.schema.targets]
        screen = Screen([*outputs, *self.schema.inputs], self.targets + self.inputs, rows)
        kept = rows[screen.usable]
        if len(kept) < at_least:
            raise too_few_rows(self.table, len(kept), screen.problems)
        if screen.problems:
            first = self.table.row_numbers[rows[~screen.usable][0]]
            self.table.notices.append(
                f"Skipped {len(rows) - len(kept):,} of {counted(len(rows), role + ' row')}, starting at row "
                f"{first}: {_causes(screen.problems)}."
            )
        if screen.filled:
            self.table.notices.append(
                f"Imputed the training median or commonest category in {role} rows: {_causes(screen.filled)}."
            )
        check_memory(
            8 * len(kept) * self.schema.width,
            f"{len(kept):,} rows of {self.schema.width:,} encoded inputs",
            "lower data.max_train_rows, or leave out columns with data.drop",
        )
        return assemble(self.schema.inputs, self.inputs, kept), assemble(outputs, self.targets, kept)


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
