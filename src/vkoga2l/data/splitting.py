"""Setting rows aside at random."""

import numpy as np


def split_rows(n: int, test_fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Training and test indices, each in ascending order. At least two rows stay for training."""
    wanted = max(1, round(n * test_fraction)) if test_fraction > 0 else 0
    is_test = np.zeros(n, dtype=bool)
    is_test[np.random.default_rng(seed).choice(n, max(0, min(wanted, n - 2)), replace=False)] = True
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def thin_rows(rows: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A random `count` of the rows, in ascending order. A larger count only adds to a smaller one."""
    return np.sort(np.random.default_rng([seed, 1]).permutation(rows)[:count])
