"""Refusing a fit that cannot fit in memory, before it starts."""

import torch

from vkoga2l.data.limits import free_memory
from vkoga2l.errors import InputError
from vkoga2l.training.runtime import Runtime
from vkoga2l.training.settings import Settings


def check_memory(rows: int, inputs: int, settings: Settings, runtime: Runtime) -> None:
    needs = estimate(rows, inputs, settings, runtime.world.size)
    free = runtime.memory_limit or free_bytes(runtime.device) / runtime.neighbours
    if (total := sum(needs.values())) > free:
        raise InputError(
            f"this fit needs about {total / 1e9:.3g} GB, and {free / 1e9:.3g} GB is available; "
            f"lower {max(needs, key=lambda key: needs[key])}"
        )


def estimate(rows: int, inputs: int, settings: Settings, ranks: int) -> dict[str, float]:
    """Bytes for one rank, by the setting that drives them."""
    share, centers = rows / ranks, min(settings.greedy.max_centers, rows)
    listed = min(settings.blocks.candidates, rows) if settings.blocks.enabled else share
    batch = min(settings.rippa.batch_size, rows)
    rank = min(settings.metric.rank or inputs, inputs)
    numbers = {
        "data.max_train_rows": rows * inputs + share * (3 * rank + 8),
        "greedy.max_centers": centers * listed + 10 * centers**2,
        "rippa.batch_size": 8 * min(settings.rippa.stack * batch, rows) * batch,
        "metric.rank": 8 * rank * inputs,
    }
    if settings.refine.enabled:
        numbers["refine.rows"] = 2 * min(settings.refine.sample_rows(centers), rows) * centers / ranks
    return {setting: 8.0 * count for setting, count in numbers.items()}


def free_bytes(device: torch.device) -> float:
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else free_memory()
