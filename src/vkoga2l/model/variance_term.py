"""The terms of a model's variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.model.parts import Trend
from vkoga2l.numerics.closed_form import takes_gradients
from vkoga2l.numerics.covariance import Covariance, KernelSum, SumTranslates, translates_of
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import COINCIDENT
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION, NewtonBasis
from vkoga2l.numerics.linalg import times_upper
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.scaling import Scaling


@dataclass(frozen=True)
class TermAtRows:
    """For a signal of one, a term's covariance is k − Φ Ψᵀ."""

    kernel: Covariance
    z: Tensor  # (rows, b), embedded.
    features: Tensor  # Φ, (rows, n)
    explained: Tensor  # Ψ, (rows, n)
    variance: Tensor  # (rows,)

    @cached_property
    def translates(self) -> Translates | SumTranslates:
        return translates_of(self.kernel, self.z)

    def covariance_with(self, other: "TermAtRows") -> Tensor:
        """(rows, the other's rows)"""
        return other.translates.matrix(self.z) - self.features @ other.explained.mT

    def in_sets(self, count: int) -> "TermAtRows":
        """With the rows split into `count` sets along a new first axis, which `covariance_with` keeps."""
        parts = (self.z, self.features, self.explained, self.variance)
        return TermAtRows(self.kernel, *(part.unflatten(0, (count, -1)) for part in parts))


@dataclass(frozen=True)
class VarianceTerm:
    """signal · (power² + ‖Φ coefficient_root‖²) in standardized units, where Φ is the centers' Newton basis.

    The `role` says whose uncertainty it is: that of the `fit`, of the `gaps` between the levels or
    designs that were run, or of a `base` model. The variance of a nonlinear `layer` is not added to those.
    It can be far off where few rows are, so it only serves as a feature of a LocalScale.
    """

    role: str
    scaling: Scaling
    embedding: Embedding
    kernel: Covariance
    centers: Tensor  # (n, b), already embedded
    regularization: float  # The noise of a row, for a signal of one. It goes on the diagonal of K_nn.
    coefficient_root: Tensor | None  # (n, n) upper triangular; an interpolant has none.
    targets: Tensor  # (t,)
    signal: Tensor  # (t,)
    center_noise: Tensor | None = None  # (n,): on that diagonal instead. A new row keeps `regularization`.
    log_noise: Trend | None = None  # Of a layer: its noise, as a function of the embedding's features.

    @cached_property
    def basis(self) -> NewtonBasis:
        """Φ, which is factorized on first use."""
        noise = self.regularization if self.center_noise is None else self.center_noise
        return NewtonBasis(self.kernel, self.centers, noise)

    @cached_property
    def _factor(self) -> Tensor | None:
        return self.basis.variance_factor(self.coefficient_root)

    @cached_property
    def _leading_basis(self) -> NewtonBasis:
        """A trend has no distance at which it is forgotten, so the power function is the first scale's."""
        if not isinstance(self.kernel, KernelSum):
            return self.basis
        centers = self.kernel.split(self.centers)[0]
        return NewtonBasis(self.kernel.scales[0].kernel, centers, LEAST_REGULARIZATION)

    def embed(self, x: Tensor) -> Tensor:
        """(rows, b): encoded inputs in the coordinates of the centers."""
        return self.embedding(self.scaling(x))

    def unit_variance(self, x: Tensor) -> Tensor:
        """(rows,): the variance for a signal of one."""
        if takes_gradients(x) or self._factor is None:
            variance = self.basis.variance(self.embed(x), self.coefficient_root)
        else:
            variance = self.basis.variance_from(self.embed(x), self._factor)
        if self.log_noise is None:
            return variance
        return variance + self.log_noise.values(self.embedding.features(self.scaling(x)))[:, 0].exp()

    def at(self, x: Tensor) -> "TermAtRows":
        """The term at encoded rows, from which its covariances with other rows follow."""
        z, root = self.embed(x), self.coefficient_root
        features = times_upper(self.basis.translates.matrix(z), self.basis.whitener)
        explained = features if root is None else features - times_upper(features, root) @ root.T
        variance = (self.basis.translates.diagonal(z) - (features * explained).sum(1)).relu()
        return TermAtRows(self.kernel, z, features, explained, variance)

    def power(self, x: Tensor) -> Tensor:
        """(rows,): the power function of the leading kernel."""
        basis = self._leading_basis
        return basis.variance(self.embed(x)[:, : basis.translates.points.shape[1]]).sqrt()

    def is_far(self, x: Tensor, factor: float = 1.0) -> Tensor:
        """(rows,): whether the nearest center is over `factor` times the centers' spacing away.

        Nine in ten centers have a neighbour within that spacing.
        """
        some = self.centers[:: len(self.centers) // 500 + 1]
        spacing = torch.cdist(some, self.centers).kthvalue(min(2, len(self.centers)), 1).values.quantile(0.9)
        return Translates.exact(self.centers).nearest(self.embed(x))[0] > (factor * spacing).square()

    def is_center(self, x: Tensor) -> Tensor:
        """(rows,): whether an encoded row is one of the centers."""
        return Translates.exact(self.centers).nearest(self.embed(x))[0] <= COINCIDENT

    def weighted(self, factors: Tensor) -> "VarianceTerm | None":
        """A copy times `factors` (q,), one for each of the model's targets. A zero removes that target."""
        factors = factors[self.targets]
        if not (kept := factors != 0).any():
            return None
        return replace(self, targets=self.targets[kept], signal=(self.signal * factors)[kept])
