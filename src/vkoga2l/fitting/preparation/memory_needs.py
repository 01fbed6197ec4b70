"""How much memory a fit will take."""

from vkoga2l.engine.memory import Needs
from vkoga2l.fitting.posteriors.gradient_enhanced import MOST_DENSE
from vkoga2l.fitting.strategies.exact_gp.search import MOST_ROWS
from vkoga2l.settings.fit import Settings

# The search keeps about this many kernel matrices, and a gradient-enhanced posterior this many.
_SEARCH_MATRICES, _GRADIENT_MATRICES = 60, 5


def estimate(rows: int, inputs: int, settings: Settings, ranks: int, has_gradients: bool = False) -> Needs:
    """The bytes that each of `ranks` processes needs, by the setting that governs them."""
    share, centers = rows / ranks, min(settings.greedy.max_centers, rows)
    listed = min(settings.blocks.candidates, rows) if settings.blocks.enabled else share
    batch = min(max(settings.rippa.batch_sizes), rows)
    rank = min(settings.metric.rank or inputs, inputs)
    observations = min(centers * (1 + inputs), MOST_DENSE) * has_gradients
    numbers = {
        "data.max_train_rows": share * (inputs + 2 * rank + 8),
        "greedy.max_centers": centers * listed + 10 * centers**2 + _GRADIENT_MATRICES * observations**2,
        "few_rows.max_rows": _SEARCH_MATRICES * min(rows, MOST_ROWS) ** 2 * settings.are_few(rows),
        "rippa.batch_size": 8 * min(settings.rippa.stack * batch, rows) * batch,
        "metric.rank": 8 * rank * inputs,
    }
    if (refine := settings.refine).enabled:
        step = min(refine.sample_rows(centers), rows) * centers
        numbers["refine.rows"] = 3 * step if refine.widths else 2 * step / ranks
    return Needs(
        host={"data.max_train_rows": 8.0 * rows * inputs},
        device={setting: 8.0 * count for setting, count in numbers.items()},
        chunked=[(7 if settings.warp.enabled else 1, 8 * share * inputs), (3, 8 * share * centers)],
    )
