import math

import numpy as np
import pytest
import torch
from helpers import KERNELS, dense, uniform
from scipy import integrate, special

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import add_gram_, cholesky, mirror, times_upper
from vkoga2l.numerics.pairwise import Translates

RADII = torch.linspace(0.01, 2.5, 40, dtype=torch.float64)


@pytest.mark.parametrize("order", [0, 1, 2, 3, 7, 20])
def test_matern_is_the_bessel_form(order):
    nu, r = order + 0.5, RADII.numpy()
    expected = 2 ** (1 - nu) / math.gamma(nu) * r**nu * special.kv(nu, r)
    np.testing.assert_allclose(Kernel("matern", order).evaluate_(RADII**2), expected, rtol=1e-11)


@pytest.mark.parametrize("dimension", [1, 2, 5])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_wendland_is_the_integral_of_the_one_below(order, dimension):
    below = Kernel("wendland", order - 1, dimension + 2)

    def integral(r):
        return integrate.quad(
            lambda t: t * float(below(torch.tensor(t * t, dtype=torch.float64))), min(r, 1), 1
        )[0]

    expected = [integral(r) / integral(0) for r in RADII[::6].tolist()]
    np.testing.assert_allclose(Kernel("wendland", order, dimension)(RADII[::6] ** 2), expected, atol=1e-9)


def test_the_other_formulas():
    torch.testing.assert_close(Kernel("gaussian").evaluate_(RADII**2), torch.exp(-(RADII**2)))
    torch.testing.assert_close(Kernel("inverse_multiquadric").evaluate_(RADII**2), (1 + RADII**2) ** -0.5)
    torch.testing.assert_close(Kernel("wendland", 0, 3).evaluate_(RADII**2), (1 - RADII).relu() ** 2)


@pytest.mark.parametrize("kernel", [*KERNELS, Kernel("wendland", 0, 1)], ids=str)
def test_fast_values_and_slopes_equal_autograd(kernel):
    r = RADII.clone().requires_grad_()
    plain = kernel(r**2)
    value, slope = kernel.evaluate_with_slope_(RADII**2)
    torch.testing.assert_close(value, plain.detach())
    torch.testing.assert_close(kernel.evaluate_(RADII**2), value)
    torch.testing.assert_close(slope * RADII, torch.autograd.grad(plain.sum(), r)[0])


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_one_at_zero_and_nothing_far_away(kernel):
    value, slope = kernel.evaluate_with_slope_(torch.tensor([0, -1e-17, 1e200], dtype=torch.float64))
    assert value.tolist() == pytest.approx([1, 1, 0])
    assert slope.isfinite().all()


def test_close_pairs_far_from_the_origin_keep_their_digits():
    kernel, points = Kernel("matern"), 30 + uniform(50, 4)
    z = torch.cat([points, points + 1e-9])
    assert (Translates(kernel, points).matrix(z) - dense(kernel, z, points)).abs().max() < 2e-10


def test_chunked_sums_equal_the_whole_product():
    kernel, z, points, weights = (
        Kernel("matern", 1),
        uniform(4000, 2),
        uniform(300, 2, seed=1),
        uniform(300, 2),
    )
    torch.testing.assert_close(
        Translates(kernel, points).combine(z, weights), dense(kernel, z, points) @ weights
    )


def test_triangular_products_equal_full_ones():
    features, upper, gram = (
        uniform(40, 300),
        uniform(300, 300).triu(),
        torch.zeros(300, 300, dtype=torch.float64),
    )
    add_gram_(gram, features)
    torch.testing.assert_close(mirror(gram), features.T @ features)
    torch.testing.assert_close(times_upper(features, upper), features @ upper)


def test_a_singular_matrix_is_retried_with_little_more():
    ones = torch.ones(30, 30, dtype=torch.float64)
    lower, added = cholesky(ones)
    assert 0 < added < 1e-12
    torch.testing.assert_close(lower @ lower.T, ones)
    assert cholesky(ones, 1e-3).retried_with == 0
