import pytest
import torch
from helpers import dense, uniform

from vkoga2l.numerics.calibration import calibrate
from vkoga2l.numerics.expansion import Expansion
from vkoga2l.numerics.greedy import Rule, Selection, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import NewtonBasis, NormalEquations
from vkoga2l.numerics.rows import Rows

KERNEL, MU = Kernel("matern", 1), 0.05
Z, Y, CENTERS = uniform(30, 2), uniform(30, 2, seed=1), uniform(6, 2, seed=2)


def fitted(z, y, centers, kernel=KERNEL, mu=MU):
    basis = NewtonBasis(kernel, centers)
    ridge = NormalEquations.over(basis, [Rows.whole(z, y)]).solve(mu)
    return Expansion(basis, ridge.scores, ridge)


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
        fitted(z, y, 2 * z[:140]).coefficients, dense_coefficients(z, y, 2 * z[:140]), rtol=0, atol=1e-5
    )


def test_leading_centers_are_the_smaller_models_with_their_leave_one_out_errors():
    model, rows = fitted(Z, Y, CENTERS), Rows.whole(Z, Y)
    (plain,), (left_out,) = model.errors_by_size(rows), model.errors_by_size(rows, fitted=True)
    for size in (1, 4, 6):
        centers = CENTERS[:size]
        torch.testing.assert_close(
            plain[:, size - 1], Y - dense(KERNEL, Z, centers) @ dense_coefficients(Z, Y, centers)
        )
        torch.testing.assert_close(left_out[:, size - 1], left_out_errors(centers))
    torch.testing.assert_close(model.held_out(Rows.whole(Z, Y))[0], left_out_errors(CENTERS))


def test_the_best_regularization_is_that_of_brute_force():
    basis, rows, choices = NewtonBasis(KERNEL, CENTERS), Rows.whole(Z, Y), [1e-4, 1e-2, 1.0]
    errors = {mu: float(left_out_errors(CENTERS, mu).square().mean()) for mu in choices}
    best, error = NormalEquations.over(basis, [rows]).best_regularization(basis, rows, choices)
    assert (best, error) == (min(errors, key=errors.get), pytest.approx(min(errors.values())))


def test_a_smooth_kernel_on_exact_data_keeps_its_digits():
    z = 0.5 * uniform(2000, 2)
    y, kernel = torch.sin(3 * z.sum(1, keepdim=True)), Kernel("gaussian")
    assert torch.linalg.cond(dense(kernel, z[:150], z[:150])) > 1e16
    assert (
        dense(kernel, z, z[:150]) @ fitted(z, y, z[:150], kernel, 1e-10).coefficients - y
    ).abs().max() < 1e-4


def test_with_all_rows_as_centers_the_variance_is_a_gaussian_process_s():
    model, new = fitted(Z, Y, Z), 2 * uniform(9, 2, seed=3)
    cross = dense(KERNEL, new, Z)
    expected = 1 - (cross @ (dense(KERNEL, Z, Z) + MU * torch.eye(30, dtype=Z.dtype)).inverse() * cross).sum(
        1
    )
    torch.testing.assert_close(model.basis.variance(new, model.posterior), expected)


def test_a_newton_basis_takes_a_shift_for_each_center():
    shift, new = (5 * uniform(30, seed=4)).exp() / 100, 2 * uniform(9, 2, seed=3)
    cross = dense(KERNEL, new, Z)
    expected = 1 - (cross * torch.linalg.solve(dense(KERNEL, Z, Z) + shift.diag(), cross.T).T).sum(1)
    torch.testing.assert_close(NewtonBasis(KERNEL, Z, shift).variance(new), expected)


def test_an_interpolant_s_left_out_errors_equal_those_of_least_squares_on_all_rows():
    selection = select_exactly(Selection.through(KERNEL, MU, Z[:0], Y[:0]), Rows.whole(Z, Y), Rule(1), 30)
    errors, variances = fitted(Z, Y, Z).held_out(Rows.whole(Z, Y))
    found = Expansion.interpolating(selection).held_out_centers()
    torch.testing.assert_close(found, (errors[selection.ids], variances[selection.ids]))


def test_calibration_recovers_signal_and_noise():
    generator = torch.Generator().manual_seed(0)
    variances = torch.rand(20_000, generator=generator, dtype=torch.float64) ** 4
    errors = torch.randn(20_000, 1, generator=generator) * (4 * variances[:, None] + 0.04).sqrt()
    signal, noise = calibrate(errors, variances)
    assert (float(signal), float(noise)) == (pytest.approx(4, rel=0.2), pytest.approx(0.04, rel=0.3))
