"""Checking and making the output folder before Hydra writes in it, or fails with a traceback."""

import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vkoga2l.commands.failures import reporting_failures
from vkoga2l.commands.overrides import TABLE_KEYS, sweep_overrides
from vkoga2l.engine.rank_info import given_rank
from vkoga2l.errors import InputError
from vkoga2l.files import job_files
from vkoga2l.jobs.overwriting import check_sweep_folder, files_of
from vkoga2l.tables.paths import matching_files

_DATA_KEYS = {"data", "data_root", "experiment", *TABLE_KEYS}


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
            if is_sweep and given_rank(use_slurm=config.trainer.devices != 1):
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
    tables = _tables(config)
    check_sweep_folder(opened.folder, files_of(tables), experiment, is_search)
    if missing := [table for table in tables if not _exists(table)]:
        advice = "Correct the path."
        if any(tables[table] for table in missing):
            advice = (
                "Set data_root, or DATA with make, to the folder that holds it. The paper's data sets come "
                "from OpenML, UCI or the bmdal-reg package; see docs/paper.md#getting-the-data."
            )
        raise InputError(f"no job was started, because data is missing: {', '.join(missing)}. {advice}")


def _tables(config: DictConfig) -> dict[str, bool]:
    """The tables that a sweep's jobs read, and whether each is looked for in data_root."""
    loader = GlobalHydra.instance().config_loader()
    tables: dict[str, bool] = {}
    # Hydra reports a faulty override itself, and would swallow an error from here.
    with suppress(HydraException, OmegaConfBaseException):
        sweep = sweep_overrides(config.hydra.sweeper, config.hydra.overrides.task, loader)
        choices = [_choices(override, key in _DATA_KEYS) for key, override in sweep.items()]
        for overrides in product(*filter(None, choices)):
            job = loader.load_sweep_config(config, list(overrides))
            if job.data.get("source") == "table" and not job.data.get("path"):
                raise InputError("data=table needs a file: set data.path, as in data.path=runs.csv")
            in_root = "${data_root}" in str(job.data)
            for key in sorted(TABLE_KEYS):
                value = OmegaConf.select(job, key, throw_on_resolution_failure=False)
                paths = value if isinstance(value, ListConfig) else [value]
                tables |= {str(path): in_root for path in paths if path}
    return tables


def _choices(override: Override, is_data: bool) -> list[str]:
    """An override for each choice of data. Composing is slow, so any other key gives only its first."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if not override.is_discrete_sweep():
        return []
    values = islice(override.sweep_string_iterator(), None if is_data else 1)
    return [f"{override.get_key_element()}={value}" for value in values]


def _exists(table: str) -> bool:
    try:
        return all(map(os.path.exists, matching_files(Path(os.path.expanduser(table)))))
    except InputError:
        return False
