"""Rules that the inputs of all training rows keep. A model knows nothing of designs that break them.

The same search finds sums among the targets.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from vkoga2l.data.schema import Schema
from vkoga2l.model.input_rules import InputRules, relation_text
from vkoga2l.wording import shown

_SAMPLE_ROWS, _SPARE_ROWS = 2000, 5
# A relation may be off by this many of the inputs' deviations, as it is in a file with few digits.
_TOLERANCE = 0.02
# An input is fixed by a category if it is constant there, and chance explains that less often than this.
_LEAST_ROWS, _BY_CHANCE = 4, 1e-4
_MOST_NOTICES = 3
_MOST_SUMMED_TARGETS = 100
_STRONG_CORRELATION, _MOST_PAIRS = 0.9, 50


def find_input_rules(x: np.ndarray, schema: Schema, notice: Callable[[str], None]) -> InputRules:
    """The linear relations and the inactive inputs among shuffled encoded rows, with a notice for each."""
    x, names = np.unique(x[: max(_SAMPLE_ROWS, 2 * x.shape[1])], axis=0), schema.feature_names
    numeric = [
        span.start for column, span in zip(schema.inputs, schema.spans, strict=True) if not column.levels
    ]
    varying = [column for column in numeric if np.ptp(x[:, column])]
    inactive = _inactive(x, sorted(set(range(x.shape[1])) - set(numeric)), varying)
    relations = _relations(x, varying)
    sentences = [
        f"All rows keep {relation_text(relation, names)}, so optimize and suggest keep it too."
        for relation in relations
    ] + [
        f"{shown(names[column])} does not vary where {names[level]}, so optimize, suggest and the Sobol "
        f"indices hold it at {value:g} there."
        for level, column, value in inactive
    ]
    for sentence in sentences[:_MOST_NOTICES]:
        notice(sentence)
    if len(sentences) > _MOST_NOTICES:
        notice(f"All rows keep {len(sentences) - _MOST_NOTICES:,} more such rules among their inputs.")
    return InputRules(torch.from_numpy(relations) if len(relations) else None, tuple(inactive))


def target_sum_notices(y: np.ndarray, predicted: np.ndarray, names: Sequence[str]) -> list[str]:
    """A notice for each fixed sum of targets, as of shares, that their held-out predictions do not keep."""
    if len(names) > _MOST_SUMMED_TARGETS:
        return []
    rows = np.flatnonzero(np.isfinite(y + predicted).all(1))[:_SAMPLE_ROWS]
    y, predicted, notices = y[rows], predicted[rows], []
    for relation in _relations(
        y, [target for target in range(len(names)) if len(np.unique(y[:, target])) > 1]
    ):
        factors, total = relation[:-1], relation[-1]
        sums, scatter = predicted @ factors, abs(y @ factors - total).max()
        miss = abs(sums - total).max()
        if set(factors) <= {0, 1} and miss > max(2 * scatter, 1e-9 * abs(y @ factors).max()):
            notices.append(
                f"The targets keep {relation_text(relation, names)}, but their predictions miss that sum by "
                f"up to {miss:.2g} in held-out rows, and may miss it by more at an optimum. To keep it, "
                "leave one target out and compute it from the others. transform.range can bound each of them."
            )
    return notices[:_MOST_NOTICES]


def correlated_inputs(x: np.ndarray, schema: Schema) -> tuple[tuple[int, int, float], ...]:
    """The pairs of inputs that move together most in shuffled encoded rows, with their rank correlations."""
    x = x[:_SAMPLE_ROWS]
    spans = zip(schema.inputs, schema.spans, strict=True)
    columns = [span.start for column, span in spans if not column.levels and np.ptp(x[:, span.start])]
    if len(columns) < 2 or len(x) <= _SPARE_ROWS:
        return ()
    ranks = [np.searchsorted(np.sort(x[:, column]), x[:, column]) for column in columns]
    correlations = np.triu(np.corrcoef(ranks), 1)
    pairs = sorted(
        np.argwhere(abs(correlations) > _STRONG_CORRELATION), key=lambda at: -abs(correlations[tuple(at)])
    )
    return tuple(
        (columns[a], columns[b], round(float(correlations[a, b]), 4)) for a, b in pairs[:_MOST_PAIRS]
    )


def _inactive(x: np.ndarray, levels: list[int], varying: list[int]) -> list[tuple[int, int, float]]:
    found = []
    for level in levels if varying else ():
        if len(rows := x[x[:, level] == 1][:, varying]) < _LEAST_ROWS:
            continue
        others = x[x[:, level] == 0][:, varying]
        for place in np.flatnonzero(np.ptp(rows, axis=0) == 0):
            values, counts = np.unique(others[:, place], return_counts=True)
            # Two rows of the other levels agree with this chance.
            agreement = ((counts / counts.sum()) ** 2).sum() if len(values) > 1 else 0.5
            if agreement ** (len(rows) - 1) < _BY_CHANCE:
                found.append((level, varying[place], float(rows[0, place])))
    return found


def _relations(x: np.ndarray, varying: list[int]) -> np.ndarray:
    """(relations, d + 1): the coefficients and the sum of each, with as few inputs as elimination leaves."""
    if len(varying) < 2 or len(x) < len(varying) + _SPARE_ROWS:
        return np.zeros((0, x.shape[1] + 1))
    from scipy.linalg import qr

    centered = x[:, varying] - np.median(x[:, varying], 0)
    # Not the deviation, with which one huge row would make two inputs look proportional.
    spreads = np.quantile(abs(centered), 0.7, axis=0)
    spreads = np.where(spreads > 0, spreads, abs(centered).max(0))
    z = (centered / spreads).clip(-1e100, 1e100)
    z -= z.mean(0)
    directions = np.linalg.svd(z, full_matrices=False)[2]
    flat = directions[abs(z @ directions.T).max(0) < _TOLERANCE]
    relations = np.zeros((len(flat), x.shape[1] + 1))
    if len(flat):
        pivots = qr(flat, mode="r", pivoting=True)[1][: len(flat)]
        for relation, row in zip(relations, np.linalg.solve(flat[:, pivots], flat), strict=True):
            relation[[*varying, -1]] = _rounded(row * (abs(row) > _TOLERANCE / 4) / spreads, x[:, varying])
    return relations


def _rounded(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The coefficients and their sum with the fewest digits that fit the rows about as well."""
    coefficients = coefficients / coefficients[np.flatnonzero(coefficients)[0]]
    scatter = max(2 * float((x @ coefficients).std()), 1e-13 * float((abs(x) @ abs(coefficients)).max()))
    for digits in range(1, 17):
        short = np.array([float(f"{value:.{digits}g}") for value in coefficients])
        total = float((x @ short).mean())
        total = float(f"{total:.{digits}g}") if abs(total) > scatter else 0.0
        if np.sqrt(np.mean((x @ short - total) ** 2)) <= scatter:
            break
    return np.append(short, total)
