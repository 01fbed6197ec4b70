"""`train.py` and `vkoga2l train`: from Hydra's configuration to a job."""

import os
import shlex
import sys
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vkoga2l.commands.failures import reporting_failures
from vkoga2l.commands.folders import OpenFolder
from vkoga2l.commands.overrides import explain_override_error, fixed_keys, job_name, quoted
from vkoga2l.commands.sweeping import run_sweep_job, summarize
from vkoga2l.data.dataset import TableSource
from vkoga2l.engine.ranks import given_place, launch
from vkoga2l.errors import InputError
from vkoga2l.runs.job import FunctionSource, Job
from vkoga2l.settings.earlier_runs import with_later_keys
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import CONF, checked, plain
from vkoga2l.settings.trainer import TrainerSettings

_MULTIRUN = {"-m", "--multirun"}
# Top-level keys that are not the settings of a fit.
_OTHER_KEYS = {"data", "trainer", "init_from", "resume", "published", "data_root"}


def train(arguments: list[str]) -> None:
    if any(argument.startswith("resume=") for argument in arguments):
        if len(arguments) > 1:
            raise InputError("resume=FOLDER takes no other argument: the settings come from its config.yaml")
        _execute(_stored_job(Path(arguments[0].removeprefix("resume=")).expanduser()))
        return
    sweeping = bool(_MULTIRUN & set(arguments)) or any(
        argument.startswith(("experiment=", "sweep=", "hydra.mode=MULTIRUN")) for argument in arguments
    )
    arguments = [quoted(argument, sweeping) for argument in arguments]
    fixed = fixed_keys(
        [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    )
    OmegaConf.register_new_resolver("job_name", partial(job_name, fixed), replace=True)
    if place := given_place(use_slurm="trainer=ddp" in arguments):
        if sweeping:
            raise InputError(
                "a sweep cannot run under torchrun or srun; use trainer=ddp_cpu or sweep=slurm with -m"
            )
        if place.world.rank:
            # Hydra creates the run's folder, and only rank 0 is to write.
            arguments.append("hydra.run.dir=.")
    _run_hydra(arguments)


def _run_hydra(arguments: list[str]) -> None:
    failures = 0
    # argparse wants the overrides in one run, so `-m` goes first.
    command = [sys.argv[0], *sorted(arguments, key=lambda argument: argument not in _MULTIRUN)]
    try:
        # Hydra reads sys.argv, and lets exceptions through to us only with this variable.
        with patch.object(sys, "argv", command), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            hydra.main(str(CONF), "config", version_base="1.3")(_task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain_override_error(error)) from error
    finally:
        while OpenFolder.opened:
            opened = OpenFolder.opened.pop()
            if opened.is_sweep:
                failures += summarize(opened.folder, opened.experiment)
            if opened.is_new and not any(opened.folder.iterdir()):
                opened.folder.rmdir()
    if failures:
        raise InputError(f"{failures} of the sweep's jobs failed; summary.csv says why")


def _task(config: DictConfig) -> float | None:
    about = HydraConfig.get()
    folder = Path(about.runtime.output_dir)

    def execute() -> None:
        _execute(_job(plain(config), folder, resume=False))

    if about.mode == RunMode.MULTIRUN:
        choices = {group: str(about.runtime.choices[group]) for group in ("data", "variant")}
        return run_sweep_job(execute, folder, choices)
    # Here too, or Hydra would put a line of its own before ours.
    with reporting_failures():
        execute()
    return None


def _stored_job(folder: Path) -> Job:
    try:
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"cannot resume: {folder} has no readable config.yaml") from error
    if not isinstance(config, dict) or not {"data", "trainer", "init_from"} <= config.keys():
        raise InputError(f"cannot resume: {folder / 'config.yaml'} is not the configuration of a run")
    return _job(with_later_keys(config), folder, resume=True)


def _job(config: dict[str, Any], folder: Path, resume: bool) -> Job:
    settings = checked(Settings, {key: value for key, value in config.items() if key not in _OTHER_KEYS})
    trainer, data = checked(TrainerSettings, config["trainer"], "trainer"), dict(config["data"])
    source: TableSource | FunctionSource
    if data.get("source") == "table":
        source = TableSource.from_mapping(data)
        # Absolute, so that the run can be resumed from any folder.
        data |= {
            key: os.path.abspath(path) for key in ("path", "test_path") if (path := getattr(source, key))
        }
    else:
        source = checked(FunctionSource, data, "data")
    init_from = (
        None if config["init_from"] is None else Path(str(config["init_from"])).expanduser().absolute()
    )
    stored = {key: value for key, value in config.items() if key not in ("published", "resume", "data_root")}
    stored |= {"data": data, "init_from": init_from and str(init_from)}
    with suppress(ValueError):
        folder = folder.relative_to(Path.cwd())
    return Job(settings, trainer, source, init_from, folder, resume, stored)


def _execute(job: Job) -> None:
    try:
        launch(partial(_run, job), job.trainer)
    except (KeyboardInterrupt, SystemExit):
        if any(job.folder.glob("checkpoints/*.ckpt")):
            print(f"\nTo go on: vkoga2l train {shlex.quote(f'resume={job.folder}')}", file=sys.stderr)
        raise


def _run(job: Job, runtime: Any) -> None:
    from vkoga2l.runs.execution import run

    # TensorBoard writes from a thread, and hands its failure on a full disk to ours as well.
    threading.excepthook = lambda failure: (
        None if isinstance(failure.exc_value, OSError) else threading.__excepthook__(failure)
    )
    run(job, runtime)
