"""The fit, from prepared rows to a surrogate. Every entry point comes through here."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.side_runtime import for_group
from vkoga2l.errors import InputError
from vkoga2l.fitting.base_model import corrections, factors
from vkoga2l.fitting.blending import Blend, Offer, blend
from vkoga2l.fitting.few_rows.stage import FewRows
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.gradients.stage import gradient_offers
from vkoga2l.fitting.held_out import Validation, validation_of
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.many_rows import learn_from_batches
from vkoga2l.fitting.packing import pack
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.fitting.target_groups import alike_targets, by_known_rows, of_targets
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import listed

# Below this normalized MSE, a searched shape leaves refinement nothing worth its time.
_SETTLED = 1e-7


@dataclass(frozen=True)
class Fit:
    record: SavedModel
    validation: Validation
    stop: str  # Why there are no more centers: centers, rows, residual, power or target.
    leading: Blend  # On the runtime's device, for the curves by number of centers.


def fit(
    prepared: Prepared,
    settings: Settings,
    runtime: Runtime,
    saved: SavedModel | None = None,
    base: SavedModel | None = None,
) -> Fit:
    try:
        # The caller may have switched gradients off.
        with torch.inference_mode(False), torch.enable_grad():
            judging = settings.validation.model_copy(update={"max_rows": prepared.plan.judged_rows})
            return _Pipeline(
                prepared, settings.model_copy(update={"validation": judging}), runtime, saved
            ).run(base)
    except (FactorizationError, FloatingPointError, torch.linalg.LinAlgError) as error:
        raise InputError(
            "the fit ran into numbers that are not finite; lower the learning rates, or use "
            "scaling.inputs=robust and scaling.target=true"
        ) from error


class _Pipeline:
    def __init__(
        self, prepared: Prepared, settings: Settings, runtime: Runtime, saved: SavedModel | None
    ) -> None:
        self.prepared, self.settings, self.runtime, self.saved = prepared, settings, runtime, saved
        self._groups = count(1)

    def run(self, base: SavedModel | None) -> Fit:
        prepared, settings, blends = self.prepared, self.settings, []
        if settings.refine.enabled and not settings.refines:
            self.runtime.monitor.notice(
                "Refinement needs least squares, so least_squares.enabled=false switches it off too."
            )
        for targets, split in by_known_rows(prepared.split, prepared.patterns):
            offers = self._on_values(targets, split)
            offers += self._with_gradients(targets, split, offers)
            offers += self._on_base(targets, split, offers)
            judged = split.judged(prepared.plan.judged_rows)
            blends.append(blend(offers, targets, judged, prepared.designs is not None))
        packed = pack(blends, prepared, settings.method, base)
        if base:
            self._report_idle_base(blends, base)
        validation = validation_of(blends, prepared.units, packed.between_levels)
        return Fit(packed.record, validation, self._stop(blends[0], validation), blends[0])

    def _on_values(self, targets: Tensor, split: Split) -> list[Offer]:
        searched = self._searched(targets, split) if self.prepared.plan.searches else []
        return [*searched, *(self._learned(targets, split, searched) if self.prepared.plan.learns else ())]

    def _with_gradients(self, targets: Tensor, split: Split, others: list[Offer]) -> list[Offer]:
        if (given := self.prepared.gradients) is None:
            return []
        scaling, monitor = self.prepared.units.scaling, self.runtime.monitor
        return list(gradient_offers(given, targets, split, others, scaling, self.settings, monitor))

    def _on_base(self, targets: Tensor, split: Split, others: list[Offer]) -> list[Offer]:
        if self.prepared.base_values is None:
            return []
        base, scaling = self.prepared.base_values[:, targets], self.prepared.units.scaling
        rho = factors(base, split, self.settings)
        return corrections(base, rho, split, scaling, partial(self._on_values, targets), others)

    def _report_idle_base(self, blends: list[Blend], base: SavedModel) -> None:
        names = self.prepared.schema.targets
        if idle := [
            names[target] for own in blends for target in own.targets[own.base_factors == 0].tolist()
        ]:
            advice = "" if base.predictor.transform.is_linear else " Try a base with transform.target=none."
            self.runtime.monitor.notice(
                f"The base model did not help with {listed(idle)}, and was left out there.{advice}"
            )

    def _searched(self, targets: Tensor, split: Split) -> list[Offer]:
        """Shapes chosen by marginal likelihood; then greedy centers, unless every row can be one."""
        units, device = self.prepared.units, self.runtime.device
        levels = {}
        for column, own in self.prepared.levels.items():
            levels[column] = units.scaling(own[:, None].expand(-1, len(self.prepared.low)))[:, column]
        saved = Geometry.of(self.saved.predictor.leading(int(targets[0]))).on(device) if self.saved else None
        return FewRows(
            split, units.scaling, levels, units.variance(targets), self.settings, self.runtime
        ).offers(saved)

    def _learned(self, targets: Tensor, split: Split, searched: list[Offer]) -> Iterator[Offer]:
        """A from the Rippa loss, greedy centers, refinement and least squares, for each group of targets."""
        units, shares = self.prepared.units, self.settings.targets.sharing == "all"
        best = torch.full_like(units.spread[targets], torch.inf)
        for offer in searched:
            best[offer.targets] = best[offer.targets].minimum(offer.mse.cpu())
        best = self.runtime.world.from_first(best)
        for group in [torch.arange(len(targets), device="cpu")] if shares else alike_targets(split.fitting):
            variance, own = units.variance(targets[group]), of_targets(split, group)
            if best[group].max() > _SETTLED * variance:
                runtime, saved = (
                    for_group(self.runtime, next(self._groups)),
                    self._saved_branch(targets[group]),
                )
                member = learn_from_batches(own, units.scaling, variance, self.settings, runtime, saved=saved)
                yield Offer.of(group, member, own.judged(self.prepared.plan.judged_rows))

    def _saved_branch(self, targets: Tensor) -> Submodel | None:
        """The saved model's branch for these targets, if it is one expansion that more centers can extend."""
        if self.saved is None:
            return None
        branch = self.saved.predictor.leading(int(targets[0]))
        if len(branch.parts) > 1 or not torch.isin(targets, branch.targets).all():
            return None
        if self.prepared.plan.searches and len(branch.leading.centers) > self.settings.greedy.max_centers:
            return None
        kept = branch.weighted(self.saved.predictor.flags(targets))
        return kept and replace(kept, targets=torch.arange(len(targets), device="cpu"))

    def _stop(self, leading: Blend, validation: Validation) -> str:
        target, nmse = self.settings.greedy.target_error, validation.mean(validation.nmse)
        if target and nmse <= target:
            return "target"
        if target:
            self.runtime.monitor.notice(
                f"greedy.target_error={target:g} was not met: {leading.size:,} centers reach {nmse:.3g}. "
                "More centers or more rows may help."
            )
        return leading.leader.member.stop
