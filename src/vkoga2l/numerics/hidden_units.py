"""The nonlinear part of the first layer: a few units h = tanh(w · weights + biases)."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class HiddenUnits:
    """A steep unit pulls the two sides of a jump or a kink apart, so that the kernel can stay smooth."""

    weights: Tensor  # (d, m)
    biases: Tensor  # (m,)

    def __call__(self, w: Tensor) -> Tensor:
        """h (rows, m), at inputs (rows, d)."""
        return torch.addmm(self.biases, w, self.weights).tanh()

    def pull_back(self, by_units: Tensor, h: Tensor) -> Tensor:
        """(rows, q, d): derivatives by w, from those by the units (rows, q, m) at their values h."""
        return (by_units * (1 - h.square())[:, None]) @ self.weights.T
