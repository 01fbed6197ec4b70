import math

import pytest
import torch
from helpers import KERNELS, dense, uniform
from hypothesis import given, settings
from hypothesis import strategies as st

from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows

MATERN = Kernel("matern", 1)


def coefficients(center_set):
    return torch.linalg.solve_triangular(center_set.lower.T, center_set.weights, upper=True)


def problem(rows=80, outputs=2, seed=0):
    z = 2 * uniform(rows, 2, seed=seed)
    return z, torch.stack([torch.sin((k + 1) * z[:, 0] + z[:, 1]) for k in range(outputs)], 1)


def select(z, y, rule, budget, mu=0.0, kernel=MATERN, blocks=None):
    start = CenterSet.through(kernel, mu, z[:0], y[:0])
    if blocks:
        return select_in_blocks(start, Rows.whole(z, y), rule, budget, *blocks)
    return select_exactly(start, Rows.whole(z, y), rule, budget)


def dense_fit(kernel, z, y, ids, mu):
    """Coefficients, residual norms and the power function."""
    cross = dense(kernel, z, z[ids]).round(decimals=9) if kernel.has_cusp else dense(kernel, z, z[ids])
    matrix = cross[ids] + mu * torch.eye(len(ids), dtype=z.dtype)
    alpha = torch.linalg.solve(matrix, y[ids])
    power = 1 + mu - (cross * torch.linalg.solve(matrix, cross.T).T).sum(1)
    return alpha, (y - cross @ alpha).norm(dim=1), power.clamp(min=0).sqrt()


def naive_picks(z, y, beta, gamma, mu, count):
    ids = []
    for _ in range(count):
        _, residual, power = dense_fit(MATERN, z, y, ids, mu)
        free = [i for i in range(len(z)) if i not in ids]
        admitted = [i for i in free if power[i] >= gamma * power[free].max()]
        score = residual / power if beta == math.inf else residual**beta * power ** (1 - beta)
        ids.append(max(admitted, key=lambda i: score[i]))
    return ids


@pytest.mark.parametrize(("gamma", "mu"), [(0, 0), (0, 1e-2), (0.6, 0), (1, 1e-3)])
@pytest.mark.parametrize("beta", [0, 0.25, 0.5, 1, 3, math.inf])
def test_each_rule_picks_what_a_naive_loop_picks(beta, gamma, mu):
    z, y = problem(50)
    assert select(z, y, Rule(beta, gamma), 12, mu).ids == naive_picks(z, y, beta, gamma, mu, 12)


@pytest.mark.parametrize("blocks", [None, (8, 30)])
@pytest.mark.parametrize("mu", [0, 1e-3])
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_coefficients_and_power_equal_a_dense_solve(kernel, mu, blocks):
    z, y = problem()
    center_set = select(z, y, Rule(0.5), 20, mu, kernel, blocks)
    alpha, residual, power = dense_fit(kernel, z, y, center_set.ids, mu)
    free = [i for i in range(len(z)) if i not in center_set.ids]
    torch.testing.assert_close(coefficients(center_set), alpha, rtol=1e-6, atol=1e-6)
    assert center_set.max_residual[20] == pytest.approx(float(residual[free].max()), abs=1e-7)
    assert center_set.max_power[20] == pytest.approx(float(power[free].max()), abs=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.integers(1, 12),
    st.sampled_from([0, 0.5, 1, math.inf]),
    st.sampled_from([None, (3, 6)]),
)
def test_more_centers_than_rows_means_each_row_once(seed, rows, beta, blocks):
    z, y = uniform(rows, 2, seed=seed).repeat(2, 1), uniform(2 * rows, 1, seed=seed)
    center_set = select(z, y, Rule(beta), 10**9, 1e-3, blocks=blocks)
    assert sorted(center_set.ids) == list(range(2 * rows))
    assert center_set.stop == "rows"


@pytest.mark.parametrize("blocks", [None, (4, 12)])
def test_without_regularization_a_repeated_row_is_left_out(blocks):
    z = uniform(10, 2).repeat(2, 1)
    center_set = select(z, uniform(20, 1), Rule(1), 20, blocks=blocks)
    assert (len(center_set), center_set.stop) == (10, "power")
    assert coefficients(center_set).isfinite().all()


@pytest.mark.parametrize(
    ("rule", "stop", "curve"),
    [
        (Rule(1, residual_tolerance=0.05), "residual", "max_residual"),
        (Rule(0, power_tolerance=0.05), "power", "max_power"),
    ],
)
def test_it_stops_at_the_first_size_within_the_tolerance(rule, stop, curve):
    center_set = select(*problem(300, 1), rule, 300)
    values = getattr(center_set, curve)
    assert center_set.stop == stop
    assert values[len(center_set)] <= 0.05 < values[len(center_set) - 1]


def test_a_pass_can_go_on_from_given_centers():
    z, y = problem()
    whole = select(z, y, Rule(1), 25, 1e-3)
    start = CenterSet.through(MATERN, 1e-3, z[whole.ids[:10]], y[whole.ids[:10]])
    assert select_exactly(start, Rows.whole(z, y), Rule(1), 25).ids[10:] == whole.ids[10:]


def test_blocks_are_about_as_good_as_the_exact_pass():
    z, y = problem(3000, 1)
    exact, blocks = select(z, y, Rule(1), 120), select(z, y, Rule(1), 120, blocks=(32, 512))
    assert blocks.max_residual[120] == pytest.approx(
        float(dense_fit(MATERN, z, y, blocks.ids, 0)[1].max()), rel=1e-4
    )
    assert blocks.max_residual[120] < 3 * exact.max_residual[120]
