"""Sampling a posterior whose prior is uniform on the unit cube, with emcee.

The walkers start as samples of the prior. The likelihood then comes in step by step, as a growing power, and
after each step they are resampled and moved (Del Moral, Doucet and Jasra, 2006). So modes keep their shares.
"""

from collections.abc import Callable
from typing import NamedTuple

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from vkoga2l.decisions.calibration.mixture_move import MixtureMove
from vkoga2l.problem.input_limits import spread_places

ENOUGH_SAMPLES = 600
_LEAST_WALKERS, _WALKERS_PER_COORDINATE, _STARTS_PER_WALKER = 96, 16, 4
# A step of the power keeps in effect this share of the samples. The walkers then move so often.
_KEPT_SHARE, _MOVES = 0.5, 4
_MOST_POWERS, _STEPS_PER_CHECK, _MOST_STEPS = 100, 8, 400
# The share of the moves that are by differential evolution, which explores where the mixture is thin.
_LOCAL_SHARE = 0.15


class Chain(NamedTuple):
    places: np.ndarray  # (samples, coordinates), shuffled.
    best: np.ndarray  # (1, coordinates): the likeliest of them.
    effective: float  # How many independent samples they are worth.


def sample(log_likelihood: Callable[[np.ndarray], np.ndarray], guesses: np.ndarray, seed: int) -> Chain:
    """Move the walkers until their samples are worth ENOUGH_SAMPLES, or until the steps are spent.

    The `guesses` (rows, coordinates) are places that may lie on a peak too narrow for the walkers to find.
    """
    width = guesses.shape[1]
    count, generator = max(_LEAST_WALKERS, _WALKERS_PER_COORDINATE * width), np.random.default_rng(seed)
    power, mixture = 0.0, MixtureMove()

    def tempered(places: np.ndarray) -> np.ndarray:
        logs, is_inside = np.full(len(places), -np.inf), ((places > 0) & (places < 1)).all(1)
        if is_inside.any():
            logs[is_inside] = power * log_likelihood(places[is_inside])
        return logs

    moves = [(mixture, 1 - _LOCAL_SHARE), (emcee.moves.DEMove(), _LOCAL_SHARE)]
    sampler = emcee.EnsembleSampler(count, width, tempered, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(generator.integers(2**32)).get_state()
    places = spread_places(width, _STARTS_PER_WALKER * count, seed).clip(1e-9, 1 - 1e-9)
    logs, stage = log_likelihood(places).clip(-1e200), 0
    while power < 1:
        stage += 1
        higher = _next_power(logs, power, _KEPT_SHARE * len(logs)) if stage < _MOST_POWERS else 1.0
        weights, power = softmax((higher - power) * logs), higher
        mixture.adapt(places[_resampled(weights, len(places), generator)])
        kept = generator.permutation(_resampled(weights, count, generator))
        sampler.reset()
        state = emcee.State(places[kept], log_prob=power * logs[kept])
        state = sampler.run_mcmc(state, _MOVES, skip_initial_state_check=True)
        places, logs = sampler.get_chain(flat=True), sampler.get_log_prob(flat=True) / power

    of_guesses = tempered(guesses)
    if len(better := np.flatnonzero(of_guesses > np.quantile(logs, 0.99))[: count // 2]) > len(guesses) / 10:
        state.coords[: len(better)], state.log_prob[: len(better)] = guesses[better], of_guesses[better]
        places = state.coords

    effective = 0.0
    while effective < ENOUGH_SAMPLES and sampler.iteration < _MOST_STEPS:
        mixture.adapt(places)
        state = sampler.run_mcmc(state, _STEPS_PER_CHECK, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=(early := max(_MOVES, sampler.iteration // 4)))
        places, effective = chain.reshape(-1, width), _effective_samples(chain)
    best = places[[sampler.get_log_prob(discard=early, flat=True).argmax()]]
    return Chain(generator.permutation(places), best, effective)


def _next_power(logs: np.ndarray, power: float, kept: float) -> float:
    """The higher power, up to one, whose weights leave `kept` effective samples."""

    def surplus(log_step: float) -> float:
        return 1 / np.square(softmax(np.exp(log_step) * logs)).sum() - kept

    most = np.log(1 - power)
    return 1.0 if surplus(most) >= 0 else power + np.exp(brentq(surplus, -500, most))


def _resampled(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """`count` indices in proportion to the `weights`, by systematic resampling."""
    return np.searchsorted(weights.cumsum()[:-1], (np.arange(count) + generator.random()) / count)


def _effective_samples(chain: np.ndarray) -> float:
    """For the worst coordinate of a `chain` (steps, walkers, coordinates), from the spread of walkers' means.

    Unlike an autocorrelation time, that holds for short chains, and for walkers that stay in separate modes.
    """
    return float(chain.shape[1] * (chain.var((0, 1)) / chain.mean(0).var(0, ddof=1)).min())
