"""Variable projection: the least-squares misfit as a function of the embedded rows and centers."""

import torch
from torch import Tensor

from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import CHUNK_ROWS, JITTER, NewtonBasis
from vkoga2l.numerics.linalg import add_gram_, cholesky, mirror, times_upper
from vkoga2l.numerics.pairwise import Translates, pull_back, row_chunks
from vkoga2l.numerics.rows import ALONE, World

# Bounds how far whitening can magnify the rounding of a float32 kernel matrix.
_SINGLE_JITTER = 1e-7


def projected_loss(
    kernel: Kernel,
    z: Tensor,
    y: Tensor,
    centers: Tensor,
    regularization: float,
    world: World = ALONE,
    dtype: torch.dtype = torch.float64,
    row_weights: Tensor | None = None,
) -> Tensor:
    """min over α of ‖K α − y‖² + μ αᵀ K_nn α, over the rows of all ranks.

    At the minimum α's own change does not count, so the gradient holds α fixed. The mean of the ranks'
    gradients is the whole one. The rows × centers arithmetic runs in `dtype`.
    """
    with torch.no_grad():
        basis = NewtonBasis(kernel, centers, JITTER if dtype == torch.float64 else _SINGLE_JITTER)
        points, rows, targets, whitener = (t.to(dtype) for t in (centers, z, y, basis.whitener))
        translates = Translates(kernel, points)
        roots = None if row_weights is None else row_weights.sqrt().to(dtype)
        targets = targets if roots is None else roots * targets
        gram, moment = torch.zeros_like(whitener), targets.new_zeros(len(centers), y.shape[1])
        pieces = []
        for chunk in row_chunks(rows, len(centers), CHUNK_ROWS):
            matrix, slope = translates.matrix_with_slope(rows[chunk])
            if roots is not None:
                matrix, slope = matrix.mul_(roots[chunk]), slope.mul_(roots[chunk])
            features = times_upper(matrix, whitener)
            add_gram_(gram, features)
            moment.addmm_(features.T, targets[chunk])
            pieces.append((chunk, features, slope))
        factor = cholesky(mirror(world.sum_(gram)).to(z.dtype), regularization)
        weights = torch.cholesky_solve(world.sum_(moment).to(z.dtype), factor.lower)
        alpha = basis.whitener @ weights

        misfit, by_z, by_centers = z.new_zeros(()), torch.empty_like(z), torch.zeros_like(centers)
        for chunk, features, slope in pieces:
            residual = features @ weights.to(dtype) - targets[chunk]
            misfit += residual.square().sum()
            if y.shape[1] == 1:
                slope.mul_(residual).mul_(alpha.T.to(dtype))
            else:
                slope.mul_(residual @ alpha.T.to(dtype))
            by_z[chunk] = pull_back(slope, rows[chunk], points)
            by_centers += pull_back(slope.T, points, rows[chunk])

        value = world.sum_(misfit) + regularization * weights.square().sum()
        slope = Translates(kernel, centers).matrix_with_slope(centers)[1].fill_diagonal_(0)
        by_penalty = regularization * pull_back(slope.mul_(alpha @ alpha.T), centers, centers)
        pairs = (z, 2 * world.size * by_z), (centers, 2 * (world.size * by_centers + by_penalty))
    return with_gradients(value, *pairs)
