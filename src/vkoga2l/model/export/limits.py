"""What an export needs to know its limits: the ends of curves, and the chance of success.

Both are written as submodels, so that an export evaluates them with the code that it has for the model.
"""

from dataclasses import dataclass, replace

import torch

from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.parts import KernelPart, Part, Trend
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.success import SuccessModel
from vkoga2l.numerics.covariance import KernelSum


@dataclass(frozen=True)
class ExportedEnd:
    """A row x is past the end if side · x[along] > offset + scale · y, where y is the submodels' sum."""

    submodels: tuple[Submodel, ...]
    along: int
    side: int
    offset: float
    scale: float

    @classmethod
    def of(cls, end: CurveEnd) -> "ExportedEnd":
        shift, scale = float(end.latent.transform.shift), float(end.latent.transform.scale)
        return cls(end.latent.submodels, end.along, end.side, shift + end.step, scale)


@dataclass(frozen=True)
class ExportedSuccess:
    """The latent process of a SuccessModel, from the sum y of submodels with so many `outputs`.

    Its mean is y[0]. Its variance is noise + signal · max(0, prior + Σ y[k]² − Σ y[l]²), where k runs
    over the next `trends` outputs, which are the trend's coordinates, and l over the rest, the Newton basis.
    """

    model: SuccessModel
    submodels: tuple[Submodel, ...]
    outputs: int
    trends: int
    prior: float
    signal: float
    noise: float

    @classmethod
    def of(cls, model: SuccessModel) -> "ExportedSuccess":
        (term,) = model.latent.variance_terms
        kernel, embedding, whitener = term.kernel, term.embedding, term.basis.whitener
        assert isinstance(kernel, KernelSum) and term.coefficient_root is None
        (scale,), (centers, trend_centers) = kernel.scales, kernel.split(term.centers)
        matrix, to_trend = kernel.split(embedding.matrix.T)[0].T, kernel.split(embedding.projection)[1]
        trends = to_trend.shape[1]

        def submodel(first: int, count: int, *parts: Part) -> Submodel:
            targets = torch.arange(first, first + count, device="cpu")
            return replace(model.latent.leading(), scaling=term.scaling, targets=targets, parts=parts)

        basis = (
            KernelPart(matrix, scale.kernel, centers, scale.amplitude * whitener),
            Trend(kernel.constant * whitener.sum(0), to_trend @ trend_centers.T @ whitener),
        )
        submodels = (
            *model.latent.submodels,
            submodel(1, trends, Trend(to_trend.new_zeros(trends), to_trend)),
            submodel(1 + trends, len(whitener), *basis),
        )
        variances = scale.amplitude + kernel.constant, float(term.signal), float(model.latent.noise)
        return cls(model, submodels, 1 + trends + len(whitener), trends, *variances)
