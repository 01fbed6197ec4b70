"""Checking and making the output folder before Hydra writes in it, or fails with a traceback."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, ListConfig, OmegaConf

from vkoga2l.commands.failures import reporting_failures
from vkoga2l.commands.overrides import TABLE_KEYS
from vkoga2l.engine.places import given_place
from vkoga2l.errors import InputError
from vkoga2l.files import job_files
from vkoga2l.runs.overwriting import check_sweep_folder, files_of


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
            if is_sweep:
                _check_sweep(opened, config)
            folder.mkdir(parents=True, exist_ok=True)
            # An earlier sweep's jobs keep their files, but are not this sweep's.
            for earlier in job_files(folder) if is_sweep else ():
                earlier.unlink()
        self.opened.append(opened)


def _check_sweep(opened: Opened, config: DictConfig) -> None:
    # Imported late: it loads matplotlib.
    from vkoga2l.reporting.experiments import EXPERIMENTS

    experiment = opened.experiment if opened.experiment in EXPERIMENTS else None
    is_search = "optuna" in config.hydra.sweeper._target_
    check_sweep_folder(opened.folder, files_of(_tables(config)), experiment, is_search)


def _tables(config: DictConfig) -> list[str]:
    """Those that the configuration names, and those that the command line sweeps over."""
    values = [OmegaConf.select(config, key, throw_on_resolution_failure=False) for key in TABLE_KEYS]
    for override in OverridesParser.create().parse_overrides(list(config.hydra.overrides.task)):
        if override.key_or_group in TABLE_KEYS and override.is_choice_sweep():
            values += override.sweep_iterator()
    lists = (value if isinstance(value, list | ListConfig) else [value] for value in values)
    return [str(getattr(path, "text", path)) for paths in lists for path in paths if path]
