"""Setting rows aside at random."""

from collections.abc import Sequence

import numpy as np

from vkoga2l.data.copies import originals
from vkoga2l.wording import counted

_FEWEST_WHOLE_GROUPS = 3


def split_rows(n: int, test_fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Training and test indices, each in ascending order. At least two rows stay for training."""
    wanted = max(1, round(n * test_fraction)) if test_fraction > 0 else 0
    is_test = np.zeros(n, dtype=bool)
    is_test[np.random.default_rng(seed).choice(n, max(0, min(wanted, n - 2)), replace=False)] = True
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def thin_rows(rows: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A random `count` of the rows, in ascending order. A larger count only adds to a smaller one."""
    return np.sort(np.random.default_rng([seed, 1]).permutation(rows)[:count])


def split_groups(
    rows: np.ndarray, groups: np.ndarray | None, test_fraction: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The training and test ones among `rows`. A group goes whole to one side; without any, a row is one."""
    if groups is None:
        train, test = split_rows(len(rows), test_fraction, seed)
        return rows[train], rows[test]
    names, members = np.unique(groups[rows], return_inverse=True)
    is_test = np.isin(members, split_rows(len(names), test_fraction, seed)[1])
    return rows[~is_test], rows[is_test]


def split_by_inputs(
    rows: np.ndarray, inputs: Sequence[np.ndarray], test_fraction: float, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Training rows, test rows and groups, where rows with equal inputs are a group; None if no two are.

    A group is not set aside if training would then lack one of its categories.
    """
    groups = np.arange(rows[-1] + 1)
    groups[rows] = originals(inputs, (), rows)
    if not inputs or (groups[rows] == rows).all():
        return *split_groups(rows, None, test_fraction, seed), None
    train, test = split_groups(rows, groups, test_fraction, seed)
    is_known = np.ones(len(test), dtype=bool)
    for values in inputs:
        if values.dtype.kind == "i":
            is_known &= np.isin(values[test], values[train])
    return np.sort(np.concatenate([train, test[~is_known]])), test[is_known], groups


def thin_groups(rows: np.ndarray, groups: np.ndarray | None, count: int, seed: int) -> tuple[np.ndarray, str]:
    """At most `count` rows and a notice. Groups stay whole, unless too few of them would be left."""
    how, drawn = "at random", thin_rows(rows, count, seed)
    if groups is not None:
        _, members, sizes = np.unique(groups[rows], return_inverse=True, return_counts=True)
        order = np.random.default_rng([seed, 1]).permutation(len(sizes))
        whole = order[sizes[order].cumsum() <= count]
        if len(whole) >= _FEWEST_WHOLE_GROUPS:
            how, drawn = f"at random, as {counted(len(whole), 'whole design')}", rows[np.isin(members, whole)]
    return drawn, f"Drew {len(drawn):,} of {len(rows):,} training rows {how} (data.max_train_rows)."
