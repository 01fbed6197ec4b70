"""Extending the model of init_from: its A stays, and its centers come first."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.settings.fit import Settings


def extendable(data: TrainingData, settings: Settings) -> Submodel | None:
    """The saved submodel for these targets, if it is one kernel expansion that more centers can extend."""
    if (saved := data.table.init_from) is None:
        return None
    submodel = saved.predictor.leading(int(data.targets[0]))
    if (
        len(submodel.parts) > 1
        or submodel.is_nonlinear
        or not torch.isin(data.targets, submodel.targets).all()
    ):
        return None
    if (count := len(submodel.leading.centers)) <= settings.greedy.max_centers:
        kept = submodel.weighted(saved.predictor.flags(data.targets))
        return kept and replace(kept, targets=data.targets)
    if data.plan.exact_gp:
        return None
    raise InputError(f"greedy.max_centers must be at least {count}, as many as the init_from model has")


def saved_centers(saved: Submodel, settings: Settings, runtime: Runtime) -> tuple[Tensor, Tensor]:
    """Its centers (n, b), and the values (n, q) whose regularized interpolant it is."""
    part, notice = saved.leading, runtime.monitor.notice
    if part.inverse_scales is not None and not settings.least_squares.enabled:
        notice(
            "The saved model's widths were dropped, because they need least squares. "
            "Set least_squares.enabled=true to keep them."
        )
    elif len(part.centers) == settings.greedy.max_centers and not settings.least_squares.enabled:
        notice(
            "The saved model already has as many centers as greedy.max_centers allows, so it is unchanged. "
            "Raise greedy.max_centers to extend it."
        )
    penalty = settings.greedy.penalty(saved.regularization)
    values = part.translates.combine(part.centers, part.coefficients) + penalty * part.coefficients
    return part.centers.to(runtime.device), values.to(runtime.device)


def extended_scales(saved: Submodel | None, center_set: CenterSet) -> Tensor | None:
    """(n, b): the saved centers' inverse length scales if they have any, and ones for the new centers."""
    if saved is None or (scales := saved.leading.inverse_scales) is None:
        return None
    return torch.cat(
        [scales.to(center_set.centers.device), torch.ones_like(center_set.centers[len(scales) :])]
    )
