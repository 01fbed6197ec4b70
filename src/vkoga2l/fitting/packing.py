"""Packing a fitted model into a record on the CPU, with error bars and a ranking of its inputs."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.member import Member
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.model.branch import Branch
from vkoga2l.model.inspection import importance
from vkoga2l.model.network import Network
from vkoga2l.model.record import Record
from vkoga2l.model.storage.layout import flatten
from vkoga2l.numerics.calibration import calibrate
from vkoga2l.numerics.target_transform import TargetTransform


@torch.no_grad()
def finish(member: Member, errors: Tensor, prepared: Prepared, method: str) -> Record:
    signal, noise = calibrate(errors, member.held_out.variances)
    transform = TargetTransform(
        prepared.target_shift, prepared.target_scale, torch.ones_like(prepared.target_scale)
    )
    term, rows = replace(member.term, signal=signal.cpu()), prepared.split.total
    network = Network((_without_idle_directions(member.branch, prepared),), transform, (term,), noise.cpu())
    shares = importance(network, prepared.sample, prepared.schema.spans)
    record = Record(prepared.schema, network, method, rows, member.size, prepared.low, prepared.high, shares)
    flatten(vars(record))
    return record


def _without_idle_directions(branch: Branch, prepared: Prepared) -> Branch:
    """Takes from A the directions in which no input can vary. Never trained, they would pass for ones that matter.

    They are the constant inputs, and for each category the sum of its one-hot inputs. Removing them
    moves all rows alike.
    """
    part = branch.leading
    matrix = part.matrix * (branch.scaling.factor != 0)
    if branch.structure in ("full", "rectangular"):
        ends = torch.stack([torch.zeros_like(prepared.low), torch.ones_like(prepared.low)])
        jumps = branch.warped(ends).diff(dim=0)[0]
        for span in prepared.schema.spans:
            if span.stop - span.start > 1 and (jumps[span] > 0).all():
                idle = torch.nn.functional.normalize(1 / jumps[span], dim=0)
                matrix[:, span] -= torch.outer(matrix[:, span] @ idle, idle)
    cleared, anywhere = replace(part, matrix=matrix.contiguous()), branch.warped(prepared.sample[:1])
    offset = anywhere @ part.projection - anywhere @ cleared.projection
    return replace(branch, parts=(replace(cleared, centers=part.centers - offset), *branch.parts[1:]))
