import pytest
import torch
from helpers import dense, uniform

from vkoga2l.numerics.coverage import covering_scale, noise_ratios
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import NewtonBasis, NormalEquations
from vkoga2l.numerics.rows import Rows

KERNEL, MU = Kernel("matern", 1), 0.05
Z, Y, CENTERS = uniform(30, 2), uniform(30, 2, seed=1), uniform(6, 2, seed=2)


def coefficients(z, y, centers, kernel=KERNEL, mu=MU):
    basis = NewtonBasis(kernel, centers)
    ridge = NormalEquations.over(basis, [Rows.whole(z, y)]).solve(mu)
    return basis.whitener @ ridge.weights


def dense_coefficients(z, y, centers, mu=MU):
    matrix = dense(KERNEL, z, centers)
    return torch.linalg.solve(matrix.T @ matrix + mu * dense(KERNEL, centers, centers), matrix.T @ y)


def left_out_errors(centers, mu=MU):
    others = [torch.arange(len(Z)) != i for i in range(len(Z))]
    return torch.cat(
        [Y[~o] - dense(KERNEL, Z[~o], centers) @ dense_coefficients(Z[o], Y[o], centers, mu) for o in others]
    )


def test_many_chunks_equal_a_dense_solve():
    z, y = uniform(8000, 6), uniform(8000, 2, seed=1)
    torch.testing.assert_close(
        coefficients(z, y, 2 * z[:140]), dense_coefficients(z, y, 2 * z[:140]), rtol=0, atol=1e-5
    )


def test_the_best_regularization_is_that_of_brute_force():
    basis, rows, choices = NewtonBasis(KERNEL, CENTERS), Rows.whole(Z, Y), [1e-4, 1e-2, 1.0]
    errors = {mu: float(left_out_errors(CENTERS, mu).square().mean()) for mu in choices}
    best, error = NormalEquations.over(basis, [rows]).best_regularization(basis, rows, choices)
    assert (best, error) == (min(errors, key=errors.get), pytest.approx(min(errors.values())))


def test_a_smooth_kernel_on_exact_data_keeps_its_digits():
    z = 0.5 * uniform(2000, 2)
    y, kernel = torch.sin(3 * z.sum(1, keepdim=True)), Kernel("gaussian")
    assert torch.linalg.cond(dense(kernel, z[:150], z[:150])) > 1e16
    assert (dense(kernel, z, z[:150]) @ coefficients(z, y, z[:150], kernel, 1e-10) - y).abs().max() < 1e-4


def test_a_newton_basis_takes_a_shift_for_each_center():
    shift, new = (5 * uniform(30, seed=4)).exp() / 100, 2 * uniform(9, 2, seed=3)
    cross = dense(KERNEL, new, Z)
    expected = 1 - (cross * torch.linalg.solve(dense(KERNEL, Z, Z) + shift.diag(), cross.T).T).sum(1)
    torch.testing.assert_close(NewtonBasis(KERNEL, Z, shift).variance(new), expected)


@pytest.mark.parametrize("weights_are_precisions", [True, False])
def test_held_out_errors_give_signal_and_noise(weights_are_precisions):
    generator = torch.Generator().manual_seed(0)
    variances = torch.rand(20_000, generator=generator, dtype=torch.float64) ** 4
    weights = torch.randn(20_000, generator=generator, dtype=torch.float64).exp()
    noise = 0.04 / weights**weights_are_precisions
    errors = torch.randn(20_000, 1, generator=generator) * (4 * variances + noise).sqrt()[:, None]
    ratio, noises = noise_ratios(errors, variances, 1e-6, weights)
    signal = covering_scale(errors.square() / (variances[:, None] + noises))
    assert float(signal) == pytest.approx(4, rel=0.2)
    torch.testing.assert_close(signal * noises[:, 0], noise, rtol=0.3, atol=0)
    assert float(signal * ratio) == pytest.approx(0.04, rel=0.3)
