"""Refusing a fit that cannot fit in memory, before it starts."""

from dataclasses import dataclass

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.machine import free_memory
from vkoga2l.numerics.pairwise import row_chunks


@dataclass(frozen=True)
class Needs:
    """Bytes for one rank, by the setting that drives them."""

    host: dict[str, float]
    device: dict[str, float]
    # Work in chunks: how many copies of a chunk it holds, and the bytes of all its rows.
    chunked: list[tuple[int, float]]


def check_memory(needs: Needs, runtime: Runtime) -> None:
    """Refuse a fit that needs more memory than is free. Ranks share the host's, but not a GPU's."""
    on_host = free_memory() / runtime.neighbours
    scratch = max(copies * min(whole, _chunk_bytes(runtime.device)) for copies, whole in needs.chunked)
    if runtime.device.type == "cpu":
        both = {key: needs.host.get(key, 0) + needs.device.get(key, 0) for key in needs.host | needs.device}
        _check(both, scratch, runtime.memory_limit or on_host, "")
    else:
        _check(needs.host, 0, on_host, " on the host")
        _check(needs.device, scratch, runtime.memory_limit or free_bytes(runtime.device), " on the GPU")


def free_bytes(gpu: torch.device) -> float:
    """The driver counts as used the blocks that torch keeps for reuse."""
    cached = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + cached


def _chunk_bytes(device: torch.device) -> int:
    row = torch.empty(1, device="cpu" if device.type == "cpu" else "meta")
    return 8 * next(row_chunks(row, 1)).stop


def _check(needs: dict[str, float], scratch: float, free: float, where: str) -> None:
    if (total := sum(needs.values()) + scratch) > free:
        raise InputError(
            f"this fit needs about {total / 1e9:.3g} GB{where}, and {free / 1e9:.3g} GB is available; "
            f"lower {max(needs, key=lambda key: needs[key])}"
        )
