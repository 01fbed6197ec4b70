"""A trained first layer of any kind: z = A w / √d, where w are d features of the scaled inputs u.

The features are u itself, its warps, or the outputs of a network. Hidden units count as further features.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.moving import on_device
from vkoga2l.numerics.networks import Network
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.warp import Warp


@dataclass(frozen=True)
class Embedding:
    matrix: Tensor  # A, (b, d), or (b, d + m) with m units.
    warp: Warp | None = None
    units: HiddenUnits | None = None
    network: Network | None = None  # In place of the warps.

    @cached_property
    def projection(self) -> Tensor:
        """Aᵀ/√d. The divisor keeps distances near one at A = I, whatever the number of inputs."""
        return self.matrix.T / self.matrix.shape[1] ** 0.5

    def warped(self, u: Tensor) -> Tensor:
        """The inputs u (rows, d) after the warps or the network, if there are any."""
        if self.network:
            return self.network(u)
        return u if self.warp is None else self.warp(u)

    def features(self, u: Tensor) -> Tensor:
        """What A acts on: the warped inputs, and then the units."""
        w = self.warped(u)
        return w if self.units is None else torch.cat([w, self.units(w)], 1)

    def __call__(self, u: Tensor) -> Tensor:
        return torch.mm(self.features(u), self.projection)

    @torch.no_grad()
    def in_chunks(self, u: Tensor) -> Tensor:
        """z (rows, b), without gradients and in bounded memory."""
        z = u.new_empty(len(u), len(self.matrix))
        for chunk in row_chunks(u, u.shape[1]):
            z[chunk] = self(u[chunk])
        return z

    def detached(self, device: torch.device | str) -> "Embedding":
        """A copy on `device`, outside the autograd graph."""
        warp = self.warp and Warp(self.warp.knots.to(device), self.warp.slopes.detach().to(device))
        units = self.units and HiddenUnits(*(part.detach().to(device) for part in vars(self.units).values()))
        return Embedding(
            self.matrix.detach().to(device, copy=True), warp, units, on_device(self.network, device)
        )
