"""Second derivatives, by autograd through the model as a module."""

import torch
from torch import Tensor, nn

# Autograd keeps dozens of matrices with a row for each of these, and a column for each center.
_CHUNK_ROWS = 256


@torch.enable_grad()
def hessians(module: nn.Module, x: Tensor, columns: list[int]) -> Tensor:
    """(rows, q, c, c): the second derivatives at encoded rows x, by c of their `columns`."""
    if len(x) > _CHUNK_ROWS:
        return torch.cat([hessians(module, chunk, columns) for chunk in x.split(_CHUNK_ROWS)])
    x = x.clone().requires_grad_()
    y = module(x)
    found = x.new_zeros(len(x), y.shape[1], len(columns), len(columns))
    # Rows do not affect each other, so one pass over their sum serves them all.
    for target, total in enumerate(y.sum(0)):
        (gradient,) = torch.autograd.grad(total, x, create_graph=True)
        for position, slope in enumerate(gradient.sum(0)[columns]):
            found[:, target, position] = torch.autograd.grad(slope, x, retain_graph=True)[0][:, columns]
    return (found + found.mT) / 2
