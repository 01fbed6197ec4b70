"""What is learned before the coefficients: A, the warps, the kernel and the noise level λ."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.covariance import Covariance, KernelSum
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp
from vkoga2l.settings.fit import KernelSettings, Settings

# Beyond this many inputs metric.structure=auto makes A rectangular: a few hundred centers cannot
# resolve more directions, and each one costs time in every prediction.
_AUTO_RANK = 32
_KNOT_SAMPLE_ROWS = 10_000


@dataclass(frozen=True)
class Hyperparameters:
    embedding: Embedding  # The first layer: the warps and A.
    kernel: Covariance
    regularization: float  # λ: the noise variance of a row of average weight, relative to the kernel.
    structure: str  # Of A.
    # Of the log noise, on the features of an embedding with hidden units.
    noise_slopes: Tensor | None = field(default=None, kw_only=True)

    @classmethod
    def initial(cls, rows: Rows, settings: Settings) -> "Hyperparameters":
        """A = εI, or its first rows, with straight warps and the configured kernel and λ."""
        metric, inputs = settings.metric, rows.x.shape[1]
        rank = min(inputs, metric.rank or (_AUTO_RANK if metric.structure == "auto" else inputs))
        structure = "rectangular" if rank < inputs else metric.structure.replace("auto", "full")
        matrix = metric.epsilon * torch.eye(rank, inputs, dtype=rows.x.dtype, device=rows.x.device)
        warp = None
        if settings.warps:
            warp = Warp.identity(rows.gathered(_KNOT_SAMPLE_ROWS).x, settings.warp.knots)
        kernel = configured_kernel(settings.kernel, rank)
        return cls(Embedding(matrix, warp), kernel, settings.rippa.regularization, structure)

    @classmethod
    def of(cls, submodel: Submodel) -> "Hyperparameters":
        """Those of a fitted submodel's leading part."""
        return cls(submodel.embedding, submodel.leading.kernel, submodel.regularization, submodel.structure)

    @property
    def radial(self) -> Kernel:
        """The kernel, for the stages that take a single radial function and not a sum."""
        assert isinstance(self.kernel, Kernel)
        return self.kernel

    def embed(self, rows: Rows) -> Rows:
        """The rows with z = A w / √d in place of their scaled inputs, and weights that follow the noise."""
        return replace(rows, x=self.embedding.in_chunks(rows.x), weights=self.precisions(rows))

    def noise_factors(self, u: Tensor) -> Tensor:
        """(rows,): the noise at scaled inputs (rows, d), over λ."""
        if self.noise_slopes is None:
            return u.new_ones(len(u))
        return (self.embedding.features(u) @ self.noise_slopes).exp()

    def precisions(self, rows: Rows) -> Tensor | None:
        """(rows, 1): λ over the noise of each of the scaled `rows`. None if that is one for all."""
        if self.noise_slopes is None:
            return rows.weights
        return (1 if rows.weights is None else rows.weights) / self.noise_factors(rows.x)[:, None]

    def times(self, factor: float) -> "Hyperparameters":
        """With a sum of kernels that has no quadratic term, and the noise, multiplied by `factor`."""
        kernel, matrix = self.kernel, self.embedding.matrix.clone()
        assert isinstance(kernel, KernelSum) and not kernel.quadratic
        kernel.split(matrix.T)[-1].mul_(factor**0.5)
        scales = tuple(scale._replace(amplitude=factor * scale.amplitude) for scale in kernel.scales)
        kernel = replace(kernel, scales=scales, constant=factor * kernel.constant)
        embedding = replace(self.embedding, matrix=matrix)
        return replace(self, embedding=embedding, kernel=kernel, regularization=factor * self.regularization)

    def on(self, device: torch.device | str) -> "Hyperparameters":
        """A copy on `device`, cut off from autograd."""
        return replace(self, embedding=self.embedding.detached(device))


def configured_kernel(kernel: KernelSettings, dimension: int) -> Kernel:
    """The built-in kernel. A user's has a default here, for the trial fits that cannot use it."""
    if kernel.family in ("auto", "user"):
        return Kernel("matern", 2)
    if kernel.family == "wendland":
        return Kernel("wendland", kernel.order or 0, dimension)
    return Kernel(kernel.family, int(kernel.nu or 0))
