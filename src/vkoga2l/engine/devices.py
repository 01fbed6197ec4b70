"""From trainer.accelerator and trainer.devices to processes, and to a device for each."""

import multiprocessing
import os
import re

import torch

from vkoga2l.errors import InputError
from vkoga2l.settings.trainer import TrainerSettings

# An estimate: with fewer rows, starting a GPU's operations should take longer than the CPU's arithmetic.
LEAST_GPU_ROWS = 10_000


def process_count(trainer: TrainerSettings) -> int:
    """How many processes `trainer.devices` asks for on this machine."""
    if trainer.devices == "auto":
        return 1 if trainer.accelerator == "cpu" else max(torch.cuda.device_count(), 1)
    return trainer.devices if isinstance(trainer.devices, int) else len(trainer.devices)


def choose_device(trainer: TrainerSettings, local_rank: int, rows: int | None = None) -> torch.device:
    """This rank's device: CUDA if present, unless one process has few `rows`. MPS has no float64."""
    small = trainer.devices == 1 and rows is not None and rows < LEAST_GPU_ROWS
    if trainer.accelerator == "cpu" or (
        trainer.accelerator == "auto" and (small or not torch.cuda.is_available())
    ):
        return torch.device("cpu")
    index, present = local_rank, torch.cuda.device_count()
    if isinstance(trainer.devices, tuple):
        if local_rank >= len(trainer.devices):
            raise InputError("trainer.devices lists fewer GPUs than there are processes on this machine")
        index = trainer.devices[local_rank]
    elif present and _sees_one_device_per_rank(local_rank, present):
        index %= present
    elif present and (worker := re.fullmatch(r"LokyProcess-(\d+)", multiprocessing.current_process().name)):
        # joblib's workers, which count from one, take the GPUs in turn.
        index = (int(worker[1]) - 1) % present
    if index >= present:
        raise InputError(
            f"there is no CUDA device {index}, as this machine has {present}; "
            "change trainer.devices or set trainer.accelerator=cpu"
        )
    return torch.device("cuda", index)


def explain_choice(trainer: TrainerSettings, device: torch.device) -> str | None:
    """A sentence on why the fit runs on `device`, or None if there was no choice."""
    if trainer.accelerator != "auto":
        return None
    if device.type == "cuda":
        return f"The fit runs on {device} ({torch.cuda.get_device_name(device)})."
    if torch.cuda.is_available():
        return (
            f"The fit runs on the CPU, as it has fewer than {LEAST_GPU_ROWS:,} rows; "
            "trainer.accelerator=gpu takes the GPU."
        )
    if isinstance(trainer.devices, tuple):
        return "trainer.devices lists GPUs, but there are none, so the fit runs on the CPU."
    return None


def _sees_one_device_per_rank(local_rank: int, present: int) -> bool:
    """With --gpus-per-task or --gpu-bind, SLURM hides the other tasks' GPUs."""
    placed = local_rank > 0 and os.environ.get("SLURM_LOCALID") == str(local_rank)
    return placed and (present == 1 or "SLURM_GPUS_PER_TASK" in os.environ)
