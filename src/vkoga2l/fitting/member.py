"""A fitted model of some targets, before it is blended with others and given its error bars."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import Candidate
from vkoga2l.model.parts import KernelPart, Part, Trend
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import KernelSum, as_sum
from vkoga2l.numerics.expansion import HeldOut
from vkoga2l.numerics.scaling import Scaling


@dataclass(frozen=True)
class Member:
    """The branch and the term are on the CPU, and number the targets as the rows that were fitted do."""

    branch: Submodel
    term: VarianceTerm  # With a signal of one.
    held_out: HeldOut  # Of the split's judged rows.
    at_new_designs: Tensor | None  # Their errors with whole designs left out.
    size: int
    stop: str  # Why there are no more centers: centers, rows, residual or power.
    nested: Candidate | None  # Gives the models on the first centers.


def branch_of(geometry: Geometry, centers: Tensor, coefficients: Tensor, scaling: Scaling) -> Submodel:
    """One part for each term of the geometry's kernel."""
    embedding, centers, coefficients = geometry.on("cpu").embedding, centers.cpu(), coefficients.cpu()
    kernel = as_sum(geometry.kernel, centers.shape[1])
    trend_projection, matrices = kernel.split(embedding.projection)[-1], kernel.split(embedding.matrix.T)
    *points, trend_points = kernel.split(centers)
    parts: list[Part] = [
        KernelPart(matrix.T.contiguous(), scale.kernel, own.contiguous(), scale.amplitude * coefficients)
        for scale, matrix, own in zip(kernel.scales, matrices[:-1], points, strict=True)
    ]
    if isinstance(geometry.kernel, KernelSum):
        slopes = trend_projection @ (trend_points.T @ coefficients)
        parts.append(Trend(kernel.constant * coefficients.sum(0), slopes))
    targets = torch.arange(coefficients.shape[1], device="cpu")
    return Submodel(
        scaling, embedding.warp, targets, tuple(parts), geometry.structure, geometry.regularization
    )


def term_of(
    geometry: Geometry, centers: Tensor, shift: float | Tensor, posterior: Tensor | None, branch: Submodel
) -> VarianceTerm:
    # Rounded as in the file, so that saving changes nothing.
    posterior = None if posterior is None else posterior.float().double().cpu()
    embedding, centers = geometry.on("cpu").embedding, centers.cpu().contiguous()
    signal = centers.new_ones(len(branch.targets))
    return VarianceTerm(
        "fit",
        branch.scaling,
        embedding,
        geometry.kernel,
        centers,
        float(shift),
        posterior,
        branch.targets,
        signal,
    )
