"""Which ways of fitting a table gets, and which of its rows are set aside for validation."""

from dataclasses import dataclass

import numpy as np

from vkoga2l.settings.fit import Settings

_LEAST_VALIDATION_ROWS = 5
# With fewer groups than this a study has few runs, however many rows each has, and none can be spared.
_FEW_GROUPS = 50
_MOST_SCORED_ROWS = 200_000


@dataclass(frozen=True)
class Plan:
    exact_gp: bool  # Whether hyperparameters are learned by marginal likelihood.
    vkoga: bool  # Whether they are learned from the Rippa loss.
    most_exact_rows: int  # Up to this many rows, all are centers and no greedy pass is needed.
    scored_rows: int  # The most rows on which candidates are cross-validated.


def plan_for(
    total: int, share: int, groups: np.ndarray | None, settings: Settings
) -> tuple[Plan, slice | np.ndarray, slice | np.ndarray]:
    """The plan for `total` shuffled rows, and which of this rank's `share` are for fitting and validation."""
    greedy, most = settings.greedy, settings.validation.max_rows
    few_groups = groups is not None and groups.max() < _FEW_GROUPS and total <= _MOST_SCORED_ROWS
    exact_gp = settings.are_few(total) or (settings.few_rows.enabled and few_groups)
    exact_gp = exact_gp and not settings.chosen_parts
    # With a center for every other row, moving them has nothing left to gain.
    vkoga = not exact_gp or (settings.refines and 2 * greedy.max_centers < total and not few_groups)
    may_stop = greedy.target_error or greedy.residual_tolerance or greedy.power_tolerance
    most_exact = greedy.max_centers if exact_gp and not may_stop and greedy.regularization is None else 0

    held = min(most, round(settings.validation.fraction * total))
    # None where the final model would lose them: when it interpolates, or wants them as centers.
    costless = vkoga and settings.least_squares.enabled and greedy.max_centers <= total - held
    # A network can memorize its rows, and so can an A without priors. Only other rows can judge them.
    are_needed = settings.has_network or (settings.least_squares.enabled and not exact_gp)
    if not (costless or greedy.target_error or are_needed) or held < _LEAST_VALIDATION_ROWS:
        held = 0
    if not held or groups is None:
        held = held * share // total
        return Plan(exact_gp, vkoga, most_exact, max(most, total * exact_gp)), slice(held, None), slice(held)
    sizes = np.bincount(groups)
    order = np.random.default_rng([settings.seed, 3]).permutation(len(sizes))
    wanted = min(max(2, int(np.searchsorted(sizes[order].cumsum(), held))), len(sizes) // 2)
    is_held = np.isin(groups, order[:wanted])
    return Plan(exact_gp, vkoga, most_exact, max(most, int(is_held.sum()))), ~is_held, is_held
