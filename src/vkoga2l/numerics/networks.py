"""First layers that are not linear, once they are trained. Each maps scaled inputs u to features w."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from vkoga2l.numerics.closed_form import takes_gradients
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.spectrum import Spectrum

# An activation's bumps lie evenly from −REACH to REACH. At s spacings away, each is exp(−SHARPNESS s²).
REACH, SHARPNESS = 2.5, 0.4
# So many spacings beyond the outer bumps, they add less than rounding does.
TAIL = 10.0


def bump_places(t: Tensor, bumps: int) -> Tensor:
    """t in units of the bumps' spacing, counted from the first one."""
    return (t + REACH) * ((bumps - 1) / (2 * REACH))


@dataclass(frozen=True)
class Activation:
    """σ(t)_i = t_i + Σ_m heights_im exp(−SHARPNESS (s_i − m)²), where s are the `bump_places` of t."""

    heights: Tensor  # (width, bumps)

    @property
    def bumps(self) -> int:
        """How many each unit has."""
        return self.heights.shape[1]

    @property
    def per_unit(self) -> float:
        """The bumps' spacings in one unit of t."""
        return (self.bumps - 1) / (2 * REACH)

    @cached_property
    def polynomial(self) -> Tensor:
        """(bumps, width): the sum of the bumps is exp(−SHARPNESS s²) times this in exp(2 SHARPNESS s)."""
        return (self.heights * (-SHARPNESS * self._numbers.square()).exp()).T.contiguous()

    def __call__(self, t: Tensor) -> Tensor:
        """σ at t (rows, width). It takes two exponentials for all bumps, and needs float64."""
        return self.by_unit(t.T, t.new_empty(3, t.numel())).T

    def by_unit(self, t: Tensor, scratch: Tensor) -> Tensor:
        """The same for t (width, rows). The result lies in `scratch`, which is at least (3, t.numel())."""
        s, growth, total = scratch[:, : t.numel()].view(3, *t.shape)
        # s is scaled for exp2, which is the faster exponential on CPUs.
        scale = 2 * SHARPNESS * math.log2(math.e)
        torch.add(t, REACH, out=s).mul_(scale * self.per_unit)
        torch.exp2(s.clamp_(-scale * TAIL, scale * (self.bumps - 1 + TAIL)), out=growth)
        *lower, partial = self._coefficients
        for coefficient in reversed(lower):
            partial = torch.addcmul(coefficient, partial, growth, out=total)
        return torch.addcmul(t, total, s.square_().mul_(-0.5 / scale).exp2_(), out=total)

    def by_definition(self, t: Tensor) -> Tensor:
        """The same in plain operations, which autograd can differentiate."""
        return t + (self.heights * (-SHARPNESS * self._gaps(t).square()).exp()).sum(-1)

    def derivative(self, t: Tensor) -> Tensor:
        """(rows, width)"""
        gaps = self._gaps(t)
        moment = (self.heights * gaps * (-SHARPNESS * gaps.square()).exp()).sum(-1)
        return 1 - 2 * SHARPNESS * self.per_unit * moment

    @cached_property
    def _coefficients(self) -> tuple[Tensor, ...]:
        return self.polynomial[:, :, None].unbind()

    @cached_property
    def _numbers(self) -> Tensor:
        return torch.arange(self.bumps, dtype=self.heights.dtype, device=self.heights.device)

    def _gaps(self, t: Tensor) -> Tensor:
        return (bump_places(t, self.bumps)[..., None] - self._numbers).clamp(-TAIL, TAIL)


@dataclass(frozen=True)
class DeepNetwork:
    """w = W_k σ_k(… W_1 σ_1(u)), with a learned activation σ before each matrix W."""

    activations: tuple[Activation, ...]
    weights: tuple[Tensor, ...]  # Each (inputs, outputs).

    @property
    def width(self) -> int:
        """The number of features."""
        return self.weights[-1].shape[1]

    def __call__(self, u: Tensor) -> Tensor:
        if takes_gradients(u):
            for activation, weights in zip(self.activations, self.weights, strict=True):
                u = activation.by_definition(u) @ weights
            return u
        widest, w = max(map(len, self.weights)), u.new_empty(len(u), self.width)
        chunks = list(row_chunks(u, 8 * widest))
        # Reused, because fresh pages from the allocator cost as much as the arithmetic.
        scratch = u.new_empty(3, widest * min(len(u), chunks[0].stop if chunks else 0))
        for chunk in chunks:
            # With the rows on the last axis, a unit's coefficients are constants of the inner loops.
            t = u[chunk].T.contiguous()
            for activation, weights in zip(self.activations, self.weights, strict=True):
                t = weights.T @ activation.by_unit(t, scratch)
            w[chunk] = t.T
        return w

    def arguments(self, u: Tensor) -> Iterator[tuple[Activation, Tensor]]:
        """Each activation, with the numbers that it gets for the rows u."""
        for activation, weights in zip(self.activations, self.weights, strict=True):
            yield activation, u
            u = activation(u) @ weights

    def pull_back(self, u: Tensor, by_w: Tensor) -> Tensor:
        """(rows, q, d): derivatives by u, from those by the features (rows, q, width)."""
        chunks = list(row_chunks(u, max(activation.heights.numel() for activation in self.activations)))
        if len(chunks) > 1:
            return torch.cat([self.pull_back(u[chunk], by_w[chunk]) for chunk in chunks])
        slopes = [activation.derivative(t) for activation, t in self.arguments(u)]
        for slope, weights in zip(slopes[::-1], self.weights[::-1], strict=True):
            by_w = (by_w @ weights.T) * slope[:, None]
        return by_w


@dataclass(frozen=True)
class UserNetwork:
    """A user's module, which autograd differentiates."""

    module: nn.Module  # A `frozen_copy`.
    width: int

    def __call__(self, u: Tensor) -> Tensor:
        return self.module(u) if len(u) else u.new_zeros(0, self.width)

    def pull_back(self, u: Tensor, by_w: Tensor) -> Tensor:
        """As for a DeepNetwork."""
        # Predictions run in inference mode, whose tensors autograd refuses.
        with torch.inference_mode(False), torch.enable_grad():
            u, by_w = u.clone().requires_grad_(), by_w.clone()
            w = self(u) + 0 * u[:, :1]
            by_u = [
                torch.autograd.grad(w, u, by_target, retain_graph=True)[0] for by_target in by_w.unbind(1)
            ]
        return torch.stack(by_u, 1)


Network = DeepNetwork | UserNetwork


def frozen_copy(module: nn.Module, device: torch.device | str) -> nn.Module:
    """A copy for predicting: in float64 and in evaluation mode, with weights that take no gradients."""
    with torch.inference_mode(False):
        return copy.deepcopy(module).to(device, torch.float64).eval().requires_grad_(False)


def linearization(network: Network, matrix: Tensor, u: Tensor) -> Tensor:
    """The A that stretches each direction as much as `matrix` after the `network` does, on average over u."""
    jacobians = network.pull_back(u, matrix.expand(len(u), -1, -1)).flatten(0, 1)
    return Spectrum.of(jacobians * (u.shape[1] / network.width / len(u)) ** 0.5).leading(u.shape[1])
