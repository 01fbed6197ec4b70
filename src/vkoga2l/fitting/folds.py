"""Which rows are left out together in cross-validation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.numerics.rows import Rows

_MOST_LEVELS = 10


@dataclass(frozen=True)
class Folds:
    """One row at a time, one group at a time, or one of the `levels` of an input `column` at a time."""

    kind: str  # "rows", "groups" or "levels".
    column: int = 0
    levels: tuple[float, ...] = ()
    tolerance: float = 1e-5  # Of a row's distance from its level.

    @classmethod
    def by_level(cls, column: int, levels: Tensor) -> "Folds":
        """Some of the interior scaled `levels`. The outer ones would be extrapolated to."""
        interior = levels[1:-1].tolist()
        chosen = tuple(interior[:: len(interior) // _MOST_LEVELS + 1])
        return cls("levels", column, chosen, max(cls.tolerance, float(levels.diff().min()) / 10))

    def labels(self, rows: Rows) -> Tensor:
        """(rows,): the number of each row's fold, or −1 for a row that is never left out."""
        if self.kind != "levels":
            labels = rows.groups if self.kind == "groups" else rows.ids
            assert labels is not None
            return labels[:, 0].long()
        labels = torch.full_like(rows.x[:, 0], -1, dtype=torch.long)
        for number, level in enumerate(self.levels):
            labels.masked_fill_((rows.x[:, self.column] - level).abs() < self.tolerance, number)
        return labels


BY_ROW, BY_GROUP = Folds("rows"), Folds("groups")
