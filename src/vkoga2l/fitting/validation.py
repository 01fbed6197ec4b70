"""Which ways of fitting a table gets, and which of its rows are set aside to judge them."""

from dataclasses import dataclass

import numpy as np

from vkoga2l.settings.fit import Settings

_LEAST_VALIDATION_ROWS = 5
# With fewer designs than this a study has few runs, however many rows each has, and none can be spared.
_FEW_DESIGNS = 50
_MOST_JUDGED_ROWS = 200_000

RowChoice = slice | np.ndarray


@dataclass(frozen=True)
class Plan:
    searches: bool  # For shapes, by marginal likelihood.
    learns: bool  # From mini-batches, as the paper does.
    parts: tuple[RowChoice, RowChoice]  # The shuffled rows for fitting, and for validation.
    judged_rows: int


def plan_for(count: int, designs: np.ndarray | None, settings: Settings, own: int) -> Plan:
    """This rank has `own` of the `count` rows."""
    greedy, most = settings.greedy, settings.validation.max_rows
    few_designs = designs is not None and designs.max() < _FEW_DESIGNS and count <= _MOST_JUDGED_ROWS
    searches = settings.are_few(count) or (settings.few_rows.enabled and few_designs)
    # With a center for every other row, moving them has nothing left to gain.
    learns = not searches or (settings.refines and 2 * greedy.max_centers < count and not few_designs)
    held = min(most, round(settings.validation.fraction * count))
    # None where the final model would lose them: when it interpolates, or wants them as centers.
    costless = learns and settings.least_squares.enabled and greedy.max_centers <= count - held
    if not (costless or greedy.target_error) or held < _LEAST_VALIDATION_ROWS:
        held = 0
    if not held or designs is None:
        held = held * own // count
        return Plan(searches, learns, (slice(held, None), slice(held)), max(most, count * searches))
    sizes = np.bincount(designs)
    order = np.random.default_rng([settings.seed, 3]).permutation(len(sizes))
    wanted = min(max(2, int(np.searchsorted(sizes[order].cumsum(), held))), len(sizes) // 2)
    is_held = np.isin(designs, order[:wanted])
    return Plan(searches, learns, (~is_held, is_held), max(most, int(is_held.sum())))
