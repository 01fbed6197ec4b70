"""Kernel matrices between two sets of points, in cache-sized pieces."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from vkoga2l.numerics.closed_form import takes_gradients
from vkoga2l.numerics.kernels import Kernel

# 4 MB: smaller chunks lose more to starting threads than they gain from a nearer cache.
_CPU_CHUNK_ENTRIES = 2**19
_GPU_CHUNK_ENTRIES = 2**25
_LEAST_CHUNK_ROWS = 64
# A squared distance below this share of ‖z‖² has lost six digits or more.
_CLOSE = 2e-6


def row_chunks(rows: Tensor, width: int, least: int = _LEAST_CHUNK_ROWS) -> Iterator[slice]:
    """Slices of `rows` such that a chunk × `width` matrix stays in the cache."""
    entries = _CPU_CHUNK_ENTRIES if rows.is_cpu else _GPU_CHUNK_ENTRIES
    step = max(least, entries // max(width, 1) // 16 * 16)
    return (slice(start, start + step) for start in range(0, len(rows), step))


class Translates:
    """The functions φ(‖s ⊙ (· − c)‖) for fixed points c of shape (…, n, b). s is `inverse_scales`, or 1."""

    def __init__(self, kernel: Kernel, points: Tensor, inverse_scales: Tensor | None = None) -> None:
        self.kernel = kernel
        self.points, self.inverse_scales = points, inverse_scales
        self._stretch = None if inverse_scales is None else inverse_scales.square()
        self._pulled = points if self._stretch is None else self._stretch * points
        norms = (self._pulled * points).sum(-1, keepdim=True)
        stretch = torch.ones_like(norms) if self._stretch is None else self._stretch
        self._lifted = torch.cat([-2 * self._pulled, stretch, norms], -1).mT.contiguous()

    @classmethod
    def exact(cls, points: Tensor) -> "Translates":
        """Translates for measuring distances alone. Their kernel has a cusp, so close pairs are exact."""
        return cls(Kernel("matern"), points)

    def nearest(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's squared distance to its nearest point, and that point's index."""
        distance, index = z.new_empty(len(z)), z.new_empty(len(z), dtype=torch.long)
        for chunk in row_chunks(z, len(self.points)):
            distance[chunk], index[chunk] = self.squared_distances(z[chunk]).min(1)
        return distance, index

    def squared_distances(self, z: Tensor, out: Tensor | None = None) -> Tensor:
        """(…, rows, n), as the single product [z, ‖z‖², 1] · [−2c, 1, ‖c‖²], or its like with scales."""
        squares = z * z
        norms = squares.sum(-1, True)
        lifted = torch.cat([z, norms if self._stretch is None else squares, torch.ones_like(norms)], -1)
        squared = torch.matmul(lifted, self._lifted, out=out)
        if self.kernel.has_cusp:
            # The product cancels for close pairs, and only a cusp passes that error on undamped.
            close = (squared <= max(_CLOSE, 100 * torch.finfo(z.dtype).eps) * norms).nonzero(as_tuple=True)
            *batch, row, column = close
            gaps = (z[(*batch, row)] - self.points[(*batch, column)]).square()
            squared[close] = (gaps if self._stretch is None else gaps * self._stretch[column]).sum(-1)
        return squared

    def matrix(self, z: Tensor) -> Tensor:
        """(…, rows, n): the kernel between z (…, rows, b) and the points."""
        if takes_gradients(z):
            return _DifferentiableMatrix.apply(z, self)
        return self.kernel.evaluate_(self.squared_distances(z))

    def matrix_with_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """`matrix`, and the slope φ'(r)/r of the same shape."""
        return self.kernel.evaluate_with_slope_(self.squared_distances(z))

    def pull_back(self, weighted_slope: Tensor, z: Tensor) -> Tensor:
        """The gradient of Σ w_ij φ_j(z_i) with respect to z, given w ⊙ slope."""
        if self._stretch is None:
            return pull_back(weighted_slope, z, self.points)
        return (weighted_slope @ self._stretch) * z - weighted_slope @ self._pulled

    def diagonal(self, z: Tensor) -> Tensor:
        """k(z, z) for each row."""
        return z.new_ones(len(z))

    def combine(self, z: Tensor, coefficients: Tensor) -> Tensor:
        """Σ_j coefficients_j φ(‖z − c_j‖), shape (rows, outputs), in bounded memory."""
        if z.shape[0] <= _LEAST_CHUNK_ROWS or takes_gradients(z):
            return torch.mm(self.matrix(z), coefficients)
        result = z.new_empty(len(z), coefficients.shape[1])
        chunks = list(row_chunks(z, len(self.points)))
        # Reused, because the allocator may hand back fresh pages each time, which doubles the cost.
        buffers = z.new_empty(2, len(z[chunks[0]]), len(self.points))
        for chunk in chunks:
            squared, scratch = buffers[:, : len(z[chunk])]
            matrix = self.kernel.evaluate_(self.squared_distances(z[chunk], squared), scratch)
            torch.mm(matrix, coefficients, out=result[chunk])
        return result


class _DifferentiableMatrix(torch.autograd.Function):
    """`Translates.matrix` as one step of autograd. The points are constants."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, translates: Translates) -> Tensor:
        matrix, ctx.slope = translates.matrix_with_slope(z)
        ctx.translates, ctx.z = translates, z.detach()
        return matrix

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None]:
        return ctx.translates.pull_back(upstream[0] * ctx.slope, ctx.z), None


def pull_back(weighted_slope: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The gradient of Σ w_ij φ(‖a_i − b_j‖) with respect to a, given w ⊙ slope."""
    return weighted_slope.sum(-1, keepdim=True) * a - weighted_slope @ b
