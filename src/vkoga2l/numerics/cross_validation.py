"""Rippa's formula for any folds: with G = K⁻¹ and c = G y, the errors on a fold V solve G[V, V] e = c[V]."""

import torch
from torch import Tensor

from vkoga2l.numerics.linalg import cholesky, inverse_from


def folds_by_size(labels: Tensor) -> list[Tensor]:
    """The row numbers of each label, stacked as (folds, size) for each size. A negative label is no fold."""
    ordered, order = labels.sort(stable=True)
    names, sizes = ordered.unique_consecutive(return_counts=True)
    starts, sizes = sizes.cumsum(0) - sizes, sizes * (names >= 0)
    return [
        order[starts[sizes == size, None] + torch.arange(size, device=labels.device)]
        for size in sizes.unique().tolist()
        if size
    ]


class FoldBlocks:
    """The diagonal blocks G[V, V] of `inverse`, for the folds that `labels` (rows,) names."""

    def __init__(self, inverse: Tensor, labels: Tensor) -> None:
        self.folds, self._inverse = folds_by_size(labels), inverse
        self._lowers = [cholesky(inverse[fold[:, :, None], fold[:, None]]).lower for fold in self.folds]

    def solve(self, right: Tensor) -> Tensor:
        """G[V, V]⁻¹ right[V] on each fold, and zero on rows of none. Both are (rows, k)."""
        solution = torch.zeros_like(right)
        for fold, lower in zip(self.folds, self._lowers, strict=True):
            solution[fold] = torch.cholesky_solve(right[fold], lower)
        return solution

    def variances(self) -> Tensor:
        """(rows,): the variance of each row's value, noise included, given the rows outside its fold."""
        variances = torch.zeros_like(self._inverse[0])
        for fold, lower in zip(self.folds, self._lowers, strict=True):
            variances[fold] = inverse_from(lower).diagonal(dim1=1, dim2=2)
        return variances
