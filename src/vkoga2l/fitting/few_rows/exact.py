"""The model in which every row is a center."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.judging import Judged
from vkoga2l.fitting.few_rows.likelihood import Likelihood
from vkoga2l.fitting.few_rows.optimism import fold_errors
from vkoga2l.fitting.member import Member, branch_of, term_of
from vkoga2l.numerics.expansion import HeldOut, members_of
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling

# Each target may leave the common log λ by one of these.
_NOISE_STEPS = (0.0, -8.0, -4.0, -2.0, 2.0, 4.0, 8.0)


def exact_member(judged: Judged, rows: Rows, scaling: Scaling) -> tuple[Member, Tensor, Tensor]:
    """With each target's errors: that by which it is ranked, and those at new levels."""
    shape = judged.trial.shape
    choices = [Likelihood(shape, rows)]
    if rows.y.shape[1] > 1 and "noise" in shape.free:
        choices += [Likelihood(shape.having(noise=shape.free["noise"] + s), rows) for s in _NOISE_STEPS[1:]]
    # Another noise level must gain a nat.
    choice = torch.stack([own.misfits + bool(number) for number, own in enumerate(choices)]).argmin(0)
    coefficients, errors, mse = (
        torch.empty_like(rows.y),
        torch.empty_like(rows.y),
        torch.empty_like(rows.y[0]),
    )
    unseen = None if rows.groups is None else torch.empty_like(rows.y)
    for number in choice.unique().tolist():
        own, targets = choices[number], choice == number
        coefficients[:, targets], errors[:, targets] = own.coefficients[:, targets], own.errors[:, targets]
        mse[targets] = judged.mse(own)[targets]
        if unseen is not None and rows.groups is not None:
            folds = members_of(rows.groups)
            unseen[:, targets] = fold_errors(own.inverse, own.coefficients[:, targets], folds)[
                torch.cat(folds).argsort()
            ]

    geometry, centers = shape.geometry, shape.geometry.embedding(rows.x)
    noises = geometry.regularization / (1 if rows.weights is None else rows.weights[:, 0])
    variances = (1 / choices[0].inverse.diagonal() - noises).clamp(min=0)
    branch = branch_of(geometry, centers, coefficients, scaling)
    term = term_of(geometry, centers, geometry.regularization, None, branch)
    member = Member(branch, term, HeldOut(errors, variances), unseen, rows.total, "rows", None)
    return corrected(member, judged, 1.0), mse, judged.at_new_levels(choices[0])


def corrected(member: Member, judged: Judged, seen_share: float) -> Member:
    """With errors as large as they would be had the shape not seen `seen_share` of the rows."""
    errors = member.held_out.errors * judged.row_optimism**seen_share
    unseen = None if member.at_new_designs is None else member.at_new_designs * judged.fold_optimism
    branch = replace(member.branch, regularization=judged.trial.shape.leading.regularization)
    return replace(
        member, branch=branch, held_out=member.held_out._replace(errors=errors), at_new_designs=unseen
    )
