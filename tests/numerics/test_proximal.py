import pytest
import torch
from helpers import KERNELS, dense, uniform

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.projection import projected_loss
from vkoga2l.numerics.proximal import Penalties, carried_loss
from vkoga2l.numerics.rows import Rows


@pytest.mark.parametrize("kernel", KERNELS[:6:2], ids=str)
@pytest.mark.parametrize(("rows", "outputs", "weighted"), [(30, 1, True), (5, 1, False), (5, 2, True)])
def test_carried_loss_is_the_minimum_and_has_its_gradient(kernel, rows, outputs, weighted):
    inputs = uniform(rows, 3), uniform(8, 3, seed=1), uniform(8, 3, seed=2).exp()
    z, centers, inverse_scales = (tensor.requires_grad_() for tensor in inputs)
    y, previous = uniform(rows, outputs, seed=3), uniform(8, outputs, seed=4)
    weights = uniform(rows, 1, seed=5).exp() if weighted else torch.ones(rows, 1, dtype=y.dtype)

    matrix = kernel((inverse_scales * (z[:, None] - centers)).square().sum(-1))
    system = matrix.T @ (weights * matrix) + (0.3 + rows * 0.01) * torch.eye(8, dtype=y.dtype)
    alpha = torch.linalg.solve(system, matrix.T @ (weights * y) + 0.3 * previous)
    least = (weights * (matrix @ alpha - y).square()).sum()
    least = least + 0.3 * (alpha - previous).square().sum() + rows * 0.01 * alpha.square().sum()
    expected = least, alpha, torch.autograd.grad(least, inputs)

    batch = Rows.whole(z, y, weights if weighted else None)
    for dtype, tolerance in ((torch.float64, 1e-7), (torch.float32, 1e-3)):
        loss, found = carried_loss(
            kernel, batch, centers, inverse_scales, previous, Penalties(0.3, 0.01), dtype
        )
        results = loss, found, torch.autograd.grad(loss, inputs)
        torch.testing.assert_close(results, expected, rtol=tolerance, atol=tolerance)


def test_projected_loss_counts_rows_by_their_weights():
    kernel, y, weights = Kernel("matern", 2), uniform(20, 1, seed=2), uniform(20, 1, seed=3).exp()
    inputs = z, centers = uniform(20, 3).requires_grad_(), uniform(5, 3, seed=1).requires_grad_()
    matrix, penalty = dense(kernel, z, centers), 0.1 * dense(kernel, centers, centers)
    alpha = torch.linalg.solve(matrix.T @ (weights * matrix) + penalty, matrix.T @ (weights * y))
    least = (weights * (matrix @ alpha - y).square()).sum() + (alpha.T @ penalty @ alpha).sum()
    loss = projected_loss(kernel, z, y, centers, 0.1, row_weights=weights)
    torch.testing.assert_close(*((tensor, torch.autograd.grad(tensor, inputs)) for tensor in (loss, least)))
