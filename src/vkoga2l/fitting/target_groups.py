"""Which targets are fitted together: those with the same rows, and among many rows, the alike."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.least_squares import Split
from vkoga2l.numerics.rows import Rows, concatenated

# Beyond this many, targets are taken to be a field, and share their metric and their centers.
MOST_ALONE = 32
_MOST_GROUPS = 8
_ALIKE = 0.995
_SAMPLE_ROWS = 2000


def of_targets(split: Split, targets: Tensor) -> Split:
    return replace(
        split, fitting=split.fitting.of_targets(targets), validation=split.validation.of_targets(targets)
    )


def by_known_rows(split: Split, patterns: Tensor | None) -> Iterator[tuple[Tensor, Split]]:
    """Each set of targets that lack the same rows, with the other rows. `patterns` labels the sets."""
    if patterns is None:
        yield torch.arange(split.fitting.y.shape[1], device="cpu"), split
        return
    for label in patterns.unique():
        targets = (patterns == label).nonzero()[:, 0]
        own = of_targets(split, targets)
        fitting, validation = (rows.where(~rows.y[:, 0].isnan()) for rows in (own.fitting, own.validation))
        if fitting.total < 2:
            fitting, validation = _joined(fitting, validation), validation.where(validation.y[:, 0].isnan())
        yield targets, Split(fitting, validation)


def _joined(first: Rows, second: Rows) -> Rows:
    own = concatenated([first, second])
    return Rows.joined(own.x, own.y, first.world, *own.columns[2:])


def alike_targets(rows: Rows) -> list[Tensor]:
    """With many rows a target gains only time by sharing, so only the closely correlated ones do."""
    count = rows.y.shape[1]
    groups = [[target] for target in range(count)]
    if not 1 < count <= MOST_ALONE:
        return [torch.arange(count, device="cpu")]
    likeness = torch.corrcoef(rows.gathered(_SAMPLE_ROWS).y.T).abs().nan_to_num(1.0).cpu()
    while len(groups) > 1:
        closest, first, second = max(
            (float(likeness[groups[a]][:, groups[b]].min()), a, b)
            for b in range(len(groups))
            for a in range(b)
        )
        if closest < _ALIKE and len(groups) <= _MOST_GROUPS:
            break
        groups[first] += groups.pop(second)
    return [torch.tensor(sorted(group), device="cpu") for group in rows.world.from_first(groups)]
