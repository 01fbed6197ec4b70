"""The predictive distribution of a model. No other Python code composes its variances.

A run at x gives f(x) + ε in standardized units. The function f is a Gaussian process with the covariance

    s(x) s(x') · Σ fit and base terms + Σ gap terms,

where s is the local scale. The noise ε is independent from run to run, and its deviation follows s too.
The errors of different targets are independent.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.model.draws import EncodedRows, FunctionDraws, GivenRuns, Spread
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import TermAtRows, VarianceTerm
from vkoga2l.numerics.coverage import Z_SCORE, with_tails, without_tails
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.target_transform import TargetTransform

# Of its size without the bound, what a deviation keeps deep inside a plateau. Users divide by it.
_LEAST_SHARE = 1e-6
# The targets of a field are so alike that this many of their metrics stand for all.
_MOST_METRICS = 8


# What a search may know of a target's learned metric: its `kernel`, its `centers`, and how to `embed` rows.
Metric = VarianceTerm


class Moments(NamedTuple):
    """Each is (rows, q), in standardized units."""

    mean: Tensor
    variance: Tensor  # Of the function alone.
    noise: Tensor  # The variance that no further run would lower.
    # Of a new run's result, as the error bars have it: with a margin for the uncertainty of the noise.
    total: Tensor


class _Fitted(NamedTuple):
    """The moments at some rows before any conditioning, and what it takes to condition them."""

    moments: Moments
    weights: list[Tensor]  # (rows, t) for each term: its variance over that for a signal of one.
    terms: list[TermAtRows]


@dataclass(frozen=True)
class _Given:
    """The m runs that a distribution has been conditioned on, with what has been computed of them."""

    runs: GivenRuns
    fitted: _Fitted
    lower: Tensor  # (q, m, m): the Cholesky factor of their covariance plus noise.

    @cached_property
    def scores(self) -> Tensor:
        residuals = self.runs.y - self.fitted.moments.mean
        return torch.linalg.solve_triangular(self.lower, residuals.T[:, :, None], upper=False)


@dataclass(frozen=True)
class Predictive:
    """What a model expects at encoded rows x (rows, d). Autograd can differentiate all moments by x."""

    predictor: Predictor
    _given: _Given | None = None

    @property
    def transform(self) -> TargetTransform:
        """Between the standardized units and the user's."""
        return self.predictor.transform

    @property
    def tails(self) -> Tensor | None:
        """(q,): how much heavier than normal ones the errors' tails are."""
        return self.predictor.tails

    @property
    def target_count(self) -> int:
        return len(self.predictor.noise)

    def only(self, targets: Tensor) -> "Predictive":
        """The distribution of these targets, which must ascend."""
        part, given = Predictive(self.predictor.only(targets)), self._given
        if given is None:
            return part
        return part.conditioned_on(given.runs.x, given.runs.y[:, targets])

    def mean(self, x: Tensor) -> Tensor:
        """(rows, q)"""
        return self.predictor.standardized(x) if self._given is None else self.moments(x).mean

    def variance(self, x: Tensor) -> Tensor:
        """(rows, q): that of the function, without the noise."""
        return self.moments(x).variance

    def noise(self, x: Tensor) -> Tensor:
        """(rows, q): the variance of a run's result around the function."""
        return self.moments(x).noise

    def moments(self, x: Tensor) -> Moments:
        """All four at once, for the cost of one."""
        if self._given is None:
            return self._composed(x, [term.unit_variance(x) for term in self._terms])[0]
        fitted = self._fitted(x)
        shared, (mean, variance, noise, total) = self._shared(fitted), fitted.moments
        left = (variance - shared.square().sum(1).T).clamp(min=0)
        return Moments(mean + (shared * self._given.scores).sum(1).T, left, noise, total - variance + left)

    def covariance(self, x: Tensor) -> Tensor:
        """(q, rows, rows): that of the function among the rows."""
        fitted = self._fitted(x)
        covariance = self._between(fitted, fitted)
        if self._given is None:
            return covariance
        shared = self._shared(fitted)
        return covariance - shared.mT @ shared

    def covariance_in_sets(self, x: Tensor) -> Tensor:
        """(sets, q, rows, rows): that of runs' results within each set of rows in x (sets, rows, d).

        Its diagonal is the `total` of the moments.
        """
        fitted, shape = self._fitted(x.flatten(0, 1)), x.shape[:2]
        weights = [one.unflatten(0, shape) for one in fitted.weights]
        sets = _Fitted(fitted.moments, weights, [term.in_sets(len(x)) for term in fitted.terms])
        covariance = self._between(sets, sets)
        covariance.diagonal(dim1=2, dim2=3).copy_(fitted.moments.total.T.unflatten(1, shape))
        if self._given is not None:
            shared = self._shared(fitted).unflatten(2, shape).transpose(1, 2)
            covariance = covariance - shared.mT @ shared
        return covariance.transpose(0, 1)

    def conditioned_on(self, x: Tensor, y: Tensor | None = None) -> "Predictive":
        """The distribution after more runs with the standardized results y (rows, q).

        It equals a refit with the same hyperparameters. A result that is not given, or is NaN, is taken to
        be as predicted.
        """
        if not len(x):
            return self
        expected = self.mean(x)
        y = expected if y is None else y.where(~y.isnan(), expected)
        if given := self._given:
            x, y = torch.cat([given.runs.x, x]), torch.cat([given.runs.y, y])
        fitted = self._fitted(x)
        _, variance, _, total = fitted.moments
        # The covariance is a difference of numbers of the size of the signal, and has their rounding.
        rounding = LEAST_REGULARIZATION * self._by_target(fitted.weights) + 1e-300
        noise = (total - variance).maximum(rounding)
        matrix = self._between(fitted, fitted) + noise.T.diag_embed()
        lower = torch.stack([cholesky(one).lower for one in matrix])
        return replace(self, _given=_Given(GivenRuns(x, y, noise), fitted, lower))

    def draws(
        self, x: EncodedRows, count: int, seed: int, numbers: Sequence[int] = (), is_noisy: bool = True
    ) -> Iterator[Tensor]:
        """Chunks (draws, rows, q) of `count` draws, which have the `covariance`, and the noise if asked.

        The first draw has no model error. The targets' `numbers` in the whole model keep their draws the
        same under `only`.
        """
        numbers = numbers or range(self.target_count)
        draws = FunctionDraws(self.predictor, self._terms, self._spread, count, seed, numbers)
        if (given := self._given) is None:
            return draws.at(x, is_noisy)
        x = x[torch.arange(len(x), device="cpu")]
        gains = torch.linalg.solve_triangular(given.lower.mT, self._shared(self._fitted(x)), upper=True)
        return draws.conditioned_at(x, is_noisy, given.runs, gains)

    def is_far(self, x: Tensor, factor: float = 1.0) -> Tensor:
        """(rows,): whether a row is over `factor` times the usual spacing of the centers from all of them."""
        return torch.stack([term.is_far(x, factor) for term in self.metrics]).any(0)

    def is_center(self, x: Tensor) -> Tensor:
        """(rows,): whether a row is one of the centers."""
        return torch.stack([term.is_center(x) for term in self.metrics]).any(0)

    def has_seen(self, x: Tensor) -> Tensor:
        """(rows,): whether runs that were made at x are part of this distribution already.

        Least squares stores only some of its rows. At the others, the function is known to within the noise.
        """
        is_seen = self.is_center(x)
        if self._given is not None:
            is_seen |= (x[:, None] == self._given.runs.x).all(2).any(1)
        if any(term.coefficient_root is not None for term in self.metrics):
            _, variance, _, total = self.moments(x)
            is_seen |= (2 * variance <= total).all(1)
        return is_seen

    @property
    def metrics(self) -> list[Metric]:
        """The learned metrics with their kernels and centers. Targets may have their own."""
        return [term for term in self._terms if term.role == "fit"][:_MOST_METRICS]

    def power(self, x: Tensor) -> Tensor:
        """(rows,): the power function, the largest among the targets' metrics."""
        return torch.stack([term.power(x) for term in self._terms if term.role == "fit"]).amax(0)

    def std(self, x: Tensor) -> Tensor:
        """(rows, q): the deviation of a run's result, in the user's units.

        For a transformed target, ±1.96 of it is as wide as the 95% interval. Near a bound it shrinks until
        ±1.96 of it just reaches the farther end of that interval.
        """
        return self._std(self.moments(x))

    def prediction_with_std(self, x: Tensor) -> Tensor:
        """(rows, 2, q): the prediction and `std`, in the user's units."""
        moments = self.moments(x)
        return torch.stack([self.transform.from_standard(moments.mean), self._std(moments)], 1)

    def _std(self, moments: Moments) -> Tensor:
        transform, middle, spread = self.transform, moments.mean, moments.total.sqrt()
        if transform.is_linear and transform.bounds is None:
            return spread * transform.scale
        ends = torch.stack([middle - Z_SCORE * spread, middle + Z_SCORE * spread])
        std = transform.unclipped(ends).diff(dim=0)[0] / (2 * Z_SCORE)
        std = torch.where(transform.power == 1, spread * transform.scale, std)
        if transform.bounds is None:
            return std
        farther = (transform.from_standard(ends) - transform.from_standard(middle)).abs().amax(0)
        return (farther / Z_SCORE).clamp(_LEAST_SHARE * std, std)

    def interval(self, x: Tensor, level: float) -> Tensor:
        """(rows, 2, q): the lower and upper ends for a run's result, in the user's units."""
        (middle, *_, total), z = self.moments(x), x.new_tensor(NormalDist().inv_cdf((1 + level) / 2))
        reach = with_tails(z, self.tails) * total.sqrt()
        return self.transform.from_standard(torch.stack([middle - reach, middle + reach], 1))

    def normal_scores(self, x: Tensor, y: Tensor) -> Tensor:
        """(rows, q): the normal quantile of the narrowest interval that holds each y, as in 1.96."""
        transform, (middle, *_, total) = self.transform, self.moments(x)
        misses = (transform.to_standard(y) - middle).abs()
        z = without_tails(misses / total.sqrt().clamp(min=1e-300), self.tails)
        # A constant target has no spread, and a value on a bound needs none if the prediction is there too.
        is_hit = (y - transform.from_standard(middle)).abs() <= Z_SCORE * torch.finfo(y.dtype).eps * y.abs()
        lowest, highest = transform.reach
        return z.masked_fill((y < lowest) | (y > highest), torch.inf).masked_fill(is_hit, 0)

    def local_factors(self, x: Tensor) -> Tensor:
        """(rows, q): s², the factor by which the local scales multiply the variances."""
        return self._composed(x, [term.unit_variance(x) for term in self._terms])[2]

    @cached_property
    def _terms(self) -> list[VarianceTerm]:
        """Those that add up to the covariance."""
        return [term for term in self.predictor.variance_terms if term.role != "layer"]

    def _composed(self, x: Tensor, units: Sequence[Tensor]) -> tuple[Moments, list[Tensor], Tensor]:
        """The fitted moments, each term's weights and the local factors, from the terms' unit variances."""
        predictor, mean = self.predictor, self.predictor.standardized(x)
        factors = torch.ones_like(mean)
        if predictor.local_scales:
            scaled, layer = predictor.noise.expand_as(mean), torch.zeros_like(mean)
            for term, unit in zip(self._terms, units, strict=True):
                if term.role != "gaps":
                    scaled = scaled.index_add(1, term.targets, unit[:, None] * term.signal)
            for term in predictor.variance_terms:
                if term.role == "layer":
                    layer = layer.index_add(1, term.targets, term.unit_variance(x)[:, None] * term.signal)
            for scale in predictor.local_scales:
                factors = factors.index_copy(1, scale.targets, scale(x, scaled, mean, layer))
        weights = [
            term.signal.expand(len(x), -1) if term.role == "gaps" else term.signal * factors[:, term.targets]
            for term in self._terms
        ]
        variance = self._by_target([unit[:, None] * one for unit, one in zip(units, weights, strict=True)])
        in_bars = predictor.noise * factors
        noise = in_bars if predictor.noise_estimate is None else predictor.noise_estimate * factors
        return Moments(mean, variance, noise, variance + in_bars), weights, factors

    def _by_target(self, by_term: Sequence[Tensor]) -> Tensor:
        """(…, q): the sum of a tensor (…, t) for each term."""
        total = by_term[0].new_zeros(*by_term[0].shape[:-1], self.target_count)
        for term, values in zip(self._terms, by_term, strict=True):
            total.index_add_(-1, term.targets, values)
        return total

    def _fitted(self, x: Tensor) -> _Fitted:
        terms = [term.at(x) for term in self._terms]
        moments, weights, _ = self._composed(x, [term.variance for term in terms])
        return _Fitted(moments, weights, terms)

    def _between(self, first: _Fitted, second: _Fitted) -> Tensor:
        """(q, …, rows of `first`, rows of `second`): the fitted covariance."""
        by_term = [
            a.covariance_with(b)[..., None] * _root(left).unsqueeze(-2) * _root(right).unsqueeze(-3)
            for a, b, left, right in zip(
                first.terms, second.terms, first.weights, second.weights, strict=True
            )
        ]
        return self._by_target(by_term).movedim(-1, 0)

    def _shared(self, fitted: _Fitted) -> Tensor:
        """(q, m, rows): the whitened covariance between the given rows and others."""
        assert self._given is not None
        between = self._between(fitted, self._given.fitted).mT
        return torch.linalg.solve_triangular(self._given.lower, between, upper=False)

    def _spread(self, x: Tensor, units: Sequence[Tensor]) -> Spread:
        (mean, variance, noise, _), weights, _ = self._composed(x, units)
        return Spread(mean, variance, noise, weights)


def _root(weights: Tensor) -> Tensor:
    """The square root, with a finite derivative for a constant target, whose weights are zero."""
    return weights.clamp(min=1e-300).sqrt()
