"""The fit, from training data to a saved model. Every entry point comes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.assembly.assemble import assemble
from vkoga2l.fitting.assembly.validation_errors import ValidationErrors
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.paper.contracts import check_score, check_supplied
from vkoga2l.fitting.selection import Ensemble, select
from vkoga2l.fitting.strategies import censored, multifidelity
from vkoga2l.fitting.strategies.exact_gp import fit as exact_gp
from vkoga2l.fitting.strategies.exact_gp.search import MOST_FREE_ENTRIES
from vkoga2l.fitting.strategies.gradients import fit as gradients
from vkoga2l.fitting.strategies.nonlinear import fit as nonlinear
from vkoga2l.fitting.strategies.vkoga import fit as vkoga
from vkoga2l.fitting.target_sets import by_known_rows
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import listed

# A way of fitting sees the earlier candidates, and proposes none where it does not apply.
Strategy = Callable[[TrainingData, Settings, Runtime, Sequence[Candidate]], list[Candidate]]
STRATEGIES: tuple[Strategy, ...] = (
    exact_gp.fit,
    vkoga.fit,
    gradients.fit,
    multifidelity.fit,
    censored.fit,
    nonlinear.fit,
)


@dataclass(frozen=True)
class Fit:
    model: SavedModel
    errors: ValidationErrors
    stop: str  # Why there are no more centers: centers, rows, residual, power or target.
    leader: Candidate  # The one that weighs most, on the runtime's device.


def fit(data: TrainingData, settings: Settings, runtime: Runtime) -> Fit:
    """Let each way of fitting propose candidates, select among them, and add the error bars."""
    if settings.refine.enabled and not settings.refines:
        runtime.monitor.notice(
            "Refinement needs least squares, so least_squares.enabled=false switches it off too."
        )
    check_supplied(settings)
    check_score(settings)
    _report_left_out(data, settings, runtime)
    _report_memorizing(data, settings, runtime)
    try:
        # The caller may have switched gradients off.
        with torch.inference_mode(False), torch.enable_grad():
            ensembles = [_ensemble(part, settings, runtime) for part in by_known_rows(data)]
            model, errors = assemble(ensembles, data, settings)
    except (FactorizationError, FloatingPointError, torch.linalg.LinAlgError) as error:
        raise InputError(
            "the fit ran into numbers that are not finite; lower the learning rates, or use "
            "scaling.inputs=robust and scaling.target=true"
        ) from error
    _report_unused_base(ensembles, data, runtime)
    leader, target, nmse = ensembles[0].members[0], settings.greedy.target_error, errors.mean(errors.nmse)
    if target and nmse > target:
        runtime.monitor.notice(
            f"greedy.target_error={target:g} was not met: {leader.size:,} centers reach {nmse:.3g}. "
            "More centers or more rows may help."
        )
    return Fit(model, errors, "target" if target and nmse <= target else leader.stop, leader)


def _ensemble(data: TrainingData, settings: Settings, runtime: Runtime) -> Ensemble:
    candidates: list[Candidate] = []
    for strategy in (vkoga.fit, multifidelity.fit) if settings.chosen_parts else STRATEGIES:
        candidates += strategy(data, settings, runtime, candidates)
    return select(candidates, data, settings)


def _report_left_out(data: TrainingData, settings: Settings, runtime: Runtime) -> None:
    """Name the ways of fitting that cannot use the chosen parts."""
    if not settings.chosen_parts:
        return
    chosen = f"the chosen {' and '.join(settings.chosen_parts)}"
    if settings.metric.nonlinear is True:
        raise InputError(f"metric.nonlinear=true cannot be combined with {chosen}; try layer=units")
    if settings.method == "auto":
        stages = ["the search for kernels by marginal likelihood", "the ensembles with hidden units"]
        if data.bounds is not None:
            stages.append("the censored model")
        if data.table.gradients is not None:
            stages.append("the fit to the gradients")
        runtime.monitor.notice(f"Left out the stages that cannot use {chosen}: {', '.join(stages)}.")


def _report_memorizing(data: TrainingData, settings: Settings, runtime: Runtime) -> None:
    """Say so if the first layer may memorize its rows, and no validation rows would show it."""
    if data.plan.exact_gp:
        may_memorize = data.total < settings.free_entries(data.fitting.x.shape[1]) <= MOST_FREE_ENTRIES
    elif settings.has_network:
        may_memorize = True
    else:
        # With the paper's fixed λ, a linear layer does not.
        may_memorize = settings.rippa.learn_regularization and data.total <= settings.few_rows.max_rows
    if may_memorize and not data.validation.total:
        runtime.monitor.notice(
            f"With these settings the first layer may memorize the {data.total:,} rows, so the reported "
            "error and the error bars may be far too small. Check them on test rows, or use the defaults."
        )


def _report_unused_base(ensembles: list[Ensemble], data: TrainingData, runtime: Runtime) -> None:
    unused = torch.cat([ensemble.data.targets[ensemble.base_factors() == 0] for ensemble in ensembles])
    if (base := data.table.base) and len(unused):
        names = [data.table.schema.targets[target] for target in unused.tolist()]
        advice = "" if base.predictor.transform.is_linear else " Try a base with transform.target=none."
        runtime.monitor.notice(
            f"The base model did not help with {listed(names)}, and was left out there.{advice}"
        )
