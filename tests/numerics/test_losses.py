import pytest
import torch
from helpers import KERNELS, dense, uniform
from scipy import stats

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.losses import KernelFlowLoss, LikelihoodLoss, RippaLoss, regularized_matrix
from vkoga2l.numerics.projection import projected_loss
from vkoga2l.numerics.user_kernel import UserKernel

NOISE = torch.tensor(0.01, dtype=torch.float64)


def rippa_loss(kernel, z, y, noise, folds=None):
    return RippaLoss(folds)(regularized_matrix(kernel, z, noise), y)


def refitting_errors(matrix, y, folds):
    errors, fold = torch.empty_like(y), torch.arange(len(y)) * folds // len(y)
    assert len(fold.unique()) == folds
    for number in range(folds):
        out, kept = fold == number, fold != number
        errors[out] = y[out] - matrix[out][:, kept] @ torch.linalg.solve(matrix[kept][:, kept], y[kept])
    return errors


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("folds", [2, 3, 5, 7, 19, 20])
def test_rippa_equals_refitting(folds, outputs):
    kernel, z, y = Kernel("matern", 1), uniform(2, 20, 3), uniform(2, 20, outputs, seed=1)
    matrices = torch.stack([dense(kernel, batch, batch) + NOISE * torch.eye(20) for batch in z.double()])
    expected = torch.stack([refitting_errors(*pair, folds) for pair in zip(matrices, y, strict=True)])
    torch.testing.assert_close(rippa_loss(kernel, z, y, NOISE, folds), expected.square().mean())


@pytest.mark.parametrize("folds", [None, 2, 3])
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_rippa_gradient_equals_finite_differences(kernel, folds):
    y = uniform(2, 7, 2, seed=1)
    inputs = (0.4 * uniform(2, 7, 2)).requires_grad_(), NOISE.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda z, noise: rippa_loss(kernel, z, y, noise, folds), inputs)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_gradient_of_a_is_right_on_repeated_rows(kernel):
    x, y = uniform(6, 2).repeat(2, 1), uniform(12, 1)
    matrix = (0.5 * uniform(2, 2, seed=2)).requires_grad_()
    assert torch.autograd.gradcheck(lambda a: rippa_loss(kernel, x @ a.T, y, NOISE), matrix)


def test_repeated_rows_without_regularization_are_retried():
    z = uniform(6, 2).repeat(2, 1).requires_grad_()
    loss = RippaLoss()
    value = loss(regularized_matrix(Kernel("matern"), z, 0 * NOISE), uniform(12, 1))
    assert loss.retried_with > 0
    assert torch.autograd.grad(value, z)[0].isfinite().all()


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("kernel", [Kernel("matern"), Kernel("matern", 2)], ids=str)
def test_projected_loss_is_the_minimum_and_has_its_gradient(kernel, outputs):
    z, centers, y = uniform(14, 2), uniform(4, 2, seed=1), uniform(14, outputs, seed=2)
    matrix, penalty = dense(kernel, z, centers), 0.1 * dense(kernel, centers, centers)
    alpha = torch.linalg.solve(matrix.T @ matrix + penalty, matrix.T @ y)
    expected = (matrix @ alpha - y).square().sum() + (alpha * (penalty @ alpha)).sum()
    inputs = z.requires_grad_(), centers.requires_grad_()
    double, single = (
        projected_loss(kernel, z, y, centers, 0.1, dtype=t) for t in (torch.float64, torch.float32)
    )
    torch.testing.assert_close(double.detach(), expected)
    assert torch.autograd.gradcheck(lambda z, c: projected_loss(kernel, z, y, c, 0.1), inputs)
    torch.testing.assert_close(
        torch.autograd.grad(single, inputs), torch.autograd.grad(double, inputs), atol=2e-3, rtol=0
    )


def test_the_likelihood_loss_is_that_of_the_likeliest_signal():
    z, y = uniform(9, 2), uniform(9, 2, seed=1)
    matrix = regularized_matrix(Kernel("matern", 1), z, NOISE)
    signals = torch.logspace(-1, 3, 400, dtype=torch.float64)
    best = max(stats.multivariate_normal(cov=signal * matrix).logpdf(y.T).sum() for signal in signals)
    expected = torch.tensor(-2 * best / y.numel() - 1).exp() / (2 * torch.pi)
    torch.testing.assert_close(LikelihoodLoss()(matrix, y), expected, rtol=1e-3, atol=0)


def test_the_kernel_flow_loss_is_the_relative_distance_of_two_interpolants():
    z, y = uniform(9, 2), uniform(9, 1, seed=1)
    matrix = regularized_matrix(Kernel("matern", 1), z, NOISE)
    whole = torch.linalg.solve(matrix, y)
    gap = whole - torch.cat([torch.linalg.solve(matrix[:4, :4], y[:4]), 0 * y[4:]])
    expected = (gap.T @ matrix @ gap) / (whole.T @ matrix @ whole)
    torch.testing.assert_close(KernelFlowLoss()(matrix, y), expected[0, 0])


@pytest.mark.parametrize(
    "kernel", [Kernel("matern", 2), UserKernel(function=lambda s: (-s.sqrt()).exp())], ids=str
)
@pytest.mark.parametrize(
    "loss", [RippaLoss(), LikelihoodLoss(), KernelFlowLoss()], ids=lambda one: type(one).__name__
)
def test_each_loss_has_its_gradient_with_weights_and_a_users_kernel(loss, kernel):
    y, roots = uniform(2, 7, 2, seed=1), 1.5 + uniform(2, 7, 1, seed=2)
    inputs = uniform(2, 7, 2).requires_grad_(), NOISE.clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda z, noise: loss(regularized_matrix(kernel, z, noise, roots), y), inputs
    )
