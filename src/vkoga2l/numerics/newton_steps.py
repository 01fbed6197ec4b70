"""The Newton basis of a greedy pass. A step reads nothing back, so a GPU never waits for the host."""

import torch
from torch import Tensor

from vkoga2l.numerics.covariance import Covariance, translates_of
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows


class NewtonSteps:
    """The basis, the residual and the squared power function at this rank's rows."""

    def __init__(self, kernel: Covariance, shift: float, rows: Rows, taken: Tensor, capacity: int) -> None:
        z = rows.x
        self.kernel, self.rows, self.taken = kernel, rows, taken
        self.centers, self.weights = z.new_zeros(capacity, z.shape[1]), z.new_zeros(capacity, rows.y.shape[1])
        self.lower, self._basis = z.new_zeros(capacity, capacity), z.new_empty(capacity, len(z))
        self._translates = translates_of(kernel, z)
        self.residual = rows.y.T.clone(memory_format=torch.contiguous_format)
        self.power = self._translates.diagonal(z) + shift

    def begin(self, centers: Tensor, lower: Tensor, weights: Tensor) -> None:
        """Start from given centers (n, b), with their Cholesky factor (n, n) and weights (n, q)."""
        z, known = self.rows.x, len(centers)
        if known:
            self.centers[:known], self.lower[:known, :known], self.weights[:known] = centers, lower, weights
            translates = translates_of(self.kernel, centers)
            for chunk in row_chunks(z, known, least=1024):
                part = torch.linalg.solve_triangular(lower, translates.matrix(z[chunk]).T, upper=False)
                self._basis[:known, chunk] = part
                self.residual[:, chunk] -= weights.T @ part
                self.power[chunk] -= part.square().sum(0)
        self.power.clamp_(min=0).masked_fill_(self.taken, 0)
        self.residual.masked_fill_(self.taken, 0)

    def add(self, size: int, index: Tensor, owner: int) -> None:
        """Make the row at `index`, (1,), of the rank `owner` the center after the first `size`."""
        z, world, basis = self.rows.x, self.rows.world, self._basis[:size]
        widths = [1, z.shape[1], len(self.residual), size]
        if owner == world.rank:
            # The CPU has the number at hand, and a view is cheaper than a copy.
            at = int(index) if z.is_cpu else index
            pick = torch.cat([self.power[None, at], z.T[:, at], self.residual[:, at], basis[:, at]]).view(-1)
        else:
            pick = z.new_empty(sum(widths))
        pick = world.broadcast_(pick, owner)
        center_power, center, center_residual, earlier = pick.split_with_sizes(widths)

        pivot, v, weights = center_power.sqrt(), self._basis[size], self.weights[size]
        torch.addmv(self._column(center), basis.T, earlier, alpha=-1, out=v).div_(pivot)
        torch.div(center_residual, pivot, out=weights)
        torch.cat([earlier, pivot], out=self.lower[size, : size + 1])
        self.centers[size] = center
        self.residual.addr_(weights, v, alpha=-1)
        self.power.addcmul_(v, v, value=-1).clamp_(min=0)
        if owner == world.rank:
            # What the μ on the diagonal amounts to. A power of zero also bars a second pick.
            self.power.index_fill_(0, index, 0)
            self.taken.index_fill_(0, index, True)
        self.residual.masked_fill_(self.taken, 0)

    def _column(self, center: Tensor) -> Tensor:
        if not center.is_cpu and isinstance(self.kernel, Kernel) and self.kernel.has_cusp:
            # Translates would look for close pairs, which waits for the device.
            return self.kernel.evaluate_((self.rows.x - center).square_().sum(1))
        return self._translates.matrix(center[None])[0]


def largest(values: Tensor) -> Tensor:
    """(1,): the maximum, which a rank without rows must also have."""
    return values.amax(0, keepdim=True) if len(values) else values.new_zeros(1)
