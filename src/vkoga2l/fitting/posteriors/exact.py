"""The Gaussian process given its centers' values: α = (K + noise / weights)⁻¹ y.

With all rows as centers this is kriging. With the greedy centers alone it is the paper's interpolant.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.folds import Folds
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.posterior import Posterior, Residuals, nested_errors
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.cross_validation import FoldBlocks
from vkoga2l.numerics.least_squares import CHUNK_ROWS, NewtonBasis
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows


class ExactPosterior(Posterior):
    def __init__(
        self,
        hyperparameters: Hyperparameters,
        rows: Rows,
        noise: float | None = None,
        centers: Tensor | None = None,
        matrix: Tensor | None = None,
    ) -> None:
        """Condition on scaled `rows`, held whole. The `noise` is λ unless it is given.

        A caller that has the embedded rows or their kernel matrix passes them as `centers` and `matrix`.
        """
        self.hyperparameters, self.rows = hyperparameters, rows
        self.noise = hyperparameters.regularization if noise is None else noise
        self.centers = hyperparameters.embedding(rows.x) if centers is None else centers
        if matrix is None:
            matrix = translates_of(hyperparameters.kernel, self.centers).matrix(self.centers)
        precisions = hyperparameters.precisions(rows)
        shift = self.noise if precisions is None else self.noise / precisions[:, 0]
        self.lower, self.retried_with = cholesky(matrix, shift)
        self._shift = shift + self.retried_with
        self.coefficients = torch.cholesky_solve(rows.y, self.lower)

    @cached_property
    def inverse(self) -> Tensor:
        """G = (K + noise / weights)⁻¹"""
        return inverse_from(self.lower).mT

    @cached_property
    def basis(self) -> NewtonBasis:  # type: ignore[override]
        return NewtonBasis(self.hyperparameters.kernel, self.centers, self._shift)

    def errors(self) -> Tensor:
        """(n, q): the centers' leave-one-out errors alone, for the inner loops of a search."""
        return self.coefficients / self.inverse.diagonal()[:, None]

    def cross_validate(self, rows: Rows, folds: Folds) -> Residuals:
        """A fold's centers are left out by Rippa's formula, and its other rows lose their share of them."""
        labels = folds.labels(self.rows)
        blocks = FoldBlocks(self.inverse, labels)
        at_centers = blocks.solve(self.coefficients)
        center, is_center = self._centers_among(rows)
        errors = at_centers[center] + (rows.y - self.rows.y[center])
        variances = (blocks.variances() - self._shift).clamp(min=0)[center]

        others, asked = (~is_center).nonzero()[:, 0], folds.labels(rows)
        for chunk in row_chunks(others, len(self.centers), CHUNK_ROWS):
            z = self.hyperparameters.embedding(rows.x[(row := others[chunk])])
            matrix = self.basis.translates.matrix(z)
            errors[row], variances[row] = rows.y[row] - matrix @ self.coefficients, self.basis.variance(z)
            if (same_fold := labels[:, None] == asked[row]).any():
                shares = torch.cholesky_solve(matrix.T, self.lower) * same_fold
                errors[row] += shares.T @ at_centers
                variances[row] += (shares * blocks.solve(shares)).sum(0)
        return self._residuals(errors, variances, rows)

    def errors_by_size(self, rows: Rows, left_out: bool) -> Iterator[Tensor]:
        """As in the base class. `left_out` has no effect, since the rows are validation rows, not centers."""
        scores = self.basis.whitener.T @ self.rows.y
        for chunk, features in self.basis.chunks(self.hyperparameters.embed(rows).x):
            yield from (errors for _, errors in nested_errors(features, scores, rows.y[chunk]))

    def _centers_among(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """For each row, the number of a center, and whether that center is the row itself."""
        assert self.rows.ids is not None and rows.ids is not None
        ids, order = self.rows.ids[:, 0].sort()
        positions = torch.searchsorted(ids, rows.ids[:, 0].contiguous()).clamp(max=len(ids) - 1)
        return order[positions], ids[positions] == rows.ids[:, 0]
