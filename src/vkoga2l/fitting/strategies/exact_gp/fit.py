"""Candidates whose hyperparameters maximize the marginal likelihood: for all targets, and for each alone."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.posteriors.sparse import InducingPoints
from vkoga2l.fitting.selection import score
from vkoga2l.fitting.sizing import sized
from vkoga2l.fitting.strategies.exact_gp.map_estimate import MapEstimate
from vkoga2l.fitting.strategies.exact_gp.search import MOST_FREE_ENTRIES, MOST_ROWS, MOST_TARGETS, search
from vkoga2l.fitting.strategies.vkoga.centers import solve
from vkoga2l.fitting.strategies.vkoga.curves import log_hyperparameters
from vkoga2l.fitting.strategies.vkoga.greedy import select_centers
from vkoga2l.fitting.target_sets import MOST_ALONE, spaced_columns
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.settings.fit import Settings

# How many kernels of one search may be averaged. An additive one joins them, as its errors differ most.
_KEPT_KERNELS = 2
# The search sees fewer rows than this. The others help to rank its kernels.
_RANKING_ROWS = 1000


@torch.no_grad()
def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """Search kernels for all targets together, and then for each alone."""
    if not data.plan.exact_gp:
        return []
    if (entries := settings.free_entries(data.fitting.x.shape[1])) > MOST_FREE_ENTRIES:
        runtime.monitor.notice(
            f"An A with {entries:,} entries is too large for the search for few rows, so that search "
            "chose the form of A itself. Set few_rows.enabled=false to keep your form."
        )
    count = len(data.targets)
    alone = range(count if 1 < count <= MOST_ALONE and settings.targets.sharing == "auto" else 0)
    with runtime.monitor.stage("few_rows", 1 + len(alone)) as progress:
        # Targets that are exact quadratics would decide a joint search, and leave the others to the noise.
        candidates = _candidates(data, settings, runtime, special=not alone)
        for column in alone:
            progress(1 + column)
            candidates += _candidates(
                data.of_columns(torch.tensor([column], device="cpu")), settings, runtime
            )
        progress(1 + len(alone))
    return candidates


def _candidates(
    data: TrainingData, settings: Settings, runtime: Runtime, special: bool = True
) -> list[Candidate]:
    """The best kernels of one search with all rows as centers, or else the best one with greedy centers."""
    start = None
    if saved := data.table.init_from or data.table.last:
        earlier = saved.predictor.leading(int(data.targets[0]))
        if not (earlier.network or saved.predictor.user_parts):
            start = Hyperparameters.of(earlier).on(runtime.device)
    estimates = agreed_estimates(search(data.gathered(data.total), settings, start, special), runtime)
    for estimate in estimates:
        _log(estimate, runtime)
    sample = data.small_sample(_RANKING_ROWS).of_columns(spaced_columns(data.fitting.y, MOST_TARGETS))
    losses = [float(score(_exact_candidate(one, sample)).log().mean()) for one in estimates]
    order = runtime.world.from_first(sorted(range(len(losses)), key=losses.__getitem__))
    if data.is_small:
        best = [estimates[number] for number in order[:_KEPT_KERNELS]]
        best += [estimates[n] for n in order[_KEPT_KERNELS:] if estimates[n].parameters.additive_inputs]
        return [_exact_candidate(estimate, data) for estimate in best]
    return [_sparse_candidate(estimates[order[0]], data, settings, runtime)]


def _exact_candidate(estimate: MapEstimate, data: TrainingData) -> Candidate:
    """With all rows as centers."""
    posterior, searched = estimate.likelihood.posterior, estimate.likelihood.rows
    if searched.y.shape != data.scored.y.shape:
        posterior = ExactPosterior(posterior.hyperparameters, data.scored)
    return with_optimism(Candidate.of(posterior, data), estimate)


def with_optimism(candidate: Candidate, estimate: MapEstimate) -> Candidate:
    """The candidate with the optimism of its hyperparameters, which flatter only rows they have seen."""
    share = min(1, MOST_ROWS / candidate.data.total) if Heuristic.OPTIMISM.is_on else 0
    return replace(
        candidate, optimism={folds: estimate.optimism(folds) ** share for folds in candidate.residuals}
    )


def _sparse_candidate(
    estimate: MapEstimate, data: TrainingData, settings: Settings, runtime: Runtime
) -> Candidate:
    learned = estimate.parameters.hyperparameters
    selection = select_centers(learned, data.fitting, settings, runtime.monitor)

    def build(size: int) -> Candidate:
        candidate = solve(
            InducingPoints(learned, selection.centers[:size]), selection, data, settings, runtime
        )
        return with_optimism(candidate, estimate)

    return sized(build, len(selection), settings, nested=build)


def agreed_estimates(estimates: list[MapEstimate], runtime: Runtime) -> list[MapEstimate]:
    """Rank 0's estimates. Every rank runs the same search, which is too small to be worth sharing out."""
    if runtime.world.size == 1:
        return estimates
    agreed = runtime.world.from_first([estimate.parameters.on("cpu") for estimate in estimates])
    return [estimates[0].refitted(parameters.on(runtime.device), 0) for parameters in agreed]


def _log(estimate: MapEstimate, runtime: Runtime) -> None:
    step, parameters = len(runtime.monitor.history["few_rows/score"]) + 1, estimate.parameters
    runtime.monitor.scalars({"few_rows/score": estimate.loss}, step)
    noise = parameters.hyperparameters.regularization / parameters.amplitude
    log_hyperparameters(runtime.monitor, parameters.matrix, parameters.warp(), min(1.0, noise), step)
