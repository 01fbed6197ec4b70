"""Which rows of a table train and which test, by the user's settings."""

from collections.abc import Sequence

import numpy as np

from vkoga2l.data.counting import Tally
from vkoga2l.data.readers import Reader
from vkoga2l.data.source import TableSource
from vkoga2l.data.splitting import split_by_inputs, split_groups, thin_groups
from vkoga2l.tables.cells import Table
from vkoga2l.wording import counted, listed


def hold_out(
    table: Table,
    source: TableSource,
    reader: Reader,
    tally: Tally,
    groups: np.ndarray | None,
    group_columns: Sequence[int],
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test rows. Says in `table.notices` which rows were kept together."""
    rows, fraction = tally.rows, 0 if source.test_path else source.test_fraction
    # Unequal counts are frequencies, which hold only among all the results at the same inputs.
    if groups is None and tally.is_uneven and (fraction or source.max_train_rows):
        train, test, groups = split_by_inputs(rows, list(reader.inputs(rows)), fraction, seed)
        if groups is not None and fraction:
            table.notices.append(_groups_notice("their inputs", groups[rows], groups[test], fraction))
    else:
        train, test = split_groups(rows, groups, fraction, seed)
        if groups is not None:
            names = listed(table.names[column] for column in group_columns)
            table.notices.append(_groups_notice(names, groups[rows], groups[test], fraction))
            if tally.is_uneven and (groups[tally.originals] != groups).any():
                table.notices.append(
                    "Some copies lie in different designs, and were counted in the first of them. If they "
                    "are separate results that happen to agree, set rows.copies=keep."
                )
    if source.max_train_rows is not None and len(train) > source.max_train_rows:
        train, notice = thin_groups(train, groups, source.max_train_rows, seed)
        table.notices.append(notice)
    return train, test


def _groups_notice(by: str, groups: np.ndarray, tested: np.ndarray, fraction: float) -> str:
    count, held = len(np.unique(groups)), len(np.unique(tested))
    found = f"Found {counted(count, 'design')} by {by}"
    if count < 3 or (fraction and not held):
        return f"{found}: too few to set one aside for a test."
    return f"{found}, and set {held:,} aside whole for the test." if held else f"{found}."
