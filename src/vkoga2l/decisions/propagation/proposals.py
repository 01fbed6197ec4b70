"""The runs that narrow the interval of a yield most, by removing variance where a limit is in doubt."""

import math

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.propagation.yields import Yield
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.success import chance_of

MOST_PROPOSALS = 500
_CANDIDATES, _MOST_TARGETS = 1024, 8
# Φ(z) is close to the logistic function of 1.7 z. A flatter one also doubts what the model is nearly sure of.
_STEEPNESS = 1.0
# A run is taken to remove no more than all but this share of the variance, as the kernel is only a guess.
_KEPT_SHARE = 0.01


def proposed_runs(limits: Yield, count: int, seed: int) -> np.ndarray:
    """The values (rows, inputs) of at most `count` distinct samples, most useful first.

    Each is picked greedily for the share of the variance that it removes from the doubtful samples.
    """
    sample, generator = limits.sample, np.random.default_rng([seed, 2])
    doubts = _doubts(limits)
    importance = sample.weights * sum(doubt.sum(1).numpy() for _, doubt in doubts) + 1e-300
    is_allowed = limits.keeps_input_limits.all(1).numpy()
    # Sampling without replacement, by Gumbel's trick.
    order = np.argsort(-np.log(importance) - generator.gumbel(size=len(importance)))
    order = order[is_allowed[order]]
    order = order[np.sort(np.unique(sample.values[order], axis=0, return_index=True)[1])][:_CANDIDATES]
    if not len(order):
        return sample.values[:0]

    x, correlations, noises, weights = sample.x[order], [], [], []
    for predictor, doubt in doubts:
        covariance, noise = _covariances(predictor, x)
        scales = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
        correlations.append((covariance * scales[:, :, None] * scales[:, None]).clamp(-1, 1))
        noises.append(noise * scales.square() + _KEPT_SHARE)
        weights.append(doubt[order].T * torch.from_numpy((sample.weights / importance)[order]))
    correlation, noise, weight = map(torch.cat, (correlations, noises, weights))

    # A run that fails says nothing about the targets. It does say where runs fail, which comes last.
    teaches = chance_of(limits.conditions.results, x).expand_as(noise).clone()
    teaches[len(teaches) - len(limits.conditions.each) :] = 1
    picks: list[int] = []
    for _ in range(min(count, len(order))):
        totals = correlation.diagonal(dim1=1, dim2=2).relu() + noise
        gains = (teaches * (weight[:, None] @ correlation.square())[:, 0] / totals).sum(0).nan_to_num(0.0)
        gains[picks] = -1
        picks.append(best := int(gains.argmax()))
        column = correlation[:, :, best, None] / totals[:, best, None, None].sqrt()
        correlation = correlation - column * column.mT
    return sample.values[order[picks]]


def _doubts(limits: Yield) -> list[tuple[Predictor, Tensor]]:
    """Predictors, each with how much the error of each of its targets matters at each sample, (rows, q)."""
    saved, goal, x = limits.saved, limits.goal, limits.sample.x
    models = [condition.model for condition in limits.conditions.each]
    holds = [(_STEEPNESS * model.margin(x)).sigmoid()[:, None] for model in models]
    succeeds = math.prod(holds, start=x.new_ones(len(x), 1))
    if goal is None:
        targets = torch.arange(len(saved.schema.targets), device="cpu")
        predictor = saved.predictor.only(targets[:: -(-len(targets) // _MOST_TARGETS)])
        variances, meets = predictor.standardized_variance(x), torch.ones_like(succeeds)
        doubts = variances / variances.mean(0).clamp(min=1e-300)
        if limits.aims.target_limits:
            # All limits are pass or fail, so only the classifiers matter to the yield.
            doubts.zero_()
    else:
        predictor = goal.predictor
        deviations = goal.deviations(x, predictor.standardized_variance(x))
        chances = (-_STEEPNESS * goal.values(x) / deviations).sigmoid()
        meets = chances.prod(1, keepdim=True)
        columns = [limit.excess.columns for limit in goal.aims.target_limits]
        involves = x.new_tensor([[column in one for column in goal.target_places] for one in columns])
        # A limit matters at a sample as far as it is in doubt there, and the other limits are met.
        doubts = meets * (1 - chances) @ involves
        targets = doubts.sum(0).argsort(descending=True)[:_MOST_TARGETS].sort().values
        predictor, doubts = predictor.only(targets), doubts[:, targets]
    latents = [(model.latent, meets * succeeds * (1 - one)) for model, one in zip(models, holds, strict=True)]
    return [(predictor, doubts * succeeds), *latents]


def _covariances(predictor: Predictor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance (q, rows, rows) of the model's error among encoded rows, and the noise (q, 1)."""
    total = x.new_zeros(len(predictor.noise), len(x), len(x))
    for term in predictor.variance_terms:
        if term.role != "layer":
            total[term.targets] += term.signal[:, None, None] * term.unit_covariance(x)
    return total, predictor.noise[:, None]
