"""Packing a fitted model into a record on the CPU, with error bars and a ranking of its inputs."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import Candidate
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.model.branch import Branch
from vkoga2l.model.error_terms import ErrorTerm
from vkoga2l.model.inspection import importance
from vkoga2l.model.network import Network
from vkoga2l.model.parts import KernelPart
from vkoga2l.model.record import Record
from vkoga2l.model.storage.layout import flatten
from vkoga2l.numerics.calibration import calibrate
from vkoga2l.numerics.target_transform import TargetTransform


@torch.no_grad()
def finish(model: Candidate, errors: Tensor, variances: Tensor, prepared: Prepared, method: str) -> Record:
    """`errors` and `variances` are those of held-out rows."""
    geometry, expansion, rows = model.geometry.on("cpu"), model.expansion, prepared.split.total
    signal, noise = calibrate(errors, variances)
    # Rounded as in the file, so that saving changes nothing.
    posterior = None if expansion.posterior is None else expansion.posterior.float().double().cpu()

    embedding = replace(geometry.embedding, matrix=_without_idle_directions(geometry, prepared))
    anywhere = prepared.scaling(prepared.sample[:1])
    offset = geometry.embedding(anywhere) - embedding(anywhere)
    centers, targets = (
        (expansion.centers.cpu() - offset).contiguous(),
        torch.arange(len(signal), device="cpu"),
    )
    part = KernelPart(embedding.matrix, geometry.kernel, centers, expansion.coefficients.cpu())
    scaling, shift = prepared.scaling, expansion.basis.shift
    network = Network(
        (Branch(scaling, embedding.warp, targets, (part,), geometry.structure, geometry.regularization),),
        TargetTransform(prepared.target_shift, prepared.target_scale, torch.ones_like(prepared.target_scale)),
        (
            ErrorTerm(
                "fit", scaling, embedding, geometry.kernel, centers, shift, posterior, targets, signal.cpu()
            ),
        ),
        noise.cpu(),
    )
    shares = importance(network, prepared.sample, prepared.schema.spans)
    record = Record(prepared.schema, network, method, rows, len(centers), prepared.low, prepared.high, shares)
    flatten(vars(record))
    return record


def _without_idle_directions(geometry: Geometry, prepared: Prepared) -> Tensor:
    """A, less the directions in which no input can vary. Never trained, they would pass for ones that matter.

    They are the constant inputs, and for each category the sum of its one-hot inputs. Removing them
    moves all rows alike.
    """
    matrix = geometry.embedding.matrix * (prepared.scaling.factor != 0)
    if geometry.structure in ("full", "rectangular"):
        ends = torch.stack([torch.zeros_like(prepared.low), torch.ones_like(prepared.low)])
        jumps = geometry.embedding.warped(prepared.scaling(ends)).diff(dim=0)[0]
        for span in prepared.schema.spans:
            if span.stop - span.start > 1 and (jumps[span] > 0).all():
                idle = torch.nn.functional.normalize(1 / jumps[span], dim=0)
                matrix[:, span] -= torch.outer(matrix[:, span] @ idle, idle)
    return matrix.contiguous()
