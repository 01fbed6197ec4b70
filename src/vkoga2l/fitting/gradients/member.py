"""The model that passes through values and gradients: a kernel and its derivatives at each center."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.gradients.shape import GradientShape, Observed
from vkoga2l.fitting.member import Member, term_of
from vkoga2l.model.parts import KernelPart, Part, Trend
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.expansion import HeldOut, members_of
from vkoga2l.numerics.hermite import Hermite, listed, lowered, tabled
from vkoga2l.numerics.hermite_solver import solve
from vkoga2l.numerics.least_squares import NewtonBasis
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling

# Up to this many numbers the system is factorized, in about a gigabyte. Beyond, it is never formed.
_MOST_DENSE = 4600
_FOLDS = 5


def gradient_member(shape: GradientShape, centers: Observed, judged: Rows, scaling: Scaling) -> Member:
    """A judged row that is a center is left out with its gradient, and with its whole design."""
    rows, embedding = centers.rows, shape.embedding
    assert rows.ids is not None and judged.ids is not None
    system, known = shape.covariance(rows), centers.known
    table = centers.table(embedding.warp).nan_to_num(0.0)
    labels = (rows.ids if rows.groups is None else rows.groups)[:, 0]
    folds = labels.unique(return_inverse=True)[1]
    if known.sum() <= _MOST_DENSE:
        whole, *without = _factorized(system, table, known, folds)
    else:
        folds = folds % _FOLDS
        whole = solve(system, table, known)
        without = [torch.zeros_like(whole) for _ in range(int(folds.max()) + 1)]
        for fold, coefficients in enumerate(without):
            kept = folds != fold
            coefficients[kept] = solve(system.of_rows(kept), table[kept], known[kept])

    w = embedding.warped(judged.x)
    errors = judged.y - sum(part.values(w) for part in _parts(shape, system, whole))
    asked = (judged.ids if judged.groups is None else judged.groups)[:, 0]
    for fold, coefficients in enumerate(without):
        own = torch.isin(asked, labels[folds == fold])
        errors[own] = judged.y[own] - sum(part.values(w[own]) for part in _parts(shape, system, coefficients))

    # The shape of the error bars is that of the values alone; their size comes from the errors above.
    points, noise = embedding(rows.x), float(shape.noise[0])
    basis = NewtonBasis(shape.kernel, points, noise)
    variances = basis.variance(embedding(judged.x))
    row, center = (judged.ids == rows.ids.T).nonzero().T
    variances[row] = (1 / basis.whitener.square().sum(1) - basis.shift).clamp(min=0)[center]
    is_diagonal = int(embedding.matrix.count_nonzero()) <= len(embedding.matrix)
    geometry = Geometry(embedding, shape.kernel, noise, "diagonal" if is_diagonal else "full")
    parts = tuple(_on_cpu(part) for part in _parts(shape, system, whole))
    target = torch.zeros(1, dtype=torch.long, device="cpu")
    branch = Submodel(scaling, geometry.on("cpu").embedding.warp, target, parts, geometry.structure, noise)
    term, unseen = (
        term_of(geometry, points, basis.shift, None, branch),
        None if rows.groups is None else errors,
    )
    stop = "rows" if len(row) == judged.total else "centers"
    return Member(branch, term, HeldOut(errors, variances), unseen, rows.total, stop, None)


def _factorized(system: Hermite, table: Tensor, known: Tensor, folds: Tensor) -> list[Tensor]:
    """The coefficients with everything, and then without each fold, by Rippa's formula."""
    inverse = inverse_from(lower := cholesky(system.matrix(known)).lower)
    c = torch.cholesky_solve(listed(table, known)[:, None], lower)
    solutions = [c]
    for gone in members_of(listed(folds[:, None].expand_as(known), known)):
        solutions.append(
            c - inverse[:, gone] @ torch.cholesky_solve(c[gone], cholesky(inverse[gone][:, gone]).lower)
        )
    return [tabled(own[:, 0], known) for own in solutions]


def _parts(shape: GradientShape, system: Hermite, coefficients: Tensor) -> list[Part]:
    values, slopes = coefficients[:, :1].contiguous(), coefficients[:, 1:]
    parts: list[Part] = []
    for kernel, amplitude, gain in system.scales:
        matrix, projection = gain * shape.embedding.matrix, gain * system.projection
        centers, (rougher, factor) = system.w @ projection, lowered(kernel)
        tilts = (amplitude * factor * slopes @ projection)[:, :, None]
        parts += [
            KernelPart(matrix, kernel, centers, amplitude * values),
            KernelPart(matrix, rougher, centers, torch.zeros_like(values), derivative_coefficients=tilts),
        ]
        if rougher == kernel:
            parts[-2:] = [
                KernelPart(matrix, kernel, centers, amplitude * values, derivative_coefficients=tilts)
            ]
    by_inputs = system.w.T @ values + slopes.sum(0)[:, None]
    return [*parts, Trend(system.constant * values.sum(0), system.trend[:, None] * by_inputs)]


def _on_cpu(part: Part) -> Part:
    return replace(part, **{name: own.cpu() for name, own in vars(part).items() if isinstance(own, Tensor)})  # type: ignore[arg-type]
