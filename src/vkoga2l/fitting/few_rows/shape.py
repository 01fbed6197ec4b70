"""The family of kernels that few rows choose from, with a prior on each parameter.

    K = φ(‖A w‖) + a · Matérn 3/2(‖S w‖) + Σ v_i² w_i w'_i + c + λ I

w are the warped inputs, and S is diagonal. The constant c is as large as the terms before it
together. Were it fitted, the likelihood would reward the mere fact that the rows have been centered.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.geometry import Geometry
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.warp import Warp

FINE_KERNEL = Kernel("matern", 1)

# Normal priors on each group of parameters: the mean and deviation of their common value, and the
# deviation of each from it. All but `entries` and `bends` are logarithms.
PRIORS = {
    "scales": (-0.7, 1.5, 1.0),  # Of A's diagonal.
    "entries": (0.0, 1.0, 1.0),  # Of a free A.
    "fine_scales": (0.5, 1.5, 1.0),
    "fine_amplitude": (-3.0, 4.0, 1.0),
    "trend": (-1.5, 2.0, 1.0),
    "noise": (-7.0, 6.0, 1.0),
    "bends": (0.0, 1.0, 0.7),
}
_UNRELATED = ("entries", "bends")


@dataclass(frozen=True)
class Shape:
    kernel: Kernel
    structure: str
    frame: Tensor  # A where nothing changes it.
    free: dict[str, Tensor]  # By the names in PRIORS, each flat.
    noise: float  # λ, unless it is free.
    unbent: Warp | None = None
    waves: tuple[int, ...] = ()  # How many of its bends each input may use.

    def having(self, **groups: Tensor | float | None) -> "Shape":
        """With these parameters set, or taken away by None."""
        merged = (self.free | groups).items()
        free = {
            name: value if isinstance(value, Tensor) else self.frame.new_full((1,), value)
            for name, value in merged
            if value is not None
        }
        return replace(self, free=free)

    @cached_property
    def vector(self) -> Tensor:
        return torch.cat([self.frame.new_zeros(0), *self.free.values()])

    def moved(self, step: Tensor) -> "Shape":
        values = (self.vector + step).split([len(own) for own in self.free.values()])
        return replace(self, free=dict(zip(self.free, values, strict=True)))

    def on(self, device: torch.device | str) -> "Shape":
        unbent = Embedding(self.frame, self.unbent).detached(device)
        free = {name: values.to(device) for name, values in self.free.items()}
        return replace(self, frame=unbent.matrix, unbent=unbent.warp, free=free)

    def prior(self) -> tuple[Tensor, Tensor]:
        """The mean and the precision matrix of `vector`."""
        means, blocks = [self.frame.new_zeros(0)], [self.frame.new_zeros(0, 0)]
        for name, values in self.free.items():
            (mean, common, own), size = PRIORS[name], len(values)
            block = torch.eye(size, dtype=values.dtype, device=values.device) / own**2
            if name not in _UNRELATED:
                block += (1 / (size * common**2) - 1 / own**2) / size
            means.append(torch.full_like(values, mean))
            blocks.append(block)
        return torch.cat(means), torch.block_diag(*blocks)

    @cached_property
    def matrix(self) -> Tensor:
        if "entries" in self.free:
            return self.free["entries"].view_as(self.frame)
        return self.frame * self.free["scales"].exp() if "scales" in self.free else self.frame

    def warp(self, nudged_wave: int | None = None, nudge: float = 0.0) -> Warp | None:
        if self.unbent is None or "bends" not in self.free:
            return None
        bends = self.free["bends"].view(len(self.unbent.knots), -1).clone()
        if nudged_wave is not None:
            bends[:, nudged_wave] += nudge
        allowed = bends.new_tensor(self.waves)[:, None] > torch.arange(bends.shape[1], device=bends.device)
        return self.unbent.with_cosines(bends * allowed)

    @cached_property
    def amplitude(self) -> float:
        """Of the first term, once all are scaled to sum to about one."""
        fine = float(self.free["fine_amplitude"].exp()) if "fine_amplitude" in self.free else 0.0
        return 1 / (1 + fine + float(self.slopes.square().sum()))

    @cached_property
    def slopes(self) -> Tensor:
        """v: one for each input, or none."""
        return (
            self.free["trend"].exp().expand(self.frame.shape[1])
            if "trend" in self.free
            else self.frame[0, :0]
        )

    @cached_property
    def leading(self) -> Geometry:
        """The first term alone. What the others explained becomes noise."""
        whole = self.geometry
        noise = min(1.0, whole.regularization / self.amplitude) if "noise" in self.free else self.noise
        return Geometry(Embedding(self.matrix, whole.embedding.warp), self.kernel, noise, self.structure)

    @cached_property
    def geometry(self) -> Geometry:
        free, amplitude, inputs = self.free, self.amplitude, self.frame.shape[1]
        rows, scales = [self.matrix], [Scale(self.kernel, len(self.matrix), amplitude)]
        if "fine_scales" in free:
            rows.append(free["fine_scales"].exp().diag())
            scales.append(Scale(FINE_KERNEL, inputs, amplitude * float(free["fine_amplitude"].exp())))
        if "trend" in free:
            rows.append(self.slopes.diag() * math.sqrt(amplitude * inputs))
        noise = (
            amplitude * float(free["noise"].exp()) + LEAST_REGULARIZATION if "noise" in free else self.noise
        )
        embedding = Embedding(torch.cat(rows), self.warp())
        return Geometry(embedding, KernelSum(tuple(scales), 1.0), noise, self.structure)
