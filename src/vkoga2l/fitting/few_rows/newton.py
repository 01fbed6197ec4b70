"""Fitting a shape's parameters: damped Newton steps to the mode of their posterior."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.likelihood import Likelihood
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.numerics.linalg import cholesky

_MOST_STEPS = 30
_LONGEST_MOVE = 1.5
# A step that gains fewer nats than this, or than this share for each row, is the last.
_ENOUGH, _ENOUGH_FOR_A_ROW = 0.05, 5e-4


@dataclass(frozen=True)
class Trial:
    likelihood: Likelihood
    score: float  # The negative log evidence, by Laplace's approximation. Lower is better.
    lower: Tensor  # The Cholesky factor of the posterior's precision.

    @property
    def shape(self) -> Shape:
        return self.likelihood.shape


def fitted(start: Likelihood, steps: int = _MOST_STEPS) -> Trial:
    mean, precision = start.shape.prior()
    if not len(mean):
        return Trial(start, start.misfit, precision)

    def cost(likelihood: Likelihood) -> float:
        offset = likelihood.shape.vector - mean
        return likelihood.misfit + float(offset @ precision @ offset) / 2

    current, lowest, damping = start, cost(start), 0.1
    enough = max(_ENOUGH, _ENOUGH_FOR_A_ROW * start.rows.total) * start.worth
    for _ in range(steps):
        gradient, curvature, _ = current.derivatives
        gradient, curvature = gradient + precision @ (current.shape.vector - mean), curvature + precision
        before = lowest
        for _ in range(6):
            lower = cholesky(curvature, damping * (1 + 0.01 * curvature.diagonal())).lower
            step = -torch.cholesky_solve(gradient[:, None], lower)[:, 0]
            step *= (_LONGEST_MOVE / step.abs().max()).clamp(max=1)
            moved = replace(current, shape=current.shape.moved(step))
            foreseen = -float(step @ (gradient + curvature @ step / 2))
            if foreseen < enough / 4:
                break
            gain = lowest - cost(moved)
            damping = (
                damping / 3
                if gain > 0.5 * foreseen
                else damping
                if gain > 0.2 * foreseen
                else 4 * damping + 0.3
            )
            if gain > 0:
                current, lowest = moved, lowest - gain
                break
        if before - lowest < enough and (before == lowest or foreseen < 4 * enough):
            break
    lower = cholesky(current.derivatives[1] + precision).lower
    narrowing = (lower.diagonal() / cholesky(precision).lower.diagonal()).log().sum()
    return Trial(current, lowest + float(narrowing), lower)
