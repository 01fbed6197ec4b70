"""What the first stages learn and the later ones use."""

from dataclasses import dataclass, replace

import torch

from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.covariance import Covariance
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp
from vkoga2l.settings.fit import KernelSettings, MetricSettings, WarpSettings

# Beyond this many inputs metric.structure=auto makes A rectangular: a few hundred centers cannot
# resolve more directions, and each one costs time in every prediction.
AUTO_RANK = 32
_KNOT_SAMPLE_ROWS = 10_000


@dataclass(frozen=True)
class Geometry:
    embedding: Embedding
    kernel: Covariance
    regularization: float
    structure: str

    @classmethod
    def of(cls, branch: Submodel) -> "Geometry":
        """Of a fitted branch's leading part."""
        return cls(branch.embedding, branch.leading.kernel, branch.regularization, branch.structure)

    @property
    def radial(self) -> Kernel:
        """For the stages that take a single kernel, not a sum."""
        assert isinstance(self.kernel, Kernel)
        return self.kernel

    def embed(self, rows: Rows) -> Rows:
        return rows.mapped(self.embedding.in_chunks)

    def on(self, device: torch.device | str) -> "Geometry":
        """A copy on `device`, cut off from autograd."""
        return replace(self, embedding=self.embedding.detached(device))

    def stretched(self, factor: float) -> "Geometry":
        return replace(self, embedding=replace(self.embedding, matrix=self.embedding.matrix * factor))


def initial_geometry(
    rows: Rows, metric: MetricSettings, warps: WarpSettings, kernel: KernelSettings, regularization: float
) -> Geometry:
    """A = εI, or its first rows, and no warping yet."""
    inputs = rows.x.shape[1]
    rank = min(inputs, metric.rank or (AUTO_RANK if metric.structure == "auto" else inputs))
    structure = "rectangular" if rank < inputs else metric.structure.replace("auto", "full")
    matrix = metric.epsilon * torch.eye(rank, inputs, dtype=rows.x.dtype, device=rows.x.device)
    warp = Warp.identity(rows.gathered(_KNOT_SAMPLE_ROWS).x, warps.knots) if warps.enabled else None
    return Geometry(Embedding(matrix, warp), _initial_kernel(kernel, rank), regularization, structure)


def _initial_kernel(kernel: KernelSettings, dimension: int) -> Kernel:
    if kernel.family == "auto":
        return Kernel("matern", 2)
    if kernel.family == "wendland":
        return Kernel("wendland", kernel.order or 0, dimension)
    return Kernel(kernel.family, int(kernel.nu or 0))
