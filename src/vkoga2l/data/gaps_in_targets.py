"""Rows that lack some of their targets."""

import numpy as np

# Each set of targets that lack the same rows is a fit of its own, up to this many.
_MOST_PATTERNS = 32
_ROUNDS = 30
_HIGHEST_RANK = 20


def patterns_of(y: np.ndarray) -> np.ndarray | None:
    """A label for each target, equal where the same rows are missing. None if no row is."""
    missing = np.isnan(y)
    if not missing.any():
        return None
    return np.unique(np.packbits(missing, 0), axis=1, return_inverse=True)[1].reshape(-1)


def are_too_many(patterns: np.ndarray | None) -> bool:
    return patterns is not None and patterns.max() >= _MOST_PATTERNS


def filled_from_other_targets(y: np.ndarray) -> np.ndarray:
    """For a field with scattered holes: a low-rank completion of standardized targets, of growing rank."""
    missing, filled = np.isnan(y), np.nan_to_num(y)
    for step in range(_ROUNDS):
        rank = min(1 + step, _HIGHEST_RANK, min(y.shape) // 2)
        _, values, directions = np.linalg.svd(filled[:2000], full_matrices=False)
        kept = 1 - (values[rank] / values[:rank].clip(1e-300)) ** 2
        filled[missing] = ((filled @ directions[:rank].T * kept) @ directions[:rank])[missing]
    return filled
