"""SOAP: Adam in the eigenbases of each matrix's gradients (Vyas et al., 2024).

A first layer's weights are strongly coupled, and Adam alone, which scales each entry, needs several times
the steps. The matrices are small, so the rotations cost less than the loss does.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from vkoga2l.numerics.linalg import eigh

# The bases are found anew after this many steps. A longer side of a matrix is not rotated.
_STEPS_A_BASIS, _LONGEST_SIDE = 20, 512


class Soap(torch.optim.Optimizer):
    """Matrices are rotated, unless their group has `rotates` false. The rest take Adam's steps."""

    def __init__(
        self, parameters: Iterable[Any], lr: float, betas: tuple[float, float] = (0.95, 0.95)
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas, "rotates": True})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for values in group["params"]:
                    if values.grad is not None:
                        self._update(values, values.grad, group)
        return loss

    def _update(self, values: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, (first, second), rate = self.state[values], group["betas"], group["lr"]
        is_matrix = values.ndim == 2 and group["rotates"]
        if not state:
            state.update(_initial_state(gradient, is_matrix))
        state["count"] = count = state["count"] + 1
        if is_matrix:
            for side, rows in (("left", gradient), ("right", gradient.T)):
                if side in state:
                    state[f"{side}_moment"].addmm_(rows, rows.T, beta=second, alpha=1 - second)
        rotated = _rotated(gradient, state.get("left"), state.get("right"))
        mean, square = (
            state["mean"].lerp_(rotated, 1 - first),
            state["square"].lerp_(rotated * rotated, 1 - second),
        )
        direction = mean / square.sqrt().add_(1e-8)
        back = (None if side not in state else state[side].T for side in ("left", "right"))
        values.add_(_rotated(direction, *back), alpha=-rate * (1 - second**count) ** 0.5 / (1 - first**count))
        if is_matrix and count % _STEPS_A_BASIS == 0:
            _renew_bases(state)


def _initial_state(gradient: Tensor, is_matrix: bool) -> dict[str, Any]:
    """Adam's `mean` and `square` are held in the bases `left` and `right`."""
    state: dict[str, Any] = {
        "count": 0,
        "mean": torch.zeros_like(gradient),
        "square": torch.zeros_like(gradient),
    }
    for side, size in zip(("left", "right"), gradient.shape if is_matrix else (), strict=False):
        if size <= _LONGEST_SIDE:
            state[side] = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
            state[f"{side}_moment"] = gradient.new_zeros(size, size)
    return state


def _rotated(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """leftᵀ · matrix · right"""
    if left is not None:
        matrix = left.T @ matrix
    return matrix if right is None else matrix @ right


def _renew_bases(state: dict[str, Any]) -> None:
    turns: list[Tensor | None] = []
    for side in ("left", "right"):
        turns.append(None)
        if side in state:
            basis = eigh(state[f"{side}_moment"])[1]
            turns[-1], state[side] = state[side].T @ basis, basis
    state["mean"] = _rotated(state["mean"], *turns)
    state["square"] = _rotated(state["square"], *(None if turn is None else turn.square() for turn in turns))
