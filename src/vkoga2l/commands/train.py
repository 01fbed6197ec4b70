"""`train.py` and `vkoga2l train`: from Hydra's configuration to a job."""

import os
import re
import shlex
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vkoga2l.commands.failures import reporting_failures
from vkoga2l.commands.folders import OpenFolder
from vkoga2l.commands.imports import importing
from vkoga2l.commands.jobs import new_job, stored_job
from vkoga2l.commands.overrides import (
    explain_override_error,
    fixed_keys,
    job_name,
    quoted,
    sweep_overrides,
    swept_values,
    with_plus,
)
from vkoga2l.engine.rank_info import given_rank
from vkoga2l.errors import InputError
from vkoga2l.jobs.job import Job
from vkoga2l.jobs.overwriting import check_run_folder, stage_checkpoints
from vkoga2l.settings.loading import CONF, plain

_MULTIRUN = {"-m", "--multirun"}
_WITH_RESUME = re.compile(
    r"[+~]*(logger|callbacks)\b|\++(layer|kernel|loss|optimizer|greedy\.score|data)\b|--config-dir="
)


def train(arguments: list[str]) -> None:
    sweeping = bool(_MULTIRUN & set(arguments)) or any(
        argument.startswith(("experiment=", "sweep=", "hydra.mode=MULTIRUN")) for argument in arguments
    )
    arguments = [with_plus(quoted(argument, sweeping)) for argument in arguments]
    overrides = [a for a in arguments if "=" in a and not a.startswith(("-", "resume="))]
    OmegaConf.register_new_resolver("job_name", partial(job_name, fixed_keys(overrides)), replace=True)
    if resumed := [argument for argument in arguments if argument.startswith("resume=")]:
        arguments.remove(resumed[0])
        if not all(map(_WITH_RESUME.match, arguments)):
            raise InputError(
                "resume=FOLDER takes no other argument but logger, callbacks, and parts of your own after a "
                "plus (+layer, +kernel, +loss, +optimizer, +greedy.score and +data): "
                "the settings come from its config.yaml"
            )
        folder = Path(resumed[0].removeprefix("resume=")).expanduser()
        _run_hydra([*arguments, "hydra.run.dir=."], partial(_resume, folder))
        return
    rank_info = given_rank(use_slurm=bool({"trainer=ddp", "trainer=ddp_cpu"} & set(arguments)))
    if rank_info and rank_info.rank:
        # Hydra creates the run's folder, and only rank 0 is to write.
        arguments.append("hydra.run.dir=.")
    _run_hydra(arguments, partial(_task, overrides))


def _run_hydra(arguments: list[str], task: Callable[[DictConfig], float | None]) -> None:
    failures = 0
    # argparse wants the overrides in one run, so `-m` goes first.
    command = [sys.argv[0], *sorted(arguments, key=lambda argument: argument not in _MULTIRUN)]
    # Hydra reads sys.argv, and lets exceptions through to us only with this variable.
    variables = {"HYDRA_FULL_ERROR": "1"}
    if line := os.environ.get("COMP_LINE"):
        # Completion expects the overrides straight after the program.
        variables["COMP_LINE"] = re.sub(r"^.*?vkoga2l\s+train\b", "vkoga2l", line)
    try:
        with patch.object(sys, "argv", command), patch.dict(os.environ, variables):
            hydra.main(str(CONF), "config", version_base="1.3")(lambda config: task(config))()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain_override_error(error)) from error
    finally:
        while OpenFolder.opened:
            opened = OpenFolder.opened.pop()
            if opened.is_sweep:
                from vkoga2l.commands.sweeping import summarize

                failures += summarize(opened.folder, opened.experiment)
            if opened.is_new and not any(opened.folder.iterdir()):
                opened.folder.rmdir()
    if failures:
        raise InputError(f"{failures} of the sweep's jobs failed; summary.csv says why")


def _task(overrides: list[str], config: DictConfig) -> float | None:
    """Run one job. `overrides` are those of the command line, which hold all of a sweep's choices."""
    about = HydraConfig.get()
    folder = Path(about.runtime.output_dir)

    def execute(swept: dict[str, float | str]) -> None:
        _execute(replace(new_job(plain(config), folder, Path(about.runtime.cwd)), swept=swept))

    if about.mode == RunMode.MULTIRUN:
        with importing():
            from vkoga2l.commands.sweeping import run_sweep_job

        choices = {group: str(choice) for group, choice in about.runtime.choices.items() if "/" not in group}
        swept = swept_values(sweep_overrides(about.sweeper, overrides), about.overrides.task)
        return run_sweep_job(partial(execute, swept), folder, choices, swept)
    # Here too, or Hydra would put a line of its own before ours.
    with reporting_failures():
        execute({})
    return None


def _resume(folder: Path, config: DictConfig) -> None:
    with reporting_failures():
        _execute(stored_job(folder, plain(config)))


def _execute(job: Job) -> None:
    # Under a launcher, rank 0 checks once the ranks have met, or the others would wait for it.
    if not given_rank(use_slurm=job.trainer.devices != 1):
        check_run_folder(job.folder, job.input_files())
    _announce(job, f"Reading {getattr(job.source, 'path', None) or job.config['data']['source']}")
    rows = job.read_ahead(has_ranks=job.trainer.devices != 1 or bool(given_rank(use_slurm=False)))
    _announce(job, f"Starting on {rows}")
    count = job.rows_read
    with importing():
        from vkoga2l.engine.devices import process_count
        from vkoga2l.engine.ranks import launch

        if process_count(job.trainer) > 1 and not given_rank(use_slurm=True):
            job.forget_inputs()  # Each new process reads for itself.
        else:
            import_module("vkoga2l.engine.runtime")
    try:
        launch(partial(_run, job), job.trainer, count)
    except (KeyboardInterrupt, SystemExit):
        if stage_checkpoints(job.folder):
            print(f"\nTo go on: vkoga2l train {shlex.quote(f'resume={job.folder}')}", file=sys.stderr)
        raise


def _announce(job: Job, text: str) -> None:
    rank_info = given_rank(use_slurm=job.trainer.devices != 1)
    if job.trainer.progress and not (rank_info and rank_info.rank):
        # A reader that has had enough, as with `| head`, must not cost the model.
        with suppress(BrokenPipeError):
            print(f"{text} ...", flush=True)


def _run(job: Job, runtime: Any) -> None:
    with importing():
        from vkoga2l.jobs.execution import run

    # TensorBoard writes from a thread, and hands its failure on a full disk to ours as well.
    threading.excepthook = lambda failure: (
        None if isinstance(failure.exc_value, OSError) else threading.__excepthook__(failure)
    )
    run(job, runtime)
