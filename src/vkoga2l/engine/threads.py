"""Sharing the cores with other programs.

Between operations OpenMP's threads spin for milliseconds. Beside a busy program they thereby use up
their turns on a core, and each operation then waits for a thread that is not running. Fewer threads would
cure that, but change the rounding, and so the model. GNU OpenMP also stops spinning once it has more
threads than there are cores. So when others want the cores, some idle teams of threads are started.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import torch

_LOOK_SECONDS = 0.25
# How much of a core that the fit wants others may take, without it counting as busy.
_TOLERATED_CORES = 0.25
# Enough for torch to start its threads.
_PARALLEL_ENTRIES = 2**17


@contextmanager
def sharing_cores(threads: int) -> Iterator[None]:
    """Watches the load while a fit runs on `threads` threads."""
    if threads == 1 or sys.platform != "linux":
        yield
        return
    done = threading.Event()
    watcher = threading.Thread(target=_watch, args=(threads, done), name="vkoga2l-load", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _watch(threads: int, done: threading.Event) -> None:
    cores = psutil.Process().cpu_affinity() or []
    spare = max(0, len(cores) - threads) + _TOLERATED_CORES
    before, began = _others_seconds(cores), time.monotonic()
    while not done.wait(_LOOK_SECONDS):
        used, now = _others_seconds(cores), time.monotonic()
        if used - before > spare * (now - began):
            count = len(cores) // (threads - 1)
            teams = [threading.Thread(target=_idle_team, args=(done,), daemon=True) for _ in range(count)]
            for team in teams:
                team.start()
            for team in teams:
                team.join()
        before, began = used, now


def _others_seconds(cores: list[int]) -> float:
    """The time that other processes have had on these cores."""
    times = [spent for core, spent in enumerate(psutil.cpu_times(percpu=True)) if core in cores]
    return sum(spent.user + spent.nice + spent.system for spent in times) - time.process_time()


def _idle_team(done: threading.Event) -> None:
    """A thread that has run one parallel operation keeps a team of its own until it ends."""
    torch.ones(_PARALLEL_ENTRIES, device="cpu").exp_()
    done.wait()
