"""What this machine has to offer."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_MEMBERSHIP = Path("/proc/self/cgroup")


def free_memory() -> int:
    """The bytes that this process may still take, within a container's or a job's limit."""
    import psutil

    free, resident = psutil.virtual_memory().available, psutil.Process().memory_info().rss
    for path in _limit_files():
        with suppress(OSError, ValueError):
            free = min(free, int(path.read_text()) - (_held_in(path.parent) or resident))
    return max(free, 0)


def out_of_memory(error: BaseException) -> str | None:
    """A message for users if `error` is a failed allocation, or else None. It does not import torch."""
    advice, text = "lower greedy.max_centers or data.max_train_rows", str(error)
    if isinstance(error, RuntimeError):
        if "DefaultCPUAllocator" in text or "bad_alloc" in text:
            return f"out of memory; {advice}"
        if type(error).__name__ == "OutOfMemoryError" or any(
            sign in text for sign in ("CUDA error: out of memory", "_STATUS_ALLOC_FAILED")
        ):
            return f"the GPU is out of memory; {advice}, or set trainer.accelerator=cpu"
    return f"out of memory; {advice}" if isinstance(error, MemoryError) else None


def _limit_files() -> Iterator[Path]:
    """Of this process's cgroup and those above it, in either version."""
    yield _CONTAINER_LIMIT
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = PurePosixPath(name).relative_to("/")
            for level in (group, *group.parents):
                if not controllers:
                    yield _CONTAINER_LIMIT.parent / level / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CONTAINER_LIMIT.parent / controllers / level / "memory.limit_in_bytes"


def _held_in(group: Path) -> int:
    """By all its processes, without cached files, which give way. Zero if that is not known."""
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        names = ("anon", "shmem") if "anon" in counts else ("total_rss", "total_shmem")
        return sum(int(counts.get(name, 0)) for name in names)
    return 0
