"""Draws of whole functions from a predictive distribution, to which the noise is added last."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.coverage import with_tails
from vkoga2l.numerics.linalg import eigh

_ANCHORS, _HIGHEST_RANK, _LEAST_EIGENVALUE = 512, 128, 1e-6
_CHUNK_ROWS, _CHUNK_ENTRIES = 2048, 2**19


class EncodedRows(Protocol):
    """A tensor (rows, d), or anything that makes such rows on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Tensor, /) -> Tensor: ...


class Spread(NamedTuple):
    """What draws need to know of some rows. The tensors are (rows, q), and the weights (rows, t)."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    weights: list[Tensor]  # Each term's variance over that for a signal of one.


class GivenRuns(NamedTuple):
    """The m runs that a distribution has been conditioned on."""

    x: Tensor  # (m, d), encoded.
    y: Tensor  # (m, q), standardized.
    noise: Tensor  # (m, q): the variance of y.


def chunks_of_draws(count: int, entries: int) -> tuple[Tensor, ...]:
    """The numbers of `count` draws of that many `entries` each, in chunks that stay in the cache."""
    return torch.arange(count, device="cpu").split(max(1, _CHUNK_ENTRIES // entries))


def by_blocks(function: Callable[[Tensor], Sequence[Tensor]], x: EncodedRows) -> list[Tensor]:
    """The tensors (rows, …) that `function` gives for encoded rows, with the rows moved to the last axis."""
    whole: list[Tensor] = []
    for rows in torch.arange(len(x), device="cpu").split(_CHUNK_ROWS):
        parts = function(x[rows])
        whole = whole or [part.new_empty(*part.shape[1:], len(x)) for part in parts]
        for into, part in zip(whole, parts, strict=True):
            into[..., int(rows[0]) : int(rows[-1]) + 1] = part.movedim(0, -1)
    return whole


class NoiseDraws:
    """The noise of runs. Its size is uncertain too, so each draw has its own, with the stated mean square."""

    def __init__(self, predictor: Predictor, count: int, seed: int, numbers: Sequence[int]) -> None:
        self._generator = np.random.default_rng([seed, *numbers, 2**32])
        self.tails = None if predictor.tails is None else predictor.tails.float()[:, None]
        self._sizes = predictor.noise.new_ones(count, len(numbers))
        if (errors := predictor.noise_error) is not None:
            normal = torch.from_numpy(self._generator.standard_normal((count - 1, len(numbers))))
            self._sizes[1:] = (errors * (normal - errors)).exp()

    def normal(self, shape: torch.Size) -> Tensor:
        """Independent normal numbers (draws, q, rows)."""
        return torch.from_numpy(self._generator.standard_normal(shape, np.float32))

    def added_to(
        self, values: Tensor, draws: Tensor, deviations: Tensor, rest: Tensor | None = None
    ) -> Tensor:
        """The `values` (draws, q, rows) plus noise and a `rest` with these deviations (q, rows)."""
        sizes = self._sizes[draws, :, None] * deviations
        if rest is not None:
            sizes = sizes.hypot(rest * (draws > 0)[:, None, None])
        return values.addcmul_(with_tails(self.normal(values.shape), self.tails).double(), sizes)


@dataclass(frozen=True)
class FunctionDraws:
    """Each term's correlation is drawn from Nyström's approximation of low rank.

    What that leaves of the variance is taken to be independent from row to row, and comes with the noise.
    """

    predictor: Predictor
    terms: list[VarianceTerm]
    spread: Callable[[Tensor, Sequence[Tensor]], Spread]  # Of encoded rows and the terms' unit variances.
    count: int
    seed: int
    numbers: Sequence[int]

    def at(self, x: EncodedRows, is_noisy: bool) -> Iterator[Tensor]:
        """Chunks (draws, rows, q) of standardized targets at encoded rows."""
        anchors = x[torch.from_numpy(np.random.default_rng(0).permutation(len(x))[:_ANCHORS])]
        root_functions = [_root_function(term, anchors) for term in self.terms]
        mean, deviations, noise_deviations, rest, *by_term = by_blocks(
            lambda block: self._split_errors(block, root_functions), x
        )
        roots, shares = by_term[: len(self.terms)], by_term[len(self.terms) :]
        generators = [np.random.default_rng([self.seed, number]) for number in self.numbers]
        weights = []
        for term, root in zip(self.terms, roots, strict=True):
            shape = self.count, len(root)
            normal = [generators[n].standard_normal(shape, np.float32) for n in term.targets.tolist()]
            weights.append(torch.from_numpy(np.stack(normal, 1)))
        noise = NoiseDraws(self.predictor, self.count, self.seed, self.numbers)
        for draws in chunks_of_draws(self.count, mean.numel()):
            z = shares[0].new_zeros(len(draws), *mean.shape)
            for term, root, share, weight in zip(self.terms, roots, shares, weights, strict=True):
                z.index_add_(1, term.targets, (weight[draws] @ root).mul_(share))
            z[draws == 0] = 0
            values = with_tails(z, noise.tails).double().mul_(deviations).add_(mean)
            yield (noise.added_to(values, draws, noise_deviations, rest) if is_noisy else values).mT

    def conditioned_at(self, x: Tensor, is_noisy: bool, runs: GivenRuns, gains: Tensor) -> Iterator[Tensor]:
        """As `at`, given more `runs`, by Matheron's rule. The `gains` (q, m, rows) weigh their results."""
        deviations = self.spread(x, [term.unit_variance(x) for term in self.terms]).noise.T.sqrt()
        noise, done = NoiseDraws(self.predictor, self.count, self.seed, self.numbers), 0
        for chunk in self.at(torch.cat([runs.x, x]), is_noisy=False):
            draws, done = done + torch.arange(len(chunk), device="cpu"), done + len(chunk)
            seen, values = chunk.mT.split([len(runs.x), len(x)], 2)
            seen = seen + noise.normal(seen.shape) * runs.noise.T.sqrt() * (draws > 0)[:, None, None]
            values = values + ((runs.y.T - seen)[:, :, None] @ gains)[:, :, 0]
            yield (noise.added_to(values, draws, deviations) if is_noisy else values).mT

    def _split_errors(self, x: Tensor, root_functions: Sequence[Callable]) -> list[Tensor]:
        """The mean; the deviations of the function, the noise and the rest; the roots; and their factors."""
        roots, units = zip(*(function(x) for function in root_functions), strict=True)
        mean, variance, noise, weights = self.spread(x, units)
        rest, factors = torch.ones_like(variance), []
        for term, root, unit, weight in zip(self.terms, roots, units, weights, strict=True):
            shares = unit[:, None] * weight / variance[:, term.targets].clamp(min=1e-300)
            rest[:, term.targets] -= shares * root.square().sum(1, keepdim=True)
            factors.append(shares.sqrt().float())
        return [mean, variance.sqrt(), noise.sqrt(), (rest.relu() * variance).sqrt(), *roots, *factors]


def _root_function(term: VarianceTerm, anchors: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Maps rows to Nyström's root R (rows, rank) of the term's correlation R Rᵀ, and to its unit variance."""
    at_anchors = term.at(anchors)
    covariance = at_anchors.covariance_with(at_anchors)
    scales = covariance.diagonal().clamp(min=1e-14).rsqrt()
    values, vectors = eigh(covariance * scales * scales[:, None])
    # The most negative eigenvalue shows the size of the rounding errors.
    is_kept = values > max(_LEAST_EIGENVALUE, -2 * float(values[0]))
    is_kept[:-_HIGHEST_RANK] = False
    projection = scales[:, None] * vectors[:, is_kept] / values[is_kept].sqrt()
    explained = at_anchors.explained.T @ projection

    def at(x: Tensor) -> tuple[Tensor, Tensor]:
        rows = term.at(x)
        root = at_anchors.translates.matrix(rows.z) @ projection - rows.features @ explained
        lengths = root.square().sum(1).maximum(rows.variance).clamp(min=1e-300).sqrt()
        return (root / lengths[:, None]).float(), rows.variance

    return at
