"""What is learned before the coefficients: A, the warps, the kernel and the noise level λ."""

from dataclasses import dataclass, replace

import torch

from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.covariance import Covariance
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

    @classmethod
    def initial(cls, rows: Rows, settings: Settings) -> "Hyperparameters":
        """A = εI, or its first rows, with straight warps and the configured kernel and λ."""
        metric, inputs = settings.metric, rows.x.shape[1]
        rank = min(inputs, metric.rank or (_AUTO_RANK if metric.structure == "auto" else inputs))
        structure = "rectangular" if rank < inputs else metric.structure.replace("auto", "full")
        matrix = metric.epsilon * torch.eye(rank, inputs, dtype=rows.x.dtype, device=rows.x.device)
        warp = None
        if settings.warp.enabled:
            warp = Warp.identity(rows.gathered(_KNOT_SAMPLE_ROWS).x, settings.warp.knots)
        kernel = _configured_kernel(settings.kernel, rank)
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
        """The rows with z = A w / √d in place of their scaled inputs."""
        return rows.mapped(self.embedding.in_chunks)

    def on(self, device: torch.device | str) -> "Hyperparameters":
        """A copy on `device`, cut off from autograd."""
        return replace(self, embedding=self.embedding.detached(device))


def _configured_kernel(kernel: KernelSettings, dimension: int) -> Kernel:
    if kernel.family == "auto":
        return Kernel("matern", 2)
    if kernel.family == "wendland":
        return Kernel("wendland", kernel.order or 0, dimension)
    return Kernel(kernel.family, int(kernel.nu or 0))
