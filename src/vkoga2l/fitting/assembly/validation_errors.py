"""The errors that a fit reports, in the user's units."""

import re
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.selection import Ensemble
from vkoga2l.fitting.training_data import TableFacts

# The last digit in single precision, as a share of the value. A solver's tolerance is usually below it.
_ROUNDING = 2e-7
# A model that does better has found a response, however small it is beside the target's value.
_UNEXPLAINED_NMSE = 0.5
_CURVE_TARGETS = 30


@dataclass(frozen=True)
class ValidationErrors:
    nmse: Tensor  # (q,), at rows like the training rows. NaN for a constant target.
    new_nmse: Tensor | None  # (q,), at new levels or designs, if the rows have such.
    new: str  # "levels", "designs", "levels and designs" or nothing.
    rows: Tensor  # The positions in the data set of the rows that were left out.
    predicted: Tensor  # (rows, q), each row left out; NaN where that target was not scored on it.
    rounding: Tensor  # (q,): the deviation up to which a constant target counts as that. NaN for the others.

    @staticmethod
    def mean(nmse: Tensor) -> float:
        """Over the targets that are not constant."""
        return float(nmse.nanmean().nan_to_num(0.0))


def validation_errors(
    ensembles: list[Ensemble], table: TableFacts, between_levels: Tensor | None
) -> ValidationErrors:
    """Of the ensembles of all targets. `between_levels` (q,) is the standardized MSE that new levels add."""
    std, has_groups = table.transforms.target_std, BY_GROUP in ensembles[0].data.folds
    seen, unseen = torch.zeros_like(std), torch.zeros_like(std)
    ids = [BY_ROW.labels(ensemble.data.scored).cpu() for ensemble in ensembles]
    scored = torch.cat(ids).unique()
    predicted = std.new_full((len(scored), len(std)), torch.nan)
    for ensemble, its_ids in zip(ensembles, ids, strict=True):
        targets, rows = ensemble.data.targets, ensemble.data.scored
        transform = table.transforms.targets.of(targets).on(rows.y.device)
        for mse, folds in ((seen, BY_ROW), (unseen, BY_GROUP if has_groups else BY_ROW)):
            held_out = transform.from_standard(rows.y - ensemble.errors(folds))
            errors = (transform.unclipped(rows.y) - held_out) / std[targets].to(rows.y.device)
            mse[targets] = rows.weighted(errors).square().mean(0).cpu()
        predicted[torch.searchsorted(scored, its_ids)[:, None], targets] = held_out.cpu()
        if has_groups:
            unseen[targets] *= _new_over_left_out(ensemble)
        if between_levels is not None:
            slopes = transform.slope(rows.y).cpu() / std[targets]
            unseen[targets] += between_levels[targets] * slopes.square().mean(0)

    pure = 0 if table.pure_error is None else table.pure_error.mse / std.square()
    rounding = _ROUNDING * _magnitudes(table)
    is_constant = (std == 0) | (std <= rounding) & (seen + pure > _UNEXPLAINED_NMSE)
    seen, unseen = ((mse + pure).masked_fill(is_constant, torch.nan) for mse in (seen, unseen.maximum(seen)))
    if table.pure_error:
        merged_into = torch.from_numpy(table.pure_error.merged_into)
        positions = torch.isin(merged_into, scored).nonzero()[:, 0]
        scored, predicted = positions, predicted[torch.searchsorted(scored, merged_into[positions])]
    kinds = [] if between_levels is None else ["levels"]
    if has_groups:
        kinds.append("designs")
    rounding = rounding.masked_fill(~is_constant, torch.nan)
    return ValidationErrors(seen, unseen if kinds else None, " and ".join(kinds), scored, predicted, rounding)


def _magnitudes(table: TableFacts) -> Tensor:
    """(q,): each target's typical size. The points of a curve share the largest, as it may end at zero."""
    sizes = table.transforms.targets.from_standard(torch.zeros_like(table.transforms.target_std)).abs()
    stems = [re.sub(r"[0-9.]+", "#", name) for name in table.schema.targets]
    for stem, count in Counter(stems).items():
        if count >= _CURVE_TARGETS:
            points = [target for target, other in enumerate(stems) if other == stem]
            sizes[points] = sizes[points].max()
    return sizes


def _new_over_left_out(ensemble: Ensemble) -> Tensor:
    """(targets,): the variance at new designs over that at a group left out, which leaves a hole behind."""
    ratios, u = torch.ones_like(ensemble.weights[0]), ensemble.data.scored.x[:1000]
    # Each input from another row gives designs that were not run.
    new = torch.stack([column.roll(7 * number) for number, column in enumerate(u.T)], 1)
    for member, columns in ensemble.leaders:
        noise, left_out = member.posterior.variance_model.noise, member.residuals[BY_GROUP].variances
        ratios[columns] = min(
            1.0, float((member.posterior.variance(new).mean() + noise) / (left_out.mean() + noise))
        )
    return ratios
