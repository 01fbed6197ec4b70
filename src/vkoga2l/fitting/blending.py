"""Letting held-out errors decide which members serve each target, and calibrating the result."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.fitting.member import Member
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.calibration import calibrate
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows

# A member with less than this share of a target's largest weight is not worth its size.
_LEAST_WEIGHT = 0.2


@dataclass(frozen=True)
class Offer:
    """A member for some of the targets. Only those whose centers are all the rows can be averaged."""

    targets: Tensor
    member: Member
    mse: Tensor  # By which it is ranked, for each of them.
    at_new_levels: Tensor | None = None  # (inputs with levels, targets): an MSE, with a level left out.
    base_factors: Tensor | None = None  # ρ, if the member corrects a base model.
    new_over_held_out: float = 1.0  # The MSE at new designs over that at designs left out.

    @classmethod
    def of(cls, targets: Tensor, member: Member, judged: Rows) -> "Offer":
        mse = judged.weighted(member.held_out.errors).square().mean(0) + NEGLIGIBLE
        if member.at_new_designs is not None:
            mse = (mse * (judged.weighted(member.at_new_designs).square().mean(0) + NEGLIGIBLE)).sqrt()
        return cls(targets, member, mse)


@dataclass(frozen=True)
class Blend:
    """The model of some targets. Its branches and terms number them as the whole model does."""

    targets: Tensor
    branches: list[Submodel]
    terms: list[VarianceTerm]
    noise: Tensor
    judged: Rows
    errors: Tensor  # Of the judged rows, each left out.
    variances: Tensor  # Calibrated, for those errors.
    at_new_designs: Tensor | None
    at_new_levels: Tensor | None  # The largest of the members' own.
    base_factors: Tensor
    size: int
    leader: Offer  # It weighs most, over all targets.


def blend(offers: list[Offer], targets: Tensor, judged: Rows, knows_designs: bool) -> Blend:
    """Unless another term `knows_designs` and widens the bars between them, they are set for new ones."""
    by_designs = judged.groups is not None and not knows_designs
    weights = judged.world.from_first(_weights(offers, len(targets)))
    order = weights.sum(1).argsort(descending=True, stable=True).tolist()
    used = [(offers[n], weights[n], weights.argmax(0) == n) for n in order if weights[n].any()]
    errors, unseen, device = torch.zeros_like(judged.y), torch.zeros_like(judged.y), judged.y.device
    for offer, weight, _ in used:
        own, share = offer.targets.to(device), weight[offer.targets].to(device)
        errors[:, own] += share * offer.member.held_out.errors
        if offer.member.at_new_designs is not None:
            unseen[:, own] += share * offer.member.at_new_designs

    branches, terms = [], []
    noise, variances = torch.zeros_like(errors[0]), torch.zeros_like(errors)
    for offer, weight, leads in used:
        member = offer.member
        branch = replace(member.branch, targets=offer.targets).weighted(weight)
        assert branch is not None
        branches.append(replace(branch, targets=targets[branch.targets]))
        if leads.any():
            own, shapes = leads.to(device), member.held_out.variances
            signal, noise[own] = calibrate(judged.weighted(unseen if by_designs else errors)[:, own], shapes)
            variances[:, own] = shapes[:, None] * signal + noise[own]
            terms.append(replace(member.term, targets=targets[leads], signal=signal.cpu()))
    base_factors = torch.zeros_like(weights[0])
    for offer, weight, _ in used:
        if offer.base_factors is not None:
            base_factors[offer.targets] += weight[offer.targets] * offer.base_factors
    size = max(offer.member.size for offer, _, _ in used)
    at_new_designs = None if judged.groups is None else unseen
    return Blend(
        targets,
        branches,
        terms,
        noise.cpu(),
        judged,
        errors,
        variances,
        at_new_designs,
        _at_new_levels(used, len(targets)),
        base_factors,
        size,
        used[0][0],
    )


def _at_new_levels(used: list[tuple[Offer, Tensor, Tensor]], count: int) -> Tensor | None:
    tables = []
    for offer, weight, _ in used:
        if offer.at_new_levels is None:
            return None
        table = offer.at_new_levels.new_zeros(len(offer.at_new_levels), count).cpu()
        tables.append(
            table.index_copy_(1, offer.targets, offer.at_new_levels.cpu()).masked_fill_(weight == 0, 0)
        )
    return torch.stack(tables).amax(0)


def _weights(offers: list[Offer], count: int) -> Tensor:
    """(offers, targets): the inverse square of the MSE, or else all for the best."""
    mse = torch.full((len(offers), count), torch.inf, dtype=torch.float64, device="cpu")
    for row, offer in zip(mse, offers, strict=True):
        row[offer.targets] = offer.mse.cpu().nan_to_num(1e300, 1e300).clamp(min=1e-300)
    weights = (mse.amin(0) / mse).square()
    if any(offer.member.nested for offer in offers):
        weights = torch.zeros_like(mse).scatter_(0, mse.argmin(0, keepdim=True), 1)
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum(0)
