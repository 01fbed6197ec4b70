"""The second layer, Σ α_j φ(‖z − c_j‖), with its errors by number of centers and its variance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.greedy import Selection
from vkoga2l.numerics.least_squares import NewtonBasis, Ridge, kept_share
from vkoga2l.numerics.linalg import cholesky, times_upper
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

    def held_out(self, rows: Rows) -> "HeldOut":
        """For embedded training rows, each as if it had been left out."""
        errors, variances = torch.empty_like(rows.y), rows.y.new_empty(len(rows.y))
        for chunk, features in self.basis.chunks(rows.x):
            variances[chunk] = self.basis.squared_power(rows.x[chunk], features)
            if self.ridge is None:
                errors[chunk] = rows.y[chunk] - features @ self.scores
                continue
            features = times_upper(features, self.ridge.root)
            kept = kept_share(rows.weighted(features, chunk).square().sum(1))
            errors[chunk] = (rows.y[chunk] - features @ self.scores) / kept[:, None]
            variances[chunk] += self.ridge.regularization * features.square().sum(1) / kept
        return HeldOut(errors, variances)

    def held_out_designs(self, rows: Rows, center_designs: Tensor | None = None) -> Tensor:
        """The errors of embedded training rows when each one's whole design is left out.

        Least squares needs all rows of each design; an interpolant needs the design of each center.
        """
        assert rows.groups is not None
        errors, coefficients = torch.empty_like(rows.y), self.coefficients
        for members in members_of(rows.groups):
            own = rows.take(members)
            matrix = self.basis.translates.matrix(own.x)
            errors[members] = own.y - matrix @ coefficients
            if self.ridge:
                features = matrix @ self.basis.whitener @ self.ridge.root
                pulls = own.weighted(features)
                # (I − F Fᵀ)⁻¹ e, through the smaller of its two Gram matrices.
                if len(pulls) <= len(coefficients):
                    errors[members] += features @ (
                        pulls.T @ _unhat(pulls @ pulls.T, own.weighted(errors[members]))
                    )
                else:
                    errors[members] += features @ _unhat(
                        pulls.T @ pulls, pulls.T @ own.weighted(errors[members])
                    )
            elif center_designs is not None and (gone := center_designs == rows.groups[members[0]]).any():
                precision = self.basis.whitener @ self.basis.whitener[gone].T
                change = torch.cholesky_solve(coefficients[gone], cholesky(precision[gone]).lower)
                errors[members] += matrix @ (precision @ change)
        return errors

    def held_out_centers(self) -> "HeldOut":
        """`held_out` for the rows that an interpolant passes through, by Rippa's formula."""
        precision = self.basis.whitener.square().sum(1)
        return HeldOut(
            self.coefficients / precision[:, None], (1 / precision - self.basis.shift).clamp(min=0)
        )


class HeldOut(NamedTuple):
    errors: Tensor  # (rows, q): target minus prediction.
    variances: Tensor  # (rows,): the model's own, for a signal of one.


def members_of(labels: Tensor) -> tuple[Tensor, ...]:
    """The row numbers that go with each distinct label."""
    ordered, order = labels.flatten().sort(stable=True)
    return order.split(ordered.unique_consecutive(return_counts=True)[1].tolist())


def _unhat(hat: Tensor, right: Tensor) -> Tensor:
    """(I − hat)⁻¹ right"""
    values, vectors = torch.linalg.eigh(hat)
    return vectors @ (vectors.T @ right / kept_share(values)[:, None])
