"""Under a stand-in for a GPU. No real one was tried."""

import pytest
import torch
from helpers import uniform
from stand_in_device import DEVICE, stand_in_device

from vkoga2l.numerics.block_greedy import _highest, select_in_blocks
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp

Z = 3 * uniform(600, 3)
Y = torch.sin(Z[:, :2] * Z[:, 1:])


def select(z, y, rule, budget, order=1, blocks=False):
    start, rows = CenterSet.through(Kernel("matern", order), 1e-6, z[:0], y[:0]), Rows.whole(z, y)
    if blocks:
        return select_in_blocks(start, rows, rule, budget, 64, 256)
    return select_exactly(start, rows, rule, budget)


def test_the_stand_in_refuses_what_cuda_refuses_and_counts_waits():
    with stand_in_device() as counts:
        z = Z.to(DEVICE)
        for mixed in (lambda: z + Z, lambda: Z[z[:, 0] > 0], lambda: torch.cat([z, Z]), z.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                mixed()
        counts.syncs.clear()
        (z * Z[0, 0]).sum()
        assert counts.syncs.total() == 0
        float(z.max()), z.tolist(), z[z > 0], z.nonzero(), z.new_tensor([1.0]), z[z[:, 0].argmax()]
        assert counts.syncs.total() == 6


@pytest.mark.parametrize(
    ("rule", "budget", "order", "blocks"),
    [(Rule(1), 32, 0, False), (Rule(0.5, 0.3), 80, 1, False), (Rule(1), 160, 1, True)],
)
def test_the_greedy_pass_waits_at_most_once_for_16_centers(rule, budget, order, blocks):
    expected = select(Z, Y, rule, budget, order, blocks)
    with stand_in_device() as counts:
        z, y = Z.to(DEVICE), Y.to(DEVICE)
        select(z, y, rule, 1, order)  # The kernel's constants are copied once.
        counts.syncs.clear()
        found = select(z, y, rule, budget, order, blocks)
        assert 0 < counts.syncs.total() <= budget / 16, +counts.syncs
        torch.testing.assert_close(found.weights.cpu(), expected.weights)
    assert found.ids == expected.ids
    assert found.max_residual == pytest.approx(expected.max_residual)


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("rule", [Rule(1, residual_tolerance=2), Rule(0, power_tolerance=0.95)])
def test_steps_beyond_a_stop_leave_no_trace(rule, blocks):
    expected = select(Z, Y, rule, 100, blocks=blocks)
    with stand_in_device():
        found = select(Z.to(DEVICE), Y.to(DEVICE), rule, 100, blocks=blocks)
        torch.testing.assert_close(found.weights.cpu(), expected.weights)
    assert (found.ids, found.stop) == (expected.ids, expected.stop) and found.stop != "centers"
    assert found.max_power == pytest.approx(expected.max_power)


@pytest.mark.parametrize("count", [1, 7, 20, 49])
def test_ties_among_candidates_go_to_the_first_rows(count):
    values = (3 * uniform(50)).round()
    assert _highest(values, count).tolist() == sorted(sorted(range(50), key=lambda i: -values[i])[:count])


def test_the_warp_s_gradient_needs_no_atomic_additions():
    def gradient(u):
        bends = torch.full((3, 2), 0.3, dtype=u.dtype, device=u.device, requires_grad=True)
        return torch.autograd.grad(Warp.identity(u, 8).with_cosines(bends)(u).sin().sum(), bends)[0].cpu()

    with stand_in_device() as counts:
        torch.testing.assert_close(gradient(Z.to(DEVICE)), gradient(Z))
    assert not [name for name in counts.operations if name.startswith(("scatter_add", "index_add"))]
