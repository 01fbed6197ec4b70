"""What this machine has to offer."""

from pathlib import Path

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    try:
        # A container's limit does not show in the machine's figures.
        limit = int(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)
