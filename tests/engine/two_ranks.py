"""A program for test_many_processes.py: compare selection and least squares on two ranks and on one."""

import itertools
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import NewtonBasis, NormalEquations
from vkoga2l.numerics.rows import Rows, World


def fit(rows, rule, blocks):
    start = CenterSet.through(Kernel("matern", 1), 1e-4, rows.x[:0], rows.y[:0])
    center_set = (
        select_in_blocks(start, rows, rule, 40, 8, 64) if blocks else select_exactly(start, rows, rule, 40)
    )
    ridge = NormalEquations.over(NewtonBasis(center_set.kernel, center_set.centers), [rows]).solve(1e-3)
    return center_set.ids, center_set.lower, center_set.weights, ridge.weights


def compare(rank, meeting):
    dist.init_process_group("gloo", store=dist.FileStore(meeting, 2), rank=rank, world_size=2)
    z = 3 * torch.rand(501, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = torch.sin(z[:, :2] * z[:, 1:])
    for cut, rule, blocks in itertools.product(
        [250, 7, 0], [Rule(1), Rule(0), Rule(0.5, 0.3)], [False, True]
    ):
        own = slice(cut, None) if rank else slice(cut)
        shared = fit(Rows.joined(z[own], y[own], World(rank, 2)), rule, blocks)
        torch.testing.assert_close(shared, fit(Rows.whole(z, y), rule, blocks))
        if rank == 0:
            print("agree")
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.spawn(compare, (str(Path(sys.argv[1], "meeting")),), 2)
