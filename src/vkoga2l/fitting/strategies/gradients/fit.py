"""For each target that has gradients, candidates that use them. They compete with those that do not."""

from collections.abc import Sequence

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.gradient_enhanced import (
    GradientEnhancedPosterior,
    GradientHyperparameters,
    Observations,
)
from vkoga2l.fitting.selection import score_table
from vkoga2l.fitting.sizing import sized
from vkoga2l.fitting.strategies.gradients.contradictions import contradicted
from vkoga2l.fitting.strategies.gradients.likelihood import learn_hyperparameters
from vkoga2l.fitting.strategies.gradients.starts import roughened, starts_for
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.hermite import is_smooth_enough
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import listed

# Gradients are reported if their model is this much worse than that of the values, and not all but exact.
_USELESS, _EXACT = 3.0, 1e-6
# Below this normalized MSE, the model of the values has found an A worth starting from.
_INFORMED = 0.1
# The values and derivatives of all candidates that are built for one target, beyond the first.
_MOST_NUMBERS = 12_000


@torch.no_grad()
def fit(
    data: TrainingData, settings: Settings, runtime: Runtime, earlier: Sequence[Candidate]
) -> list[Candidate]:
    """Fit each target separately. The best `earlier` candidate checks its gradients, and gives a start."""
    if data.table.gradients is None:
        return []
    # A start needs an A, which a network does not have.
    earlier = [one for one in earlier if not one.has_network]
    (scores, best), candidates = score_table(earlier, data).min(0), []
    with runtime.monitor.stage("gradients", len(data.targets)) as progress:
        for column in torch.arange(len(data.targets), device="cpu"):
            target, on_values = data.of_columns(column[None]), earlier[int(best[column])]
            candidates += _candidates(target, on_values, float(scores[column]), settings, runtime)
            progress(int(column) + 1)
    return candidates


def _candidates(
    data: TrainingData, on_values: Candidate, its_score: float, settings: Settings, runtime: Runtime
) -> list[Candidate]:
    assert data.table.gradients is not None
    rows, notice = data.gathered(data.plan.scored_rows), runtime.monitor.notice
    gradients = data.at(data.table.gradients, rows)[:, 0]
    # Rows with gradients are the first to become centers.
    order = gradients.isnan().all(1).long().argsort(stable=True)
    observed = Observations(rows.take(order), gradients[order]).first(settings.greedy.max_centers)

    submodel, nmse = on_values.submodel(), its_score / (float(rows.y.var()) or 1)
    modelled = submodel.scaled_gradients(observed.rows.x.cpu())[:, on_values.data.columns_of(data.targets)[0]]
    wrong = contradicted(observed, modelled.to(runtime.device), nmse) & ~observed.gradients.isnan().all(0)
    names = [data.table.gradient_names.get((int(data.targets), column), "") for column in range(len(wrong))]
    if bad := [name for name, is_wrong in zip(names, wrong.tolist(), strict=True) if is_wrong]:
        notice(
            f"The values contradict {listed(bad)}, so those derivatives are unused. "
            "Check their sign and their units, and that the columns are in the right order."
        )
    observed = Observations(observed.rows, observed.gradients.masked_fill(wrong, torch.nan))
    if observed.gradients.isnan().all() or not rows.y.any():
        return []

    start = Hyperparameters.of(submodel).on(runtime.device)
    is_informed = nmse < _INFORMED and Heuristic.VALUES_START.is_on
    likeliest = _likeliest(observed, start, is_informed, settings)
    candidates = [_candidate(learned, observed, data, settings) for learned in likeliest]
    with_gradients = score_table(candidates, data).min()
    if with_gradients > _USELESS * its_score + _EXACT and not (bad or settings.greedy.target_error):
        notice(
            f"The model is better without {listed([name for name in names if name])}, so those "
            "derivatives are unused. Check that the solver computes them for these targets and inputs."
        )
    return candidates


def _likeliest(
    observed: Observations, on_values: Hyperparameters, is_informed: bool, settings: Settings
) -> list[GradientHyperparameters]:
    """The hyperparameters from each start and kernel, as many as there is time to cross-validate."""
    initial = Hyperparameters.initial(observed.rows, settings)
    is_open = settings.kernel.family == "auto" or not is_smooth_enough(initial.radial)
    kernels = [Kernel("matern", 2), Kernel("gaussian")] if is_open else [initial.radial]
    starts = starts_for(observed, initial, on_values, is_informed, settings.metric)
    rough = Observations(observed.rows, roughened(observed.gradients))
    found = [learn_hyperparameters(rough, kernel, start) for start in starts for kernel in kernels]
    found.sort(key=lambda pair: pair[0])
    return [learned for _, learned in found[: max(1, _MOST_NUMBERS // int(observed.known.sum()))]]


def _candidate(
    learned: GradientHyperparameters, observed: Observations, data: TrainingData, settings: Settings
) -> Candidate:
    def build(size: int) -> Candidate:
        posterior = GradientEnhancedPosterior(learned, observed.first(size))
        return Candidate.of(posterior, data, "rows" if size == data.total else "centers")

    return sized(build, observed.rows.total, settings)
