"""Making the output folder before Hydra does, which would fail with a traceback."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from vkoga2l.commands.failures import reporting_failures
from vkoga2l.engine.places import given_place
from vkoga2l.errors import InputError
from vkoga2l.files import JOB_FILE


@dataclass(frozen=True)
class Opened:
    folder: Path
    is_new: bool
    is_sweep: bool
    experiment: str | None


class OpenFolder(Callback):
    """Notes what it opened. The closing is done outside Hydra, which swallows a callback's errors."""

    opened: ClassVar[list[Opened]] = []

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        self._open(Path(str(config.hydra.run.dir)), config, is_sweep=False)

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self._open(Path(str(config.hydra.sweep.dir)), config, is_sweep=True)

    def _open(self, folder: Path, config: DictConfig, is_sweep: bool) -> None:
        with reporting_failures():
            # Only now is it known whether an experiment is a sweep.
            if is_sweep and given_place(use_slurm=config.trainer.devices != 1):
                raise InputError(
                    "a sweep cannot run under torchrun or srun; use trainer=ddp_cpu or sweep=slurm with -m"
                )
            opened = Opened(folder, not folder.exists(), is_sweep, config.hydra.runtime.choices.experiment)
            folder.mkdir(parents=True, exist_ok=True)
            # An earlier sweep's jobs keep their files, but are not this sweep's.
            for earlier in folder.glob(f"*/{JOB_FILE}") if is_sweep else ():
                earlier.unlink()
        self.opened.append(opened)
