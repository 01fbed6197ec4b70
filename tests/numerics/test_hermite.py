import numpy as np
import pytest
import torch
from helpers import uniform

from vkoga2l.numerics.hermite import Hermite, Radial, listed, tabled
from vkoga2l.numerics.hermite_solver import solve
from vkoga2l.numerics.kernels import Kernel

SMOOTH = [Kernel("matern", 2), Kernel("matern", 4), Kernel("gaussian")]


def system(kernel):
    return Hermite(
        (Radial(kernel), Radial(Kernel("gaussian"), 3.0, 0.2)),
        uniform(7, 3),
        2 * uniform(3, 2, seed=1),
        uniform(3, seed=2).abs(),
        0.1 * uniform(7, 4).abs(),
    )


@pytest.mark.parametrize("kernel", SMOOTH)
def test_the_matrix_equals_derivatives_of_the_kernel(kernel):
    own, known = system(kernel), torch.ones(7, 4, dtype=torch.bool)

    def k(pair):
        squared = ((pair[:3] - pair[3:]) @ own.projection).square().sum()
        return kernel(squared) + 3 * torch.exp(-0.04 * squared) + own.trend @ (pair[:3] * pair[3:])

    pair, matrix = own.w[[1, 4]].flatten(), own.matrix(known)
    first, second = slice(7 + 3, 7 + 6), slice(7 + 12, 7 + 15)
    torch.testing.assert_close(matrix[1, 4], k(pair) + own.constant)
    torch.testing.assert_close(matrix[first, 4], torch.autograd.functional.jacobian(k, pair)[:3])
    torch.testing.assert_close(matrix[first, second], torch.autograd.functional.hessian(k, pair)[:3, 3:])
    torch.testing.assert_close(matrix, matrix.T)


@pytest.mark.parametrize("kernel", SMOOTH)
@pytest.mark.parametrize("exact", [0, 15, 100])
@pytest.mark.parametrize("lacking", [np.s_[:0], np.s_[:, 2], np.s_[2:5, 1:], np.s_[:, 1:]])
def test_the_product_and_the_iteration_equal_the_dense_ones(kernel, exact, lacking, monkeypatch):
    monkeypatch.setattr("vkoga2l.numerics.hermite_solver._MOST_EXACT", exact)
    own, table, known = system(kernel), uniform(7, 4, seed=3), uniform(7, 4, seed=4) > -0.6
    known[lacking] = False
    matrix, entries = own.matrix(known), listed(table, known)
    torch.testing.assert_close(listed(own.times(table * known), known), matrix @ entries)
    expected = tabled(torch.linalg.solve(matrix, entries), known)
    torch.testing.assert_close(solve(own, table, known), expected, atol=1e-3, rtol=1e-3)
