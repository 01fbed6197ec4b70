"""The terms of a model's variance."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from vkoga2l.numerics.covariance import Covariance, KernelSum
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.expansion import model_variance
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION, NewtonBasis
from vkoga2l.numerics.scaling import Scaling


@dataclass(frozen=True)
class ErrorTerm:
    """signal · (power² + ‖Φ posterior‖²), in standardized units, where Φ is the centers' Newton basis.

    The `role` says whose uncertainty it is: the `fit`'s own, that of the `gaps` between the levels or
    designs that were run, or a `base` model's.
    """

    role: str
    scaling: Scaling
    embedding: Embedding
    kernel: Covariance
    centers: Tensor  # (n, b), already embedded
    shift: float  # On the diagonal of K_nn.
    posterior: Tensor | None  # (n, n) upper triangular; an interpolant has none.
    targets: Tensor
    signal: Tensor  # One for each of `targets`.

    @cached_property
    def _basis(self) -> NewtonBasis:
        return NewtonBasis(self.kernel, self.centers, self.shift)

    @cached_property
    def _leading_basis(self) -> NewtonBasis:
        """A trend has no distance at which it is forgotten, so the power function is the first scale's."""
        if not isinstance(self.kernel, KernelSum):
            return self._basis
        centers = self.kernel.split(self.centers)[0]
        return NewtonBasis(self.kernel.scales[0].kernel, centers, LEAST_REGULARIZATION)

    def embed(self, x: Tensor) -> Tensor:
        return self.embedding(self.scaling(x))

    def shape(self, x: Tensor) -> Tensor:
        """(rows,): the variance for a signal of one."""
        return model_variance(self._basis, self.posterior, self.embed(x))

    def power(self, x: Tensor) -> Tensor:
        basis = self._leading_basis
        return model_variance(basis, None, self.embed(x)[:, : basis.translates.points.shape[1]]).sqrt()

    def weighted(self, factors: Tensor) -> "ErrorTerm | None":
        """Times one factor for each of the model's targets. A zero removes that target."""
        own = factors[self.targets]
        kept = own != 0
        return (
            replace(self, targets=self.targets[kept], signal=(self.signal * own)[kept])
            if kept.any()
            else None
        )
