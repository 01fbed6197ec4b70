"""A Gaussian process around a study's best run, in a metric that is learned from its own curvature.

With u = W (x − best), the kernel is a quadratic trend, which leans towards a round bowl, plus a Matérn term:

    (u · u')² + 10 ‖u‖² ‖u'‖² + 30 u · u' + 1000 + a · Matérn 5/2(‖u − u'‖ / 2)

A run's noise grows with ‖u‖⁴, as the error of a Taylor series does, so distant runs count little. W is
scaled so that the ball ‖u‖ ≤ 1 holds as many runs as a gradient takes.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import eigh
from vkoga2l.numerics.networks import UserNetwork
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform

_KERNEL, _LENGTH_SCALE = Kernel("matern", 2), 2.0
_BOWL, _SLOPES, _CONSTANT = 10.0, 30.0, 1e3
# The amplitudes a that are tried, and the noise at ‖u‖ = 1 over a.
_AMPLITUDES, _NOISES = (1e-4, 1e-2, 1.0), (1e-5, 3e-3)
# The cost above the best run's is tried in these powers, since a cone is the root of a quadratic.
_POWERS, _OFFSET = (1.0, 2.0, 0.5), 0.1
# Each round moves W half of the way to the metric in which the curvature is the same in all directions.
_ROUNDS, _FLATTEST = 2, 1e-3
_RUNS_PER_TERM, _MOST_RUNS = 3, 300


class _Features(nn.Module):
    """u and ‖u‖², as a first layer."""

    def __init__(self, metric: Tensor) -> None:
        super().__init__()
        self.metric = metric

    def forward(self, moves: Tensor) -> Tensor:
        u = moves @ self.metric
        return torch.cat([u, u.square().sum(1, keepdim=True)], 1)


class _Forms(NamedTuple):
    """Monotone transforms of one column of a goal, of which the evidence chooses one."""

    values: Tensor  # (runs, forms)
    log_slopes: Tensor  # (runs, forms)


class _Fit(NamedTuple):
    posterior: ExactPosterior
    signal: Tensor  # (1,)


@dataclass(frozen=True)
class LocalModel:
    predictive: Predictive  # Of a goal's columns. The cost is in a monotone transform of its own.
    metric: Tensor  # W, (d, k). The rows of the inputs that do not move are zero.
    nearest: Tensor  # The numbers of the runs that it was fitted to.

    @classmethod
    def around(cls, x: Tensor, scaling: Scaling, columns: Tensor) -> "LocalModel":
        """Fit encoded runs x, best first, with their `columns` (runs, cost + excesses).

        The `scaling` maps the best run to zero, and drops the inputs that do not move.
        """
        moves, is_moving = scaling(x), scaling.factor != 0
        size = int(is_moving.sum())
        metric = moves.new_zeros(len(is_moving), size)
        metric[is_moving] = _first_metric(moves[:, is_moving])
        most = min(_MOST_RUNS, _RUNS_PER_TERM * (size + 1) * (size + 2) // 2)
        for round_ in range(_ROUNDS + 1):
            metric = metric / (moves @ metric).norm(dim=1).kthvalue(size + 2).values.clamp(min=1e-12)
            # The farthest come first, so that the last rows of a Cholesky factor predict the nearest runs.
            nearest = (moves @ metric).norm(dim=1).argsort(stable=True)[:most].flip(0)
            cost, *excesses = columns[nearest].T
            forms = [_cost_forms(cost, size), *(_Forms(one[:, None], 0 * one[:, None]) for one in excesses)]
            fits = [_fitted(moves[nearest], metric, one) for one in forms]
            if round_ < _ROUNDS:
                metric = metric @ _stretches(fits, moves[nearest] @ metric)
        targets, ones = torch.arange(len(fits), device="cpu")[:, None], x.new_ones(len(fits))
        pairs = list(zip(fits, targets, strict=True))
        predictor = Predictor(
            tuple(fit.posterior.submodel(scaling, target) for fit, target in pairs),
            TargetTransform(0 * ones, ones, ones),
            tuple(fit.posterior.variance_term(scaling, target, fit.signal) for fit, target in pairs),
            0 * ones,
        )
        return cls(Predictive(predictor), metric, nearest)


def _first_metric(moves: Tensor) -> Tensor:
    """(k, k): half of the way to whitening the best runs, which tend to lie along the valley."""
    count, size = moves.shape
    best = moves[: 3 * size + 2]
    values, vectors = eigh(best.T @ best)
    return vectors * (values.relu() + 0.3 * values.mean() * (size / count) ** 2 + 1e-300) ** -0.25


def _cost_forms(cost: Tensor, size: int) -> _Forms:
    above = cost - cost.min()
    unit = above.kthvalue(min(size + 2, len(cost))).values.maximum(1e-12 * above.max()).clamp(min=1e-300)
    shifted, powers = (above / unit + _OFFSET)[:, None], cost.new_tensor(_POWERS)
    return _Forms(shifted**powers / powers, (powers - 1) * shifted.log())


def _fitted(moves: Tensor, metric: Tensor, forms: _Forms) -> _Fit:
    """The form, amplitude and noise under which the nearest runs are likeliest, given the others."""
    size = metric.shape[1]
    judged = max(1, min(len(moves) - size - 1, 3 * size + 7))
    u, bowl = torch.eye(size + 1, dtype=metric.dtype, device=metric.device).split([size, 1])
    matrix = torch.cat([u / _LENGTH_SCALE, u * _SLOPES**0.5, bowl * _BOWL**0.5, u]) * (size + 1) ** 0.5
    embedding = Embedding(matrix, network=UserNetwork(_Features(metric), size + 1))
    weights = (0.01 + (moves @ metric).square().sum(1, keepdim=True)) ** -2
    fits = []
    for amplitude, noise in product(_AMPLITUDES, _NOISES):
        kernel = KernelSum((Scale(_KERNEL, size, amplitude),), _CONSTANT, size)
        learned = Hyperparameters(embedding, kernel, amplitude * noise, "full")
        lower = ExactPosterior(learned, Rows.whole(moves, forms.values, weights)).lower
        scores = torch.linalg.solve_triangular(lower, forms.values, upper=False)[-judged:]
        signals = scores.square().mean(0) + 1e-300
        losses = judged / 2 * signals.log() - forms.log_slopes[-judged:].sum(0)
        loss, form = (losses + lower.diagonal()[-judged:].log().sum()).min(0)
        fits.append((float(loss), learned, form[None], signals[form[None]]))
    _, learned, form, signal = min(fits, key=lambda fit: fit[0])
    posterior = ExactPosterior(learned, Rows.whole(moves, forms.values[:, form], weights))
    return _Fit(posterior, signal)


def _stretches(fits: list[_Fit], u: Tensor) -> Tensor:
    """(k, k): the fourth root of the mean size of the columns' curvatures, along its own axes."""
    total = u.new_zeros(u.shape[1], u.shape[1])
    for fit in fits:
        weighted = fit.posterior.coefficients * u
        values, vectors = eigh(u.T @ weighted)
        values = values + _BOWL * (weighted * u).sum()
        total += vectors * (values.abs() / (values.abs().mean() + 1e-300) + _FLATTEST) @ vectors.T
    values, vectors = eigh(total)
    return vectors * values**0.25
