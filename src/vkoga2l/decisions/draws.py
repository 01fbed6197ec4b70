"""Draws from a model's predictive distribution: what the solver might return, as far as the model knows."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.input_limits import spread_places
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.calibration import with_tails
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.linalg import eigh

_ANCHORS, _HIGHEST_RANK, _LEAST_EIGENVALUE = 512, 128, 1e-6
_CHUNK_ROWS, _CHUNK_ENTRIES = 2048, 2**21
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

    def at(self, x: Tensor, is_noisy: bool = True) -> Iterator[Tensor]:
        """Chunks (draws, rows, q) of standardized targets at encoded rows.

        Unless they are to be `is_noisy`, they leave out all that is independent from row to row.
        """
        predictor = self.predictor
        generators = [np.random.default_rng([self._seed, number]) for number in self._numbers]

        def normal(targets: Tensor, size: int) -> Tensor:
            """(draws, size, targets)"""
            shape = self.count, size
            found = [generators[n].standard_normal(shape, np.float32) for n in targets.tolist()]
            return torch.from_numpy(np.stack(found, 2))

        amplitudes = normal(torch.arange(len(generators), device="cpu"), 2 * _WAVES) / _WAVES**0.5
        roots, deviations, noise, rest = _correlation_roots(predictor, x)
        weights = [normal(term.targets, root.shape[1]) for term, root, _ in roots]
        mean, u, (frequencies, scatter) = predictor.standardized(x), self._scaling(x).float(), self._shared(x)
        tails = None if predictor.tails is None else predictor.tails.float()

        step = max(1, _CHUNK_ENTRIES // mean.numel())
        for draws in torch.arange(self.count, device="cpu").split(step):
            z = rest.new_zeros(len(draws), *mean.shape)
            for (term, root, shares), weight in zip(roots, weights, strict=True):
                z.index_add_(2, term.targets, torch.einsum("nr,krt->knt", root, weight[draws]) * shares)
            z[draws == 0] = 0
            if is_noisy:
                independent = torch.from_numpy(scatter.standard_normal(z.shape, np.float32))
                z += independent * torch.where(draws[:, None, None] == 0, noise, rest)
            if (is_wavy := draws >= self._first_wavy).any():
                angles = u @ frequencies[draws[is_wavy]]
                z[is_wavy] = torch.cat([angles.cos(), angles.sin()], 2) @ amplitudes[draws[is_wavy]]
            yield mean + deviations * with_tails(z, tails)

    def _shared(self, x: Tensor) -> tuple[Tensor, np.random.Generator]:
        """The waves' frequencies (draws, d, waves), and the source of what is independent from row to row."""
        generator, inputs = np.random.default_rng([self._seed, 2**32]), x.shape[1]
        frequencies, shape = np.zeros((self.count, inputs, _WAVES), np.float32), (self.count, 1, _WAVES)
        for chance in (1.0, 0.5):
            values = _FREQUENCY * generator.normal(size=shape) * (generator.random(shape) < chance)
            frequencies += values * (generator.integers(inputs, size=shape) == np.arange(inputs)[:, None])
        return torch.from_numpy(frequencies), np.random.default_rng([self._seed, *self._numbers, 2**32])


def _correlation_roots(
    predictor: Predictor, x: Tensor
) -> tuple[list[tuple[VarianceTerm, Tensor, Tensor]], Tensor, Tensor, Tensor]:
    """Splits the error at encoded rows into what is correlated between them, and what is not.

    Returns each term with its root (rows, rank) and that root's factors (rows, t). The others are (rows, q):
    the deviations, and in units of those the noise, and all that the roots leave.
    """
    anchors = x[torch.from_numpy(np.random.default_rng(0).permutation(len(x))[:_ANCHORS])]
    terms = [(term, *_root(term, anchors, x)) for term in predictor.variance_terms if term.role != "layer"]
    scaled, gaps = x.new_zeros(2, len(x), len(predictor.noise))
    for term, _, variance in terms:
        (gaps if term.role == "gaps" else scaled).index_add_(1, term.targets, variance[:, None] * term.signal)
    factors = predictor.local_factors(x, scaled + predictor.noise)
    variances = ((scaled + predictor.noise) * factors + gaps).clamp(min=1e-300)

    roots, rest = [], torch.ones_like(variances)
    for term, root, variance in terms:
        shares = variance[:, None] * term.signal / variances[:, term.targets]
        shares *= 1 if term.role == "gaps" else factors[:, term.targets]
        rest[:, term.targets] -= shares * root.square().sum(1, keepdim=True)
        roots.append((term, root, shares.sqrt().float()))
    noise = predictor.noise * factors / variances
    return roots, variances.sqrt(), noise.sqrt().float(), rest.relu().sqrt().float()


def _root(term: VarianceTerm, anchors: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Nyström's root R (rows, rank) of the term's correlation R Rᵀ, and the term's unit variance."""
    covariance, z = term.unit_covariance(anchors), term.embed(anchors)
    scales = covariance.diagonal().clamp(min=1e-14).rsqrt()
    values, vectors = eigh(covariance * scales * scales[:, None])
    # The most negative eigenvalue shows the size of the rounding errors.
    is_kept = values > max(_LEAST_EIGENVALUE, -2 * float(values[0]))
    is_kept[:-_HIGHEST_RANK] = False
    projection = scales[:, None] * vectors[:, is_kept] / values[is_kept].sqrt()
    translates, explained = translates_of(term.kernel, z), term.covariance_factors(z)[1].T @ projection

    roots, variances = [], []
    for z in map(term.embed, x.split(_CHUNK_ROWS)):
        features, others = term.covariance_factors(z)
        root = translates.matrix(z) @ projection - features @ explained
        variances.append((translates.diagonal(z) - (features * others).sum(1)).relu())
        roots.append(root / root.square().sum(1).maximum(variances[-1]).clamp(min=1e-300).sqrt()[:, None])
    return torch.cat(roots).float(), torch.cat(variances)
