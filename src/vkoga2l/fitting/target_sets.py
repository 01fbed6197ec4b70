"""Which targets are fitted together: those with the same rows, and among many rows, the correlated."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.rows import Rows, concatenated

# Beyond this many, targets are taken to be a field, and share their metric and their centers.
MOST_ALONE = 32
_MOST_SETS = 8
_CORRELATED = 0.995
_SAMPLE_ROWS = 2000


def by_known_rows(data: TrainingData) -> Iterator[TrainingData]:
    """Each set of targets that lack the same rows, with the rows that they have."""
    if (patterns := data.table.missing_patterns) is None:
        yield data
        return
    for label in patterns.unique():
        part = data.of_columns((patterns == label).nonzero()[:, 0])
        fitting, validation = (rows.where(~rows.y[:, 0].isnan()) for rows in (part.fitting, part.validation))
        if fitting.total < 2:
            both = concatenated([fitting, validation])
            fitting = Rows.joined(both.x, both.y, fitting.world, *both.columns[2:])
            validation = validation.where(validation.y[:, 0].isnan())
        yield replace(part, fitting=fitting, validation=validation)


def correlated_sets(rows: Rows) -> list[Tensor]:
    """Sets of columns of y. With many rows a target gains only time by sharing, so few do."""
    count = rows.y.shape[1]
    sets = [[column] for column in range(count)]
    if not 1 < count <= MOST_ALONE:
        return [torch.arange(count, device="cpu")]
    correlation = torch.corrcoef(rows.gathered(_SAMPLE_ROWS).y.T).abs().nan_to_num(1.0).cpu()
    while len(sets) > 1:
        closest, first, second = max(
            (float(correlation[sets[a]][:, sets[b]].min()), a, b) for b in range(len(sets)) for a in range(b)
        )
        if closest < _CORRELATED and len(sets) <= _MOST_SETS:
            break
        sets[first] += sets.pop(second)
    return [torch.tensor(sorted(columns), device="cpu") for columns in rows.world.from_first(sets)]


def spaced_columns(y: Tensor, most: int) -> Tensor:
    """At most `most` evenly spaced columns of y, to stand for a field."""
    count = min(most, y.shape[1])
    return (2 * torch.arange(count, device=y.device) + 1) * y.shape[1] // (2 * count)
