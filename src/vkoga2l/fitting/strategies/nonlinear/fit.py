"""Candidates with a nonlinear first layer, for the targets whose held-out errors suggest one.

The layer has so many parameters that its leave-one-out errors would flatter it. So each member of an ensemble
first trains without one fold of the rows, and every row is judged by the member that had not seen it then.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.engine.stage_module import StepProgress
from vkoga2l.errors import InputError
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.censored import CensoredPosterior
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.posteriors.posterior import Residuals
from vkoga2l.fitting.posteriors.sparse import InducingPoints, SparsePosterior
from vkoga2l.fitting.selection import score_table
from vkoga2l.fitting.sizing import sized
from vkoga2l.fitting.strategies.nonlinear.layer import NonlinearLayers
from vkoga2l.fitting.strategies.nonlinear.module import NonlinearModule
from vkoga2l.fitting.strategies.nonlinear.start import start_from
from vkoga2l.fitting.strategies.nonlinear.trigger import is_suggested
from vkoga2l.fitting.strategies.vkoga.greedy import select_centers
from vkoga2l.fitting.target_sets import MOST_ALONE, spaced_columns
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

_MOST_ROWS, _START_ROWS, _MOST_TARGETS = 20_000, 500, 16
_LEAST_ROWS = 8


def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate]
) -> list[Candidate]:
    """An ensemble for each target that calls for one. A field shares one, and gets it only on request."""
    asked, is_field = settings.metric.nonlinear, len(data.targets) > MOST_ALONE
    if asked is False or (
        asked == "auto" and (is_field or not (data.plan.exact_gp and settings.has_open_structure))
    ):
        return []
    if not (data.is_small or settings.least_squares.enabled):
        if asked == "auto":
            return []
        raise InputError("metric.nonlinear=true needs least_squares.enabled=true")
    if asked is True and data.fitting.total < _LEAST_ROWS:
        raise InputError(f"metric.nonlinear=true needs at least {_LEAST_ROWS} rows")
    if asked is True:
        earlier = [one for one in earlier if not one.has_network]
    best, candidates = score_table(earlier, data).argmin(0), []
    for number in best.unique().tolist():
        # Where a deep first layer leads, it has done what hidden units could do.
        if earlier[number].has_network:
            continue
        served = (best == number).nonzero()[:, 0]
        for columns in [served] if is_field else served[:, None]:
            part, smooth = data.of_columns(columns), earlier[number]
            if asked is True or runtime.world.from_first(is_suggested(smooth, part)):
                try:
                    candidates += _candidates(part, smooth, settings, runtime)
                except FactorizationError:
                    # A training that diverges proposes nothing, which only matters if it was asked for.
                    if asked is True:
                        raise
    return candidates


def _candidates(
    data: TrainingData, smooth: Candidate, settings: Settings, runtime: Runtime
) -> list[Candidate]:
    is_censored = isinstance(smooth.posterior, CensoredPosterior)
    module = _trained(data, smooth, is_censored, settings, runtime)
    members = range(settings.nonlinear.members)

    @torch.no_grad()
    def candidate(layers: NonlinearLayers, member: int, is_kept: bool = False) -> Candidate:
        learned = _in_units_of(module.rows.gathered(_START_ROWS), layers.hyperparameters(member))
        if data.is_small:
            rows, sides = data.scored, data.sides(data.scored.y)
            exact = CensoredPosterior(learned, rows, sides) if is_censored else ExactPosterior(learned, rows)
            return Candidate.of(exact, data)
        # The curves of the greedy pass belong to the candidates before these.
        selection = select_centers(learned, data.fitting, settings, Monitor())

        def build(size: int) -> Candidate:
            posterior = SparsePosterior(InducingPoints(learned, selection.centers[:size]), data, settings)
            return Candidate.of(posterior, data, selection.stop)

        return sized(build, len(selection), settings, nested=build) if is_kept else build(len(selection))

    # Beyond the budget of centers, only one member can serve.
    kept = [candidate(module.layers, k, True) for k in (members if data.is_small else [module.best_member()])]
    if data.validation.total:
        return kept
    layers = module.without_folds()
    blind = [candidate(layers, member) for member in members]
    residuals = {
        folds: _cross_fitted([one.residuals[folds] for one in blind], _fold_numbers(rows, data, settings))
        for folds, rows in data.folds.items()
    }
    return [replace(one, residuals=residuals) for one in kept]


def _trained(
    data: TrainingData, smooth: Candidate, is_censored: bool, settings: Settings, runtime: Runtime
) -> NonlinearModule:
    columns = spaced_columns(data.fitting.y, _MOST_TARGETS).cpu()
    rows, schedule = data.fitting.gathered(_MOST_ROWS).of_targets(columns), settings.nonlinear
    rows = rows.where(data.sides(rows.y)[:, 0] == 0) if is_censored else rows

    def is_seen(some: Rows) -> Tensor:
        """(members, rows). Validation rows judge all members, so with those no fold is left out."""
        members = torch.arange(schedule.members, device=some.x.device)[:, None]
        return (_fold_numbers(some, data, settings) != members) | bool(data.validation.total)

    sample, served = rows.gathered(_START_ROWS), smooth.data.columns_of(data.targets[columns])
    with torch.no_grad():
        start = start_from(smooth, served, sample, _errors(smooth, served, sample), is_seen(sample), settings)
    layers, target = (
        NonlinearLayers(start, Hyperparameters.initial(sample, settings).radial),
        int(data.targets[0]),
    )
    names = data.table.schema.targets
    tag = f"nonlinear/loss/{names[target]}" if len(names) > 1 else "nonlinear/loss"
    module = NonlinearModule(layers, rows, is_seen(rows), settings, runtime.monitor, tag)
    callbacks = [StepProgress(runtime.monitor, "nonlinear")]
    runtime.train(f"nonlinear-{target}", module, module.batches, schedule.epochs, schedule.epochs, callbacks)
    return module.to(runtime.device)


def _errors(smooth: Candidate, columns: Tensor, rows: Rows) -> Tensor:
    """(rows, targets): the errors of these `columns` at fitting rows, held out where those were scored."""
    data, columns = smooth.data, columns.to(rows.x.device)
    if data.validation.total:
        return rows.y - smooth.posterior.mean(rows.x)[:, columns]
    ids, order = BY_ROW.labels(data.scored).sort()
    places = torch.searchsorted(ids, BY_ROW.labels(rows).contiguous()).clamp(max=len(ids) - 1)
    return smooth.errors(BY_ROW)[order[places]][:, columns]


def _fold_numbers(rows: Rows, data: TrainingData, settings: Settings) -> Tensor:
    """(rows,): the member that leaves out each row. The rows of one group stay together."""
    labels = (BY_ROW if rows.groups is None else BY_GROUP).labels
    known = labels(data.scored).unique()
    # Ranks, since the labels themselves may all be alike modulo the number of members.
    return torch.searchsorted(known, labels(rows).contiguous()) % settings.nonlinear.members


def _in_units_of(rows: Rows, learned: Hyperparameters) -> Hyperparameters:
    """The same model, with the likeliest signal variance as part of its kernel and its noise."""
    signal = float((ExactPosterior(learned, rows).coefficients * rows.y).mean().clamp(1e-6, 1e6))
    return learned.times(signal)


def _cross_fitted(by_member: list[Residuals], members: Tensor) -> Residuals:
    """Each row's residuals from the one of the `members` (rows,) that left it out."""
    rows = torch.arange(len(members), device=members.device)
    return Residuals(*(torch.stack(parts)[members, rows] for parts in zip(*by_member, strict=True)))
