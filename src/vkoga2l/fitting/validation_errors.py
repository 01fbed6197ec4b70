"""The errors that a fit reports, in the user's units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.selection import Ensemble
from vkoga2l.fitting.training_data import TableFacts


@dataclass(frozen=True)
class ValidationErrors:
    nmse: Tensor  # (q,), at rows like the training rows. NaN for a constant target.
    new_nmse: Tensor | None  # (q,), at new levels or designs, if the rows have such.
    new: str  # "levels", "designs", "levels and designs" or nothing.
    rows: Tensor  # The places in the data set of the rows that were left out.
    predicted: Tensor  # (rows, q), each row left out; NaN where that target was not scored on it.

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
    seen, unseen = ((mse + pure).masked_fill(std == 0, torch.nan) for mse in (seen, unseen.maximum(seen)))
    if table.pure_error:
        merged_into = torch.from_numpy(table.pure_error.merged_into)
        places = torch.isin(merged_into, scored).nonzero()[:, 0]
        scored, predicted = places, predicted[torch.searchsorted(scored, merged_into[places])]
    kinds = ["levels"] * (between_levels is not None) + ["designs"] * has_groups
    return ValidationErrors(seen, unseen if kinds else None, " and ".join(kinds), scored, predicted)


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
