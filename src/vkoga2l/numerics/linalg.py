"""Factorizations that survive rounding, and products that skip a triangle."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.closed_form import takes_gradients

_PANEL = 128
# Up to this size more threads gain LAPACK little, and beside a busy program they spin waiting for each other.
_ONE_THREAD_ROWS = 600


class FactorizationError(ArithmeticError):
    """No added regularization made the matrix positive definite."""


class Cholesky(NamedTuple):
    lower: Tensor
    retried_with: float  # What had to be added to the diagonal beyond the request; normally 0.


def cholesky(matrix: Tensor, regularization: float | Tensor = 0.0) -> Cholesky:
    """Factorize matrix + regularization · I, adding tenfold more until that succeeds."""
    shifted, added = matrix, 0.0
    if isinstance(regularization, Tensor) or regularization:
        shifted = _shifted(matrix, regularization)
    for attempt in range(18):
        with _threads_for(shifted):
            lower, failed = torch.linalg.cholesky_ex(shifted)
        if not failed.any():
            return Cholesky(lower, added)
        largest = float(shifted.diagonal(dim1=-2, dim2=-1).abs().max())
        step = largest * torch.finfo(matrix.dtype).eps * 10 ** (attempt + 1)
        shifted, added = _shifted(shifted, step), added + step
    raise FactorizationError("a kernel matrix holds numbers that are not finite")


def _shifted(matrix: Tensor, shift: float | Tensor) -> Tensor:
    shifted = matrix.clone()
    shifted.diagonal(dim1=-2, dim2=-1).add_(shift)
    return shifted


def inverse_from(lower: Tensor) -> Tensor:
    """The inverse of the matrix that has this Cholesky factor."""
    with _threads_for(lower):
        return torch.cholesky_inverse(lower)


def invert_lower(lower: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix, (n, n)."""
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def times_upper(left: Tensor, upper: Tensor) -> Tensor:
    """left @ upper for an upper triangular matrix, at a little over half the arithmetic."""
    if takes_gradients(left):
        return left @ upper
    product = torch.empty_like(left)
    for start, stop in _panels(len(upper)):
        torch.mm(left[:, :stop], upper[:stop, start:stop], out=product[:, start:stop])
    return product


def squared_norms(lower: Tensor, vectors: Tensor) -> Tensor:
    """(rows,): ‖lower v‖² for each row v of `vectors`, where `lower` is triangular."""
    total = vectors.new_zeros(len(vectors))
    for start, stop in _panels(len(lower), _PANEL // 2):
        # With the narrow panel on the left, the product takes a third less time.
        total += (lower[start:stop, :stop] @ vectors[:, :stop].T).square_().sum(0)
    return total


def add_gram_(gram: Tensor, features: Tensor) -> None:
    """Add featuresᵀ features to the lower triangle of `gram`; `mirror` completes it."""
    for start, stop in _panels(len(gram)):
        gram[start:stop, :stop].addmm_(features[:, start:stop].T, features[:, :stop])


def solve_gram(features: Tensor, shift: float, right: Tensor) -> Tensor:
    """(featuresᵀ features + shift · I)⁻¹ right"""
    gram = features.new_zeros(features.shape[1], features.shape[1])
    add_gram_(gram, features)
    lower = cholesky(gram, shift).lower  # It reads only the lower triangle.
    halfway = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.T, halfway, upper=True)


def beyond_plane(values: Tensor, x: Tensor) -> Tensor:
    """What a plane in x (rows, d) leaves of `values` (rows, q), or their mean if the rows are too few."""
    values, plane = values - values.mean(0), torch.linalg.qr(x - x.mean(0)).Q
    return values - plane @ (plane.T @ values) if len(x) > x.shape[1] + 2 else values


def mirror(gram: Tensor) -> Tensor:
    """The symmetric matrix that has the lower triangle of `gram`."""
    return gram.tril() + gram.tril(-1).T


def _panels(size: int, width: int = _PANEL) -> Iterator[tuple[int, int]]:
    return ((start, min(start + width, size)) for start in range(0, size, width))


@contextmanager
def _threads_for(matrix: Tensor) -> Iterator[None]:
    if (threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1 if matrix.shape[-1] <= _ONE_THREAD_ROWS else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues (..., n) and the eigenvectors (..., n, n) of symmetric matrices."""
    try:
        return torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        # LAPACK can fail on a large cluster of equal eigenvalues. Changes of the size of rounding part them.
        size = matrix.shape[-1]
        grades = torch.linspace(0, size * torch.finfo(matrix.dtype).eps, size, device=matrix.device)
        return torch.linalg.eigh(matrix + torch.diag_embed(matrix.abs().amax(-1) * grades))
