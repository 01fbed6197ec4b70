"""Draws from a model's predictive distribution: what the solver might return, as far as the model knows."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.calibration import with_tails
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.linalg import eigh
from vkoga2l.problem.input_limits import spread_places

_ANCHORS, _HIGHEST_RANK, _LEAST_EIGENVALUE = 512, 128, 1e-6
_CHUNK_ROWS, _CHUNK_ENTRIES = 2048, 2**19
_MOST_TARGETS = 512
# With few rows for each input, the kernel may have missed an input, and the noise may be an effect. So some
# draws are sums of waves along one or two inputs instead. Up to this many rows for each input, this share
# of the draws are, and beyond that the share falls with the square of the rows.
_ROWS_OF_DOUBT, _MOST_DOUBT = 15, 0.5
_WAVES = 2
# The deviation of a wave's frequency, in radians for one standard deviation of an input.
_FREQUENCY = 1.5


def draws_at(predictor: Predictor, x: Tensor, count: int) -> Tensor:
    """(draws, rows, q): standardized targets at each encoded row on its own, from quasi-random numbers.

    The errors of different targets are taken to be independent.
    """
    places = torch.from_numpy(spread_places(len(predictor.noise), count, 0))
    normal = torch.special.ndtri(places.clamp(1e-12, 1 - 1e-12))[:, None]
    return (
        predictor.standardized(x)
        + with_tails(normal, predictor.tails) * predictor.standardized_variance(x).sqrt()
    )


def target_blocks(predictor: Predictor, numbers: Sequence[int]) -> Iterator[tuple[Predictor, Sequence[int]]]:
    """The predictor in parts that are small enough to draw from, each with its share of the `numbers`."""
    for targets in torch.arange(len(numbers), device="cpu").split(_MOST_TARGETS):
        yield predictor.only(targets), [numbers[target] for target in targets.tolist()]


class EncodedRows(Protocol):
    """A tensor (rows, d), or anything that makes such rows on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Tensor, /) -> Tensor: ...


class _RowFacts(NamedTuple):
    """All that draws need to know of some rows, which are on the last axis."""

    mean: Tensor  # (q, rows), as are the next three.
    deviations: Tensor
    noise: Tensor  # In units of the deviations.
    rest: Tensor  # In those units, all that the roots leave.
    angles: Tensor  # (wavy draws, waves, rows)


class FunctionDraws:
    """Draws of whole functions from the posterior. The errors of different targets are independent.

    At each row they have the distribution of `draws_at`, and between rows the posterior's correlation.
    The first draw has no model error.
    """

    def __init__(
        self, predictor: Predictor, trained_rows: int, count: int, seed: int, numbers: Sequence[int] = ()
    ) -> None:
        """The targets' `numbers` in the whole model keep their draws the same under `Predictor.only`."""
        self.predictor, self.count, self._seed = predictor, count, seed
        self._numbers = numbers or range(len(predictor.noise))
        self._scaling = predictor.leading().scaling
        doubt = _MOST_DOUBT * min(1, _ROWS_OF_DOUBT * len(self._scaling.shift) / trained_rows) ** 2
        self._first_wavy = count - int(doubt * count)

    def at(self, x: EncodedRows, is_noisy: bool = True) -> Iterator[Tensor]:
        """Chunks (draws, rows, q) of standardized targets at encoded rows.

        Unless they are to be `is_noisy`, they leave out all that is independent from row to row.
        """
        generators = [np.random.default_rng([self._seed, number]) for number in self._numbers]

        def normal(targets: Tensor, size: int) -> Tensor:
            """(draws, targets, size)"""
            shape = self.count, size
            found = [generators[n].standard_normal(shape, np.float32) for n in targets.tolist()]
            return torch.from_numpy(np.stack(found, 1))

        amplitudes = normal(torch.arange(len(generators), device="cpu"), 2 * _WAVES) / _WAVES**0.5
        facts, roots = self._split_errors(x)
        weights = [normal(targets, len(root)) for targets, root, _ in roots]
        scatter = np.random.default_rng([self._seed, *self._numbers, 2**32])
        tails = None if self.predictor.tails is None else self.predictor.tails.float()[:, None]

        def from_posterior(draws: Tensor) -> Tensor:
            z = facts.rest.new_zeros(len(draws), *facts.rest.shape)
            for (targets, root, shares), weight in zip(roots, weights, strict=True):
                z.index_add_(1, targets, (weight[draws] @ root).mul_(shares))
            z[draws == 0] = 0
            if is_noisy:
                independent = torch.from_numpy(scatter.standard_normal(z.mT.shape, np.float32)).mT
                for draw, errors, normals in zip(draws.tolist(), z, independent, strict=True):
                    errors.addcmul_(normals, facts.rest if draw else facts.noise)
            return z

        def from_waves(draws: Tensor) -> Tensor:
            angles = facts.angles[draws - self._first_wavy]
            return amplitudes[draws] @ torch.cat([angles.cos(), angles.sin()], 1)

        step = max(1, _CHUNK_ENTRIES // facts.mean.numel())
        kinds = (from_posterior, 0, self._first_wavy), (from_waves, self._first_wavy, self.count)
        for errors_of, first, last in kinds:
            for start in range(first, last, step):
                z = errors_of(torch.arange(start, min(start + step, last), device="cpu"))
                yield with_tails(z, tails).double().mul_(facts.deviations).add_(facts.mean).mT

    def _split_errors(self, x: EncodedRows) -> tuple[_RowFacts, list[tuple[Tensor, Tensor, Tensor]]]:
        """Splits the error at encoded rows into what is correlated between them, and what is not.

        For the former, each term has its targets, its root (rank, rows) and that root's factors (t, rows).
        """
        anchors = x[torch.from_numpy(np.random.default_rng(0).permutation(len(x))[:_ANCHORS])]
        terms = [term for term in self.predictor.variance_terms if term.role != "layer"]
        root_functions = [_root_function(term, anchors) for term in terms]
        frequencies = self._frequencies(anchors.shape[1])[self._first_wavy :].mT.contiguous()
        whole: list[Tensor] = []
        for rows in torch.arange(len(x), device="cpu").split(_CHUNK_ROWS):
            block = x[rows]
            roots, variances = zip(*(function(block) for function in root_functions), strict=True)
            deviations, noise, rest, *shares = _shares(self.predictor, block, terms, roots, variances)
            angles = (frequencies @ self._scaling(block).float().T).permute(2, 0, 1)
            parts = self.predictor.standardized(block), deviations, noise, rest, angles, *roots, *shares
            whole = whole or [part.new_empty(*part.shape[1:], len(x)) for part in parts]
            for into, part in zip(whole, parts, strict=True):
                into[..., int(rows[0]) : int(rows[-1]) + 1] = part.movedim(0, -1)
        facts, by_term = whole[: len(_RowFacts._fields)], whole[len(_RowFacts._fields) :]
        targets = [term.targets for term in terms]
        return _RowFacts(*facts), list(
            zip(targets, by_term[: len(terms)], by_term[len(terms) :], strict=True)
        )

    def _frequencies(self, inputs: int) -> Tensor:
        """Those of the waves, (draws, inputs, waves)."""
        generator = np.random.default_rng([self._seed, 2**32])
        frequencies, shape = np.zeros((self.count, inputs, _WAVES), np.float32), (self.count, 1, _WAVES)
        for chance in (1.0, 0.5):
            values = _FREQUENCY * generator.normal(size=shape) * (generator.random(shape) < chance)
            frequencies += values * (generator.integers(inputs, size=shape) == np.arange(inputs)[:, None])
        return torch.from_numpy(frequencies)


def _shares(
    predictor: Predictor,
    x: Tensor,
    terms: list[VarianceTerm],
    roots: Sequence[Tensor],
    units: Sequence[Tensor],
) -> list[Tensor]:
    """From the terms' roots and unit variances at x: the deviations, noise, rest, and each root's factors."""
    scaled, gaps = x.new_zeros(2, len(x), len(predictor.noise))
    for term, unit in zip(terms, units, strict=True):
        (gaps if term.role == "gaps" else scaled).index_add_(1, term.targets, unit[:, None] * term.signal)
    factors = predictor.local_factors(x, scaled + predictor.noise)
    variances = ((scaled + predictor.noise) * factors + gaps).clamp(min=1e-300)

    found, rest = [], torch.ones_like(variances)
    for term, root, unit in zip(terms, roots, units, strict=True):
        shares = unit[:, None] * term.signal / variances[:, term.targets]
        shares *= 1 if term.role == "gaps" else factors[:, term.targets]
        rest[:, term.targets] -= shares * root.square().sum(1, keepdim=True)
        found.append(shares.sqrt().float())
    noise = predictor.noise * factors / variances
    return [variances.sqrt(), noise.sqrt().float(), rest.relu().sqrt().float(), *found]


def _root_function(term: VarianceTerm, anchors: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Maps rows to Nyström's root R (rows, rank) of the term's correlation R Rᵀ, and to its unit variance."""
    covariance, z = term.unit_covariance(anchors), term.embed(anchors)
    scales = covariance.diagonal().clamp(min=1e-14).rsqrt()
    values, vectors = eigh(covariance * scales * scales[:, None])
    # The most negative eigenvalue shows the size of the rounding errors.
    is_kept = values > max(_LEAST_EIGENVALUE, -2 * float(values[0]))
    is_kept[:-_HIGHEST_RANK] = False
    projection = scales[:, None] * vectors[:, is_kept] / values[is_kept].sqrt()
    translates, explained = translates_of(term.kernel, z), term.covariance_factors(z)[1].T @ projection

    def at(x: Tensor) -> tuple[Tensor, Tensor]:
        features, others = term.covariance_factors(z := term.embed(x))
        root = translates.matrix(z) @ projection - features @ explained
        variance = (translates.diagonal(z) - (features * others).sum(1)).relu()
        return (
            root / root.square().sum(1).maximum(variance).clamp(min=1e-300).sqrt()[:, None]
        ).float(), variance

    return at
