"""Rows that lack some of their targets."""

import numpy as np

# Each set of targets that lack the same rows is a fit of its own, up to this many.
_MOST_PATTERNS = 32
_ROUNDS = 30
_HIGHEST_RANK = 20
# Gaps are screened on this many rows, and must be this many deviations more clustered than random ones.
_SCREENED_ROWS, _LEAST_CLUSTERING = 1024, 2.0


def patterns_of(y: np.ndarray) -> np.ndarray | None:
    """A label for each target, equal where the same rows are missing. None if no row is."""
    missing = np.isnan(y)
    if not missing.any():
        return None
    return np.unique(np.packbits(missing, 0), axis=1, return_inverse=True)[1].reshape(-1)


def are_too_many(patterns: np.ndarray | None) -> bool:
    return patterns is not None and patterns.max() >= _MOST_PATTERNS


def regions_of_gaps(x: np.ndarray, is_missing: np.ndarray, most: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """At most `most` sets of targets, each with the mask of the shuffled rows that lack them.

    Where the targets have more patterns of gaps than that, those that look random are dropped. The others
    are grouped by likeness, and a group lacks the rows that at least half of its targets lack.
    """
    targets = np.flatnonzero(is_missing.any(0))
    packed = np.packbits(is_missing[:, targets], 0)
    if np.unique(packed, axis=1).shape[1] > most:
        is_clustered = (
            _clustering(x[:_SCREENED_ROWS], is_missing[:_SCREENED_ROWS, targets]) > _LEAST_CLUSTERING
        )
        targets, packed = targets[is_clustered], packed[:, is_clustered]
    if not len(targets):
        return []
    # Each group forms around the pattern that is farthest from those of the earlier groups.
    distances, groups = np.full(len(targets), np.inf), np.zeros(len(targets), dtype=int)
    for group in range(most):
        new = np.unpackbits(packed ^ packed[:, [distances.argmax()]], 0).sum(0)
        groups[new < distances] = group
        distances = np.minimum(distances, new)
    masks = [is_missing[:, targets[groups == group]].mean(1) >= 0.5 for group in range(groups.max() + 1)]
    distinct, merged = np.unique(masks, axis=0, return_inverse=True)
    regions = [(targets[merged.ravel()[groups] == number], mask) for number, mask in enumerate(distinct)]
    return [(members, mask) for members, mask in regions if mask.any() and not mask.all()]


def _clustering(x: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """(targets,): Moran's I of each target's gaps, in deviations of its value for gaps at random."""
    u = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1) / x.shape[1] ** 0.5
    norms = (u**2).sum(1)
    weights = np.exp(2 * u @ u.T - norms[:, None] - norms)
    np.fill_diagonal(weights, 0)
    weights += weights.mean() - weights.mean(0) - weights.mean(1, keepdims=True)
    np.fill_diagonal(weights, 0)
    centered = is_missing - is_missing.mean(0)
    deviations = centered.var(0) * 2**0.5 * np.linalg.norm(weights)
    return (centered * (weights @ centered)).sum(0) / deviations.clip(1e-300)


def filled_from_other_targets(y: np.ndarray) -> np.ndarray:
    """For a field with scattered holes: a low-rank completion of standardized targets, of growing rank."""
    missing, filled = np.isnan(y), np.nan_to_num(y)
    for step in range(_ROUNDS):
        rank = min(1 + step, _HIGHEST_RANK, min(y.shape) // 2)
        _, values, directions = np.linalg.svd(filled[:2000], full_matrices=False)
        kept = 1 - (values[rank] / values[:rank].clip(1e-300)) ** 2
        filled[missing] = ((filled @ directions[:rank].T * kept) @ directions[:rank])[missing]
    return filled
