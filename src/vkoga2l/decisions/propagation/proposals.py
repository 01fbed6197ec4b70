"""The runs that narrow the interval of a yield most, by removing variance where a limit is in doubt."""

import math

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.propagation.yields import Yield
from vkoga2l.model.predictive import Predictive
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
    relevances = _relevances(limits)
    importance = sample.weights * sum(relevance.sum(1).numpy() for _, relevance in relevances) + 1e-300
    is_allowed = limits.keeps_input_limits.all(1).numpy()
    # Sampling without replacement, by Gumbel's trick.
    order = np.argsort(-np.log(importance) - generator.gumbel(size=len(importance)))
    order = order[is_allowed[order]]
    order = order[np.sort(np.unique(sample.values[order], axis=0, return_index=True)[1])][:_CANDIDATES]
    if not len(order):
        return sample.values[:0]

    x, correlations, noises, weights = sample.x[order], [], [], []
    for predictive, relevance in relevances:
        covariance, noise = predictive.covariance(x), predictive.noise(x).T
        scales = covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
        correlations.append((covariance * scales[:, :, None] * scales[:, None]).clamp(-1, 1))
        noises.append(noise * scales.square() + _KEPT_SHARE)
        weights.append(relevance[order].T * torch.from_numpy((sample.weights / importance)[order]))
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


def _relevances(limits: Yield) -> list[tuple[Predictive, Tensor]]:
    """Distributions, each with how much its targets' errors matter at each sample, (rows, q)."""
    saved, goal, x = limits.saved, limits.goal, limits.sample.x
    models = [condition.model for condition in limits.conditions.each]
    holds = [(_STEEPNESS * model.margin(x)).sigmoid()[:, None] for model in models]
    succeeds = math.prod(holds, start=x.new_ones(len(x), 1))
    if goal is None:
        targets = torch.arange(len(saved.schema.targets), device="cpu")
        predictive = saved.predictive.only(targets[:: -(-len(targets) // _MOST_TARGETS)])
        variances, meets = predictive.variance(x), torch.ones_like(succeeds)
        relevances = variances / variances.mean(0).clamp(min=1e-300)
        if limits.aims.target_limits:
            # All limits are pass or fail, so only the classifiers matter to the yield.
            relevances.zero_()
    else:
        predictive, outlooks = goal.predictive, (goal.outlook(block) for block in x.split(_CANDIDATES))
        chances = torch.cat([(-_STEEPNESS * one.means / one.deviations).sigmoid() for one in outlooks])
        meets = chances.prod(1, keepdim=True)
        columns = [limit.excess.columns for limit in goal.aims.target_limits]
        involves = x.new_tensor([[column in one for column in goal.target_positions] for one in columns])
        # A limit matters at a sample as far as it is in doubt there, and the other limits are met.
        relevances = meets * (1 - chances) @ involves
        targets = relevances.sum(0).argsort(descending=True)[:_MOST_TARGETS].sort().values
        predictive, relevances = predictive.only(targets), relevances[:, targets]
    latents = [
        (Predictive(model.latent), meets * succeeds * (1 - one))
        for model, one in zip(models, holds, strict=True)
    ]
    return [(predictive, relevances * succeeds), *latents]
