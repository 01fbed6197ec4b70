"""Refusing to replace an input, or a file that no run or sweep wrote.

Files are told by their content, so that the folders of every release count.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from vkoga2l.errors import InputError
from vkoga2l.files import JOB_FILE, is_job_file
from vkoga2l.tables.combining import matching_files

_RUN_FILES = ("config.yaml", "model.safetensors", "metrics.json", "history.json", "report.html")
_STAGE_CHECKPOINT = re.compile(r"(targets-\d+/)?(rippa|deep|refine-\d+(-network)?|nonlinear-\d+)\.ckpt")
_SCRATCH = ".????????????.partial"
# A setting that every run gives to its loggers.
_LOGGED_SETTING = rb"greedy[./]max_centers"
# That of earlier releases, or the present one.
_SUMMARY_HEADER = rb"\A(job,status,centers,|.*,centers,seconds/fit,job,status\r?\n)"
_MOST_BYTES_SEARCHED = 2**24


def files_of(tables: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files that reading these tables opens. A pattern that matches nothing has none."""
    files: list[Path] = []
    for table in tables:
        with suppress(InputError):
            for path in matching_files(Path(os.path.expanduser(table))):
                files += path.glob("[XxYy].npy") if path.is_dir() else [path]
    return files


def is_among(path: str | os.PathLike[str], files: Iterable[str | os.PathLike[str] | int]) -> bool:
    """Whether `path` is one of these files or file descriptors, under any name or link."""
    for file in files if os.path.isfile(path) else ():
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.stat(file)):
                return True
    return False


def is_run_config(config: Any) -> bool:
    """Whether these are settings as a run stores them, and not a configuration for Hydra to compose."""
    return (
        isinstance(config, dict)
        and {"trainer", "init_from"} <= config.keys()
        and isinstance(config.get("data"), dict)
        and "defaults" not in config
    )


def check_run_folder(folder: Path, inputs: list[Path]) -> None:
    """Raise an InputError unless a run may write its results and checkpoints in `folder`."""
    try:
        is_run = is_run_config(yaml.safe_load(_start_of(folder / "config.yaml")))
    except (yaml.YAMLError, ValueError):
        is_run = False
    replaced = [*(folder / name for name in _RUN_FILES), *stage_checkpoints(folder)]
    _check(dict.fromkeys(replaced, is_run), inputs, "run")


def check_csv_log(folder: Path, inputs: list[Path]) -> None:
    """Raise an InputError unless Lightning's CSVLogger may write in `folder`."""
    settings, metrics = folder / "hparams.yaml", folder / "metrics.csv"
    is_log = was_logged_by_a_run(settings)
    has_steps = _holds(metrics, rb"\A(.*,)?step[,\r\n]")
    _check({metrics: is_log and has_steps, settings: is_log}, inputs, "run")


def check_sweep_folder(folder: Path, inputs: list[Path], experiment: str | None, is_search: bool) -> None:
    """Raise an InputError unless a sweep may write its summary, and those of its experiment or search."""
    is_sweep = _holds(folder / "summary.csv", _SUMMARY_HEADER)
    replaced = {folder / "summary.csv": is_sweep, folder / "summary.png": is_sweep}
    replaced[folder / "multirun.yaml"] = _holds(folder / "multirun.yaml", rb"vkoga2l")
    if is_search:
        replaced[folder / "optimization_results.yaml"] = is_sweep
    if experiment:
        is_table = is_sweep and _holds(folder / f"{experiment}.md", rb"\A\| ")
        replaced |= dict.fromkeys(
            [folder / f"{experiment}.md", *folder.glob(f"{experiment}_*.png")], is_table
        )
    _check(replaced, inputs, "sweep")
    for path in folder.glob(f"*/{JOB_FILE}"):
        if re.fullmatch(r"\d+(_.*)?", path.parent.name):
            check_job_file(path.parent)


def check_job_file(folder: Path) -> None:
    """Raise an InputError unless a sweep may record how a job ended in `folder`."""
    _check({folder / JOB_FILE: is_job_file(folder / JOB_FILE)}, [], "sweep")


def stage_checkpoints(folder: Path) -> list[Path]:
    """The checkpoints in a run's folder that its stages would resume from."""
    root = folder / "checkpoints"
    found = [*root.glob("*.ckpt"), *root.glob("*/*.ckpt")]
    return [path for path in found if _STAGE_CHECKPOINT.fullmatch(path.relative_to(root).as_posix())]


def scratch_files(folder: Path) -> list[Path]:
    """What a killed run left half written."""
    return [*folder.glob(_SCRATCH), *folder.glob(f"checkpoints/**/{_SCRATCH}")]


def was_logged_by_a_run(path: Path) -> bool:
    """Whether a logger's file holds the settings of a run."""
    return _holds(path, _LOGGED_SETTING)


def _check(replaced: dict[Path, bool], inputs: list[Path], writer: str) -> None:
    """`replaced` says of each file whether an earlier run or sweep wrote it."""
    advice = f"set hydra.{writer}.dir to another folder"
    for path, was_written in replaced.items():
        if is_among(path, inputs):
            raise InputError(f"the {writer} would overwrite its input {path}; {advice}")
        if os.path.exists(path) and not was_written:
            raise InputError(
                f"the {writer} would overwrite {path}, which no {writer} wrote; move it, or {advice}"
            )


def _holds(path: Path, pattern: bytes) -> bool:
    return re.search(pattern, _start_of(path)) is not None


def _start_of(path: Path) -> bytes:
    if not os.path.isfile(path):
        return b""
    with path.open("rb") as file:
        return file.read(_MOST_BYTES_SEARCHED)
