"""Radial functions φ with φ(0) = 1, evaluated from squared distances.

matern                 p(r) e^−r           ν = order + 1/2
gaussian               e^−r²
inverse_multiquadric   (1 + r²)^−1/2
wendland               p(r) (1 − r)₊^m     2·order continuous derivatives
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import zip_longest

import torch
from torch import Tensor

from vkoga2l.settings.choices import HIGHEST_ORDER

# Two points closer than this squared distance are one point. A distance has no derivative there,
# and the pair contributes zero to every gradient.
COINCIDENT = 1e-20
# e^−r is zero in float64 beyond this squared distance; stopping here keeps p(r) finite.
FAR = 1e6

_LOG2_E = math.log2(math.e)


@dataclass(frozen=True)
class Kernel:
    family: str
    order: int = 0
    dimension: int = 1  # Only Wendland's exponent depends on it.

    def __post_init__(self) -> None:
        if not 0 <= self.order <= HIGHEST_ORDER.get(self.family, -1) or self.dimension < 1:
            raise ValueError(f"there is no {self.family} kernel of order {self.order}")

    def __str__(self) -> str:
        if self.family == "matern":
            return f"Matérn {2 * self.order + 1}/2"
        if self.family == "wendland":
            return f"Wendland C{2 * self.order}"
        return "Gaussian" if self.family == "gaussian" else "inverse multiquadric"

    @property
    def has_cusp(self) -> bool:
        """Whether φ is not differentiable at r = 0."""
        return self.family in ("matern", "wendland") and self.order == 0

    @property
    def exponent(self) -> int:
        """Wendland's m."""
        return self.dimension // 2 + 2 * self.order + 1

    @cached_property
    def polynomial(self) -> tuple[float, ...]:
        """The coefficients of p, constant first."""
        k = self.order
        if self.family == "wendland":
            s = self.exponent - k
            return (
                (1.0,),
                (1.0, s + 1.0),
                (1.0, s + 2.0, (s + 1) * (s + 3) / 3),
                (1.0, s + 3.0, (2 * s * s + 12 * s + 15) / 5, (s + 1) * (s + 3) * (s + 5) / 15),
            )[k]
        return tuple(2**j * math.comb(k, j) / math.perm(2 * k, j) for j in range(k + 1))

    @cached_property
    def derivative_polynomial(self) -> tuple[float, ...]:
        """q in φ'(r) = q(r) e^−r, or q(r) (1 − r)₊^(m−1). Its constant is zero unless φ has a cusp."""
        p = self.polynomial
        terms = enumerate(zip_longest(p, p[1:], fillvalue=0.0))
        if self.family == "wendland":
            return tuple((j + 1) * above - (j + self.exponent) * term for j, (term, above) in terms)
        return tuple((j + 1) * above - term for j, (term, above) in terms)

    @cached_property
    def curvature(self) -> float | None:
        """φ''(0), or None for a kernel that has none."""
        if self.has_cusp:
            return None
        return float(self.evaluate_with_slope_(torch.zeros(1, dtype=torch.float64, device="cpu"))[1])

    def twice_differentiable(self, squared: Tensor) -> Tensor:
        """φ, such that autograd also finds its second derivatives where two points coincide."""
        if self.curvature is None:
            return self(squared)
        # A root has no derivative at zero, so the start of Taylor's series serves there.
        is_close = squared < torch.finfo(squared.dtype).eps
        return torch.where(is_close, 1 + self.curvature / 2 * squared, self(squared.where(~is_close, 1.0)))

    def __call__(self, squared: Tensor) -> Tensor:
        """φ in plain operations, which autograd can differentiate."""
        if self.family == "gaussian":
            return torch.exp(-squared)
        if self.family == "inverse_multiquadric":
            return torch.rsqrt(1 + squared)
        r = squared.clamp(COINCIDENT, FAR).sqrt()
        if self.family == "matern":
            envelope = torch.exp(-r)
        elif self.family == "wendland":
            envelope = (1 - r).relu() ** self.exponent
        else:
            raise NotImplementedError(f"to_torch has no code for {self.family}")
        return envelope * sum(c * r**j for j, c in enumerate(self.polynomial))

    def evaluate_(self, squared: Tensor, scratch: Tensor | None = None) -> Tensor:
        """φ, quickly. Overwrites `squared`, and `scratch` of the same shape instead of allocating."""
        if self.family == "gaussian":
            return _decay_(squared)
        if self.family == "inverse_multiquadric":
            return squared.add_(1).rsqrt_()
        r = _root_(squared, scratch)
        factor = _horner(self.polynomial, r, scratch) if self.order else None
        envelope = _decay_(r) if self.family == "matern" else r.neg_().add_(1).relu_().pow_(self.exponent)
        return envelope if factor is None else envelope.mul_(factor)

    def evaluate_with_slope_(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """φ and the slope φ'(r)/r, so that ∇ₐ φ(‖a − b‖) = slope · (a − b). Overwrites `squared`."""
        if self.family in ("gaussian", "inverse_multiquadric"):
            value = self.evaluate_(squared)
            return value, value * -2 if self.family == "gaussian" else value.pow(3).neg_()
        coincident = squared <= COINCIDENT if self.has_cusp else None
        r = _root_(squared)
        value = _horner(self.polynomial, r)
        if coincident is None:
            slope = _horner(self.derivative_polynomial[1:], r)
        else:
            slope = (self.derivative_polynomial[0] / r).masked_fill_(coincident, 0)
        if self.family == "matern":
            envelope = _decay_(r)
        else:
            reach = r.neg_().add_(1).relu_()
            value.mul_(reach)
            envelope = reach.pow(self.exponent - 1) if self.exponent > 1 else reach.sign()
        return value.mul_(envelope), slope.mul_(envelope)


@cache
def _scalar(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Making a tensor of a Python number takes longer than the arithmetic for a single row."""
    return torch.tensor(value, dtype=dtype, device=device)


def _decay_(t: Tensor) -> Tensor:
    """e^−t. On CPUs exp2 and rsqrt run two to three times as fast as exp and sqrt."""
    return t.mul_(_scalar(-_LOG2_E, t.dtype, t.device)).exp2_()


def _root_(squared: Tensor, scratch: Tensor | None = None) -> Tensor:
    squared.clamp_(1e-36, FAR)
    return squared.mul_(torch.rsqrt(squared, out=scratch))


def _horner(coefficients: tuple[float, ...], r: Tensor, out: Tensor | None = None) -> Tensor:
    *lower, top = coefficients
    if not lower:
        return torch.full_like(r, top)
    # Scalar tensors let each multiply-and-add be one pass over memory.
    total = torch.add(_scalar(lower.pop(), r.dtype, r.device), r, alpha=top, out=out)
    for coefficient in reversed(lower):
        torch.addcmul(_scalar(coefficient, r.dtype, r.device), total, r, out=total)
    return total
