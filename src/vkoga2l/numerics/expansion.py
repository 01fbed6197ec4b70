"""The second layer, Σ α_j φ(‖z − c_j‖), with its errors by number of centers and its variance."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.numerics.greedy import Selection
from vkoga2l.numerics.least_squares import NewtonBasis, Ridge, kept_share
from vkoga2l.numerics.linalg import times_upper
from vkoga2l.numerics.rows import Rows


@dataclass(frozen=True)
class Expansion:
    """An interpolant, or a least-squares fit if it has a `ridge`. Both nest."""

    basis: NewtonBasis
    scores: Tensor  # (n, q): the first m rows are the m-center model.
    ridge: Ridge | None = None

    @classmethod
    def interpolating(cls, selection: Selection) -> "Expansion":
        basis = NewtonBasis(selection.kernel, selection.centers, selection.regularization)
        return cls(basis, basis.whitener.T @ (selection.lower @ selection.weights))

    @property
    def centers(self) -> Tensor:
        return self.basis.translates.points

    @property
    def coefficients(self) -> Tensor:
        return self.basis.whitener @ (self.ridge.weights if self.ridge else self.scores)

    @property
    def posterior(self) -> Tensor | None:
        """The upper triangular M for which ‖Φ M‖² is the variance due to the coefficients."""
        return self.ridge.root * self.ridge.regularization**0.5 if self.ridge else None

    def errors_by_size(self, rows: Rows, fitted: bool = False) -> Iterator[Tensor]:
        """Chunks (rows, n, q) of target minus prediction, by number of centers.

        For rows that least squares has `fitted`, each error is the one made with that row left out.
        """
        step = max(1, 2**20 // self.scores.numel())
        for chunk, features in self.basis.chunks(rows.x):
            if self.ridge:
                features = times_upper(features, self.ridge.root)
            for part, y in zip(features.split(step), rows.y[chunk].split(step), strict=True):
                errors = y[:, None] - (part[:, :, None] * self.scores).cumsum_(1)
                if fitted and self.ridge:
                    errors /= kept_share(part.square().cumsum_(1))[:, :, None]
                yield errors

    def held_out(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Errors (rows, q) and variances (rows,) on training rows, each as if it had been left out."""
        errors, variances = torch.empty_like(y), y.new_empty(len(y))
        for chunk, features in self.basis.chunks(z):
            variances[chunk] = self.basis.squared_power(z[chunk], features)
            if self.ridge is None:
                errors[chunk] = y[chunk] - features @ self.scores
                continue
            features = times_upper(features, self.ridge.root)
            leverage = features.square().sum(1)
            errors[chunk] = (y[chunk] - features @ self.scores) / kept_share(leverage)[:, None]
            variances[chunk] += self.ridge.regularization * leverage / kept_share(leverage)
        return errors, variances

    def held_out_centers(self) -> tuple[Tensor, Tensor]:
        """`held_out` for the rows that an interpolant passes through, by Rippa's formula."""
        precision = self.basis.whitener.square().sum(1)
        return self.coefficients / precision[:, None], (1 / precision - self.basis.shift).clamp(min=0)


def model_variance(basis: NewtonBasis, posterior: Tensor | None, z: Tensor) -> Tensor:
    """The squared power function, plus the coefficients' share if there is a `posterior`."""
    variance = z.new_empty(len(z))
    for chunk, features in basis.chunks(z):
        variance[chunk] = basis.squared_power(z[chunk], features)
        if posterior is not None:
            variance[chunk] += times_upper(features, posterior).square().sum(1)
    return variance
