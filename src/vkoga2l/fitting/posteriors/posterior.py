"""What every kind of posterior offers. tests/fitting/test_posteriors.py holds each kind to it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.folds import Folds
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.model.parts import KernelPart, NonlinearPart, Part, Quadratic, Trend
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.additive import ADDITIVE_KERNEL, NARROWING, Bumps
from vkoga2l.numerics.covariance import KernelSum, as_sum
from vkoga2l.numerics.least_squares import NewtonBasis
from vkoga2l.numerics.moving import on_device
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling


class Residuals(NamedTuple):
    """Of rows that were left out."""

    errors: Tensor  # (rows, q): target minus prediction.
    variances: Tensor  # (rows,): the posterior's, without noise and for a signal variance of one.
    noises: Tensor  # (rows,): of a row of average weight at each place, in the same units.


class Posterior(ABC):
    """A model of q targets in the fit's units. A row's noise variance is `noise` over its weight."""

    hyperparameters: Hyperparameters
    noise: float
    centers: Tensor  # (n, b), embedded.
    coefficients: Tensor  # (n, q)
    # The variance is the squared power function of this basis, plus ‖Φ M‖² for this M if there is one.
    basis: NewtonBasis
    coefficient_root: Tensor | None = None

    @abstractmethod
    def cross_validate(self, rows: Rows, folds: Folds) -> Residuals:
        """For scaled training `rows`: what a refit without each row's fold would give at that row.

        The refit keeps the hyperparameters, the noise level and any inducing points.
        """

    def errors_by_size(self, rows: Rows, left_out: bool) -> Iterator[Tensor]:
        """Chunks (rows, n, q) of the errors of the models on the first 1 to n centers, if those nest."""
        raise NotImplementedError

    @property
    def variance_model(self) -> "Posterior":
        """The posterior that gives the variance. A model that has none to store names a stand-in here."""
        return self

    def parts(self) -> tuple[Part, ...]:
        """The mean as a sum: one kernel expansion for each joint scale, one for all others, and the trend."""
        embedding, kernel = self.hyperparameters.embedding, self.hyperparameters.kernel
        terms = as_sum(kernel, self.centers.shape[1])
        *matrices, _ = terms.split(embedding.matrix.T)
        *centers, trend_centers = terms.split(self.centers)
        parts: list[Part] = [
            KernelPart(a.T.contiguous(), scale.kernel, c.contiguous(), scale.amplitude * self.coefficients)
            for scale, a, c in zip(terms.joint_scales, matrices, centers, strict=False)
        ]
        if bumps := terms.bumps(self.centers):
            parts.insert(0, _additive_part(terms, embedding.matrix, bumps, self.coefficients))
        if not isinstance(kernel, KernelSum):
            if (units := embedding.units) and isinstance(expansion := parts[0], KernelPart):
                zeros = self.coefficients.new_zeros(len(units.biases), self.coefficients.shape[1])
                return (NonlinearPart(units, expansion, zeros[:, 0], zeros),)
            return tuple(parts)
        slopes = terms.split(embedding.projection)[-1] @ (trend_centers.T @ self.coefficients)
        if units := embedding.units:
            (expansion,), inputs = parts, len(units.weights)
            assert isinstance(expansion, KernelPart) and kernel.modulated
            expansion = replace(expansion, coefficients=expansion.coefficients * self.centers[:, -1:].exp())
            parts = [NonlinearPart(units, expansion, embedding.projection[inputs:, -1], slopes[inputs:])]
            slopes = slopes[:inputs]
        parts.append(Trend(terms.constant * self.coefficients.sum(0), slopes))
        if kernel.quadratic:
            p = (
                kernel.quadratic_coordinates(self.centers)
                @ kernel.quadratic_coordinates(embedding.projection).T
            )
            curvatures = torch.einsum("ni,nj,nq->ijq", p, p, self.coefficients)
            parts.append(Quadratic((curvatures + curvatures.transpose(0, 1)) / 2))
        return tuple(parts)

    def mean(self, u: Tensor) -> Tensor:
        """(rows, q), at scaled inputs (rows, d)."""
        w = self.hyperparameters.embedding.warped(u)
        return reduce(torch.add, (part.values(w) for part in self.parts()))

    def variance(self, u: Tensor) -> Tensor:
        """(rows,), at scaled inputs (rows, d): without noise, and for a signal variance of one."""
        model = self.variance_model
        return model.basis.variance(model.hyperparameters.embedding(u), model.coefficient_root)

    def submodel(self, scaling: Scaling, targets: Tensor) -> Submodel:
        """The mean as a saved model holds it, on the CPU, for those of its `targets`."""
        learned = self.hyperparameters
        regularization = learned.regularization
        if isinstance(learned.kernel, KernelSum):
            # It goes with the leading part, for which all that the others explain is noise.
            regularization = min(1.0, regularization / learned.kernel.scales[0].amplitude)
        parts = learned.embedding.warp, targets, self.parts(), learned.structure, regularization
        return on_device(Submodel(scaling, *parts, learned.embedding.network), "cpu")

    def variance_term(self, scaling: Scaling, targets: Tensor, signal: Tensor) -> VarianceTerm:
        """The variance as a saved model holds it, on the CPU, with a `signal` variance for each target."""
        model = self.variance_model
        learned, shift, root = model.hyperparameters, model.basis.shift, model.coefficient_root
        noise, center_noise = (model.noise, shift) if isinstance(shift, Tensor) else (shift, None)
        # Rounded as in the file, so that saving changes nothing.
        root = None if root is None else root.float().double()
        kernel = learned.embedding, learned.kernel, model.centers.contiguous()
        return on_device(
            VarianceTerm("fit", scaling, *kernel, noise, root, targets, signal, center_noise), "cpu"
        )

    def layer_term(self, scaling: Scaling, targets: Tensor, signal: Tensor) -> VarianceTerm:
        """As `variance_term`, for a nonlinear layer: with its noise, and as a feature of the local scale."""
        slopes = self.hyperparameters.noise_slopes
        assert slopes is not None
        log_noise = on_device(Trend(slopes.new_full((1,), self.noise).log(), slopes[:, None]), "cpu")
        return replace(self.variance_term(scaling, targets, signal), role="layer", log_noise=log_noise)

    def _residuals(self, errors: Tensor, variances: Tensor, rows: Rows) -> Residuals:
        return Residuals(errors, variances, self.noise * self.hyperparameters.noise_factors(rows.x))


def _additive_part(kernel: KernelSum, matrix: Tensor, bumps: Bumps, coefficients: Tensor) -> KernelPart:
    """The additive scales, each of which takes one input, as one expansion in their bumps.

    A bump's own length scales undo any diagonal A. So the part can lead, with the A of the one Gaussian
    that has the same variance and the same mean square slopes as all the scales together.
    """
    curvatures = torch.zeros_like(matrix[0])
    for scale, columns in zip(kernel.scales, kernel.split(matrix.T), strict=False):
        slope = scale.kernel.evaluate_with_slope_(matrix.new_zeros(1))[1]
        curvatures -= scale.amplitude * slope / 2 * columns.square().sum(1)
    diagonal = (curvatures / sum(scale.amplitude for scale in kernel.scales)).sqrt()
    stretches = kernel.additive_coordinates(matrix.T).T[bumps.coordinates] / diagonal
    centers = bumps.places[:, None] * stretches / stretches.square().sum(1, keepdim=True)
    factors = bumps.heights[:, None] * (bumps.features.T @ coefficients)
    return KernelPart(diagonal.diag(), ADDITIVE_KERNEL, centers, factors, NARROWING * stretches)


def nested_errors(features: Tensor, scores: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Pieces of the `features` (rows, n), each with the errors (rows, n, q) of their first 1 to n terms."""
    step = max(1, 2**20 // scores.numel())
    for piece, values in zip(features.split(step), y.split(step), strict=True):
        yield piece, values[:, None] - (piece[:, :, None] * scores).cumsum_(1)
