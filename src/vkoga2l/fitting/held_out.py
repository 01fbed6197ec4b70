"""What held-out rows say about a model, in the user's units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.fitting.blending import Blend
from vkoga2l.fitting.units import Units


@dataclass(frozen=True)
class Validation:
    nmse: Tensor  # (q,), at rows like the training rows. NaN for a constant target.
    new_nmse: Tensor | None  # (q,), at new levels or designs, if the rows have such.
    new: str  # "levels", "designs", "levels and designs" or nothing.
    rows: Tensor  # The places in the data set of the rows that were judged.
    predicted: Tensor  # (rows, q), each row left out; NaN where that target was not judged on it.

    @staticmethod
    def mean(nmse: Tensor) -> float:
        return float(nmse.nanmean().nan_to_num(0.0))


def validation_of(blends: list[Blend], units: Units, between_levels: Tensor | None) -> Validation:
    seen, unseen = torch.zeros_like(units.spread), torch.zeros_like(units.spread)
    ids = [blend.judged.ids[:, 0].long().cpu() for blend in blends if blend.judged.ids is not None]
    rows = torch.cat(ids).unique()
    predicted = seen.new_full((len(rows), len(seen)), torch.nan)
    for blend, own in zip(blends, ids, strict=True):
        targets, judged = blend.targets, blend.judged
        transform = units.transform.of(targets).on(judged.y.device)
        true, guess = (transform.from_standard(judged.y - errors) for errors in (0, blend.errors))
        fresh = (
            guess
            if blend.at_new_designs is None
            else transform.from_standard(judged.y - blend.at_new_designs)
        )
        predicted[torch.searchsorted(rows, own)[:, None], targets] = fresh.cpu()
        std = units.target_std[targets].to(true.device)
        seen[targets], unseen[targets] = (
            judged.weighted((true - y) / std).square().mean(0).cpu() for y in (guess, fresh)
        )
        unseen[targets] *= blend.leader.new_over_held_out
        if between_levels is not None:
            unseen[targets] += (
                between_levels[targets] * (transform.slope(judged.y) / std).square().mean(0).cpu()
            )
    kinds = ["levels"] * (between_levels is not None) + ["designs"] * (blends[0].at_new_designs is not None)
    seen, unseen = (own.masked_fill(units.target_std == 0, torch.nan) for own in (seen, unseen.maximum(seen)))
    return Validation(seen, unseen if kinds else None, " and ".join(kinds), rows, predicted)
