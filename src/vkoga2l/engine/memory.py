"""Refusing a fit that cannot fit in memory, before it starts."""

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.machine import free_memory


def check_memory(needs: dict[str, float], runtime: Runtime) -> None:
    """`needs` are bytes for one rank, by the setting that drives them."""
    free = runtime.memory_limit or free_bytes(runtime.device) / runtime.neighbours
    if (total := sum(needs.values())) > free:
        raise InputError(
            f"this fit needs about {total / 1e9:.3g} GB, and {free / 1e9:.3g} GB is available; "
            f"lower {max(needs, key=lambda key: needs[key])}"
        )


def free_bytes(device: torch.device) -> float:
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else free_memory()
