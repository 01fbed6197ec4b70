"""Learning where runs fail: Gaussian process classification by expectation propagation.

A run succeeds with the chance ρ Φ(f(x)). So ρ takes up failures that come at random, and f the regions.
Each sweep of expectation propagation is followed by a step on the length scales and amplitudes of f.
"""

import math

import torch
from torch import Tensor

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.success import SuccessModel
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform

MOST_ROWS = 600
_KERNEL = Kernel("matern", 2)
_STEPS, _LAST_SWEEPS, _LEARNING_RATE, _DAMPING = 40, 8, 0.2, 0.5
# Normal priors on the logarithms of the inverse length scales, the trend's slopes and the kernel's deviation:
# the mean and deviation of the common value, and the deviation of each input's from that.
_PRIORS = ((-0.5, 1.0, 1.0), (1.0, 2.0, 1.0), (1.0, 2.0, 1.0))
# A prior on ρ counts as this many runs that did not fail at random, and this many that did.
RARELY_AT_RANDOM, OFTEN_AT_RANDOM = (10.0, 0.02), (2.0, 1.0)
# A row that says nothing gets at most this many times the variance of f there as its noise.
_LARGEST_NOISE = 1e4


def fit_success(
    succeeded: Tensor,
    failed: Tensor,
    counts: tuple[float, float],
    scaling: Scaling,
    most_rows: int = MOST_ROWS,
    prior_runs: tuple[float, float] = RARELY_AT_RANDOM,
) -> tuple[SuccessModel, float]:
    """Fit to shuffled samples of the encoded rows of both kinds, of which the table has these `counts`.

    Also returns the log of the ratio by which the model predicts left-out rows better than one rate does.
    """
    kept = min(len(failed), max(most_rows // 2, most_rows - len(succeeded)))
    succeeded, failed = succeeded[: most_rows - kept], failed[:kept]
    x = torch.cat([succeeded, failed])
    # The targets' scaling takes an input for constant if it varies only among the failed runs.
    scaling = Scaling.fit(x, scaling.kind, scaling.asinh_scales)
    is_success = torch.arange(len(x), device=x.device) < len(succeeded)
    with torch.inference_mode(False), torch.enable_grad():
        learned, rows, rate, margins = _propagated(scaling(x), is_success, prior_runs)
    posterior, one, target = ExactPosterior(learned, rows), x.new_ones(1), torch.arange(1, device="cpu")
    parts = (posterior.submodel(scaling, target),), (posterior.variance_term(scaling, target, one),)
    latent = Predictor(parts[0], TargetTransform(0 * one, one, one), parts[1], one)
    chances = rate * torch.special.ndtr(margins)
    log_ratio = float(chances.where(is_success, 1 - chances).log().sum())
    log_ratio -= sum(len(kind) * math.log(len(kind) / len(x)) for kind in (succeeded, failed))
    return SuccessModel(latent, rate, counts[0] / counts[1] * len(failed) / len(succeeded)), log_ratio


def _propagated(
    u: Tensor, is_success: Tensor, prior_runs: tuple[float, float]
) -> tuple[Hyperparameters, Rows, float, Tensor]:
    """The kernel, the rows whose exact posterior approximates that of f, ρ, and the left-out margins."""
    inputs = u.shape[1]
    logs = [
        u.new_full((size,), prior[0], requires_grad=True)
        for size, prior in zip((inputs, inputs, 1), _PRIORS, strict=True)
    ]
    optimizer = torch.optim.Adam(logs, _LEARNING_RATE, betas=(0.7, 0.9))
    precisions, pulls = torch.full_like(u[:, 0], 1e-3), torch.zeros_like(u[:, 0])
    rate = min(0.97, prior_runs[0] / sum(prior_runs))
    for step in range(_STEPS + _LAST_SWEEPS):
        matrix = _kernel_matrix(u, *logs)
        with torch.no_grad():
            inverse = inverse_from(cholesky(matrix, 1 / precisions).lower)
            solved, totals = inverse @ (pulls / precisions), 1 / inverse.diagonal()
            means, variances = pulls / precisions - solved * totals, (totals - 1 / precisions).clamp(min=1e-9)
            values, noises, rate = _matched(means, variances, is_success, rate, prior_runs)
            precisions, pulls = precisions.lerp(1 / noises, _DAMPING), pulls.lerp(values / noises, _DAMPING)
        if 2 < step < _STEPS:
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(1, 2 - 2 * step / _STEPS)
            optimizer.zero_grad()
            # At a fixed point, the evidence has the gradient of the changed rows' marginal likelihood.
            (((inverse - solved.outer(solved)) * matrix).sum() / 2 + _prior_loss(logs)).backward()
            optimizer.step()
    scales, slopes, deviation = (part.detach().exp() for part in logs)
    amplitude = float(deviation) ** 2
    kernel = KernelSum((Scale(_KERNEL, inputs, amplitude),), float(_constant(slopes, deviation)))
    learned = Hyperparameters(Embedding(torch.cat([scales.diag(), slopes.diag()])), kernel, 1.0, "diagonal")
    rows = Rows.whole(u, (pulls / precisions)[:, None], precisions[:, None])
    return learned, rows, rate, means / (1 + variances).sqrt()


def _kernel_matrix(u: Tensor, log_scales: Tensor, log_slopes: Tensor, log_deviation: Tensor) -> Tensor:
    z, trend = (u * logs.exp() / u.shape[1] ** 0.5 for logs in (log_scales, log_slopes))
    norms = z.square().sum(1)
    radial = _KERNEL(norms[:, None] + norms - 2 * z @ z.T) * (2 * log_deviation).exp()
    return radial + trend @ trend.T + _constant(log_slopes.exp(), log_deviation.exp())


def _constant(slopes: Tensor, deviation: Tensor) -> Tensor:
    """As large as the other terms, so that the edge of the failures may lie anywhere."""
    return 4 + slopes.square().mean() + deviation[0] ** 2


def _prior_loss(logs: list[Tensor]) -> Tensor:
    losses = [
        ((part.mean() - mean) / common) ** 2 + ((part - part.mean()) / each).square().sum()
        for part, (mean, common, each) in zip(logs, _PRIORS, strict=True)
    ]
    return torch.stack(losses).sum() / 2


def _matched(
    means: Tensor, variances: Tensor, is_success: Tensor, rate: float, prior_runs: tuple[float, float]
) -> tuple[Tensor, Tensor, float]:
    """The values and noises that move each left-out prediction of f as its outcome does, and the next ρ."""
    deviations, signs = (1 + variances).sqrt(), 2 * is_success.to(means.dtype) - 1
    z = signs * means / deviations
    at_random = torch.where(is_success, 0, math.log(1 - rate) - math.log(rate)).to(z.dtype)
    log_chances = torch.special.log_ndtr(z)
    log_chances = torch.where(is_success, log_chances, torch.logaddexp(log_chances, at_random))
    hazards = (-z.square() / 2 - math.log(2 * math.pi) / 2 - log_chances).exp()
    # A failure that may be random can widen the posterior, which no noise can stand for.
    shrinkage = (hazards * (hazards + z)).maximum(hazards.square() / 4).clamp(1 / _LARGEST_NOISE, 1)
    values, noises = (
        means + signs * deviations * hazards / shrinkage,
        deviations.square() / shrinkage - variances,
    )
    random = float((at_random + torch.special.log_ndtr(-z) - log_chances)[~is_success].exp().sum())
    fine = int(is_success.sum()) + prior_runs[0]
    return values, noises, fine / (fine + random + prior_runs[1])
