"""Which rows of a table train and which test, by the user's settings."""

from collections.abc import Sequence

import numpy as np

from vkoga2l.data.counting import Tally
from vkoga2l.data.readers import Reader
from vkoga2l.data.source import TableSource
from vkoga2l.data.splitting import split_by_inputs, split_designs, thin_designs
from vkoga2l.tables.cells import Table
from vkoga2l.wording import counted, listed


def hold_out(
    table: Table,
    source: TableSource,
    reader: Reader,
    tally: Tally,
    designs: np.ndarray | None,
    group: Sequence[int],
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test rows. Says in `table.notices` which rows were kept together."""
    rows, fraction = tally.rows, 0 if source.test_path else source.test_fraction
    # Unequal counts are frequencies, which hold only among all the results at the same inputs.
    if designs is None and tally.is_uneven and (fraction or source.max_train_rows):
        train, test, designs = split_by_inputs(rows, list(reader.inputs(rows)), fraction, seed)
        if designs is not None and fraction:
            table.notices.append(_designs_notice("their inputs", designs[rows], designs[test], fraction))
    else:
        train, test = split_designs(rows, designs, fraction, seed)
        if designs is not None:
            names = listed(table.names[column] for column in group)
            table.notices.append(_designs_notice(names, designs[rows], designs[test], fraction))
            if tally.is_uneven and (designs[tally.originals] != designs).any():
                table.notices.append(
                    "Some copies lie in different designs, and were counted in the first of them. If they "
                    "are separate results that happen to agree, set rows.copies=keep."
                )
    if source.max_train_rows is not None and len(train) > source.max_train_rows:
        train, notice = thin_designs(train, designs, source.max_train_rows, seed)
        table.notices.append(notice)
    return train, test


def _designs_notice(by: str, designs: np.ndarray, tested: np.ndarray, fraction: float) -> str:
    count, held = len(np.unique(designs)), len(np.unique(tested))
    found = f"Found {counted(count, 'design')} by {by}"
    if count < 3 or (fraction and not held):
        return f"{found}: too few to set one aside for a test."
    return f"{found}, and set {held:,} aside whole for the test." if held else f"{found}."
