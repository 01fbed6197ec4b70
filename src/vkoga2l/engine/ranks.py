"""Starting a job on one process or many, and joining those that torchrun or SLURM started."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING
from unittest.mock import patch

import psutil
import torch
import torch.distributed as dist
import torch.multiprocessing as multiprocessing

from vkoga2l.engine.devices import process_count
from vkoga2l.engine.rank_info import RankInfo, given_rank
from vkoga2l.errors import InputError
from vkoga2l.machine import out_of_memory
from vkoga2l.numerics.rows import World
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.wording import first_line

if TYPE_CHECKING:
    from vkoga2l.engine.runtime import Runtime

_GRACE_SECONDS = 5

Work = Callable[["Runtime"], None]


def launch(work: Work, trainer: TrainerSettings, rows: int | None = None) -> None:
    """Call `work` on every rank. It must pickle. The number of `rows` helps to choose a device."""
    rank_info = given_rank(use_slurm=trainer.devices != 1)
    count = process_count(trainer)
    if rank_info or count == 1:
        _work_at(rank_info or RankInfo(), work, trainer, rows)
    else:
        _spawn(work, trainer, count)


def _work_at(rank_info: RankInfo, work: Work, trainer: TrainerSettings, rows: int | None = None) -> None:
    # Imported late: a process that only starts others has no use for Lightning.
    from lightning.pytorch.utilities import rank_zero_only

    from vkoga2l.engine.runtime import Runtime

    with (
        # Lightning reads SLURM_PROCID, and would silence the loggers of a task that fits alone.
        patch.object(rank_zero_only, "rank", rank_info.rank),
        Runtime.of(
            trainer, World(rank_info.rank, rank_info.size), rank_info.local_rank, rank_info.neighbours, rows
        ) as runtime,
    ):
        if rank_info.size == 1:
            return work(runtime)
        if runtime.device.type == "cuda":
            torch.cuda.set_device(runtime.device)
        try:
            _join(rank_info, runtime.device, timedelta(seconds=trainer.timeout_seconds))
            work(runtime)
            dist.barrier()
            dist.destroy_process_group()
        except RuntimeError as error:
            if isinstance(error, dist.DistError) or "gloo" in str(error):
                raise LostRank(
                    f"rank {rank_info.rank} lost contact with another rank: {first_line(error)}"
                ) from error
            raise


def _join(rank_info: RankInfo, device: torch.device, timeout: timedelta) -> None:
    backend = "nccl" if device.type == "cuda" else "gloo"
    if isinstance(rank_info.meeting, Path):
        # Not as a file:// address, in which torch leaves a space or an accent escaped.
        store = dist.FileStore(str(rank_info.meeting), rank_info.size)
        store.set_timeout(timeout)
        dist.init_process_group(backend, None, timeout, rank_info.size, rank_info.rank, store)
    else:
        dist.init_process_group(backend, rank_info.meeting, timeout, rank_info.size, rank_info.rank)


class LostRank(InputError):
    """The effect of another rank's end, not its cause."""


def _spawn(work: Work, trainer: TrainerSettings, count: int) -> None:
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        raise InputError("joblib cannot start ranks; use sweep=joblib or trainer=ddp_cpu, not both")
    # It would warn of each rank that it stops after another has failed.
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    # set_num_threads would not reach gloo's own threads, whose idle teams then slow a step sixfold.
    threads = {"OMP_NUM_THREADS": str(trainer.threads or max(1, torch.get_num_threads() // count))}
    with tempfile.TemporaryDirectory() as scratch, patch.dict(os.environ, threads):
        arguments = work, trainer, count, Path(scratch)
        ranks = multiprocessing.start_processes(_spawned, arguments, count, join=False)
        try:
            # The others notice a failure by themselves, and get time to close what they have open.
            while not ranks.join(grace_period=_GRACE_SECONDS):
                pass
        except multiprocessing.ProcessExitedException as error:
            causes, effects = (
                [path.read_text("utf-8") for path in sorted(Path(scratch).glob(f"{kind}-*.txt"))]
                for kind in ("cause", "lost")
            )
            killed = (
                [f"rank {error.error_index} was ended by {error.signal_name}"] if error.signal_name else []
            )
            raise InputError([*causes, *killed, *effects, str(error)][0]) from error
        finally:
            for process in ranks.processes:
                process.terminate()
            for process in ranks.processes:
                process.join()


def _spawned(rank: int, work: Work, trainer: TrainerSettings, count: int, scratch: Path) -> None:
    # All ranks are on this machine, so nothing need listen on the network.
    for loopback in {"lo", "lo0"} & psutil.net_if_addrs().keys():
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
    try:
        _work_at(RankInfo(rank, count, rank, count, scratch / "meeting"), work, trainer)
    except Exception as error:
        if not (shortage := out_of_memory(error)) and not isinstance(error, InputError | OSError):
            raise
        (scratch / f"{'lost' if isinstance(error, LostRank) else 'cause'}-{rank}.txt").write_text(
            shortage or str(error), "utf-8"
        )
        sys.exit(1)
