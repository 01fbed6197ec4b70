"""From trainer.accelerator and trainer.devices to processes, and to a device for each."""

import torch

from vkoga2l.errors import InputError
from vkoga2l.settings.trainer import TrainerSettings


def process_count(trainer: TrainerSettings) -> int:
    if trainer.devices == "auto":
        return 1 if trainer.accelerator == "cpu" else max(torch.cuda.device_count(), 1)
    return trainer.devices if isinstance(trainer.devices, int) else len(trainer.devices)


def choose_device(trainer: TrainerSettings, local_rank: int) -> torch.device:
    """CUDA when present. Never Apple's MPS, which has no float64."""
    if trainer.accelerator == "cpu" or (trainer.accelerator == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index, present = local_rank, torch.cuda.device_count()
    if isinstance(trainer.devices, tuple):
        if local_rank >= len(trainer.devices):
            raise InputError("trainer.devices lists fewer GPUs than there are processes on this machine")
        index = trainer.devices[local_rank]
    if index >= present:
        raise InputError(
            f"there is no CUDA device {index}, as this machine has {present}; "
            "change trainer.devices or set trainer.accelerator=cpu"
        )
    return torch.device("cuda", index)
