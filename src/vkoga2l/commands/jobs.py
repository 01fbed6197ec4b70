"""From a composed or a stored configuration to a checked job."""

import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from vkoga2l.commands.targets import entries, make_callbacks, make_loggers
from vkoga2l.commands.user_parts import (
    built_parts,
    check_named_again,
    data_function,
    user_entries,
    without_entries,
)
from vkoga2l.compat.run_configs import with_later_keys
from vkoga2l.data.dataset import TableSource
from vkoga2l.errors import InputError
from vkoga2l.jobs.job import FunctionSource, Job, UserSource
from vkoga2l.jobs.overwriting import is_run_config
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import checked
from vkoga2l.settings.trainer import TrainerSettings

_CODE_GROUPS = ("logger", "callbacks")
_UNSTORED = {"resume", "published", "data_root"}
# Top-level keys that are not the settings of a fit.
_OTHER_KEYS = {"data", "trainer", "init_from", "base_model", *_CODE_GROUPS, *_UNSTORED}


def new_job(config: dict[str, Any], folder: Path, origin: Path) -> Job:
    """`origin` is where the command was typed, which hydra.job.chdir leaves."""
    return _job(config, config, folder, origin, resume=False)


def stored_job(folder: Path, command: dict[str, Any]) -> Job:
    """The file may be anyone's. It is read as plain values: nothing in it is interpolated.

    A part that it names is built only if the `command` names that very part too.
    """
    try:
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"cannot resume: {folder} has no readable config.yaml") from error
    if not is_run_config(config):
        raise InputError(f"cannot resume: {folder / 'config.yaml'} is not the configuration of a run")
    if config["data"].get("source") == "table":
        # A run that began before gradients were read goes on without them.
        config["data"].setdefault("gradients", False)
    check_named_again(config, command)
    job = _job(with_later_keys(config), command, folder, Path.cwd(), resume=True)
    for group in _CODE_GROUPS:
        if config.get(group) and config[group] != command.get(group):
            print(
                f"note: resume does not build the {group} in config.yaml, only what this command names.",
                file=sys.stderr,
            )
    return job


def _job(config: dict[str, Any], command: dict[str, Any], folder: Path, origin: Path, resume: bool) -> Job:
    fit_keys = {key: value for key, value in without_entries(config).items() if key not in _OTHER_KEYS}
    settings = checked(Settings, fit_keys).with_parts(**built_parts(config))
    trainer, data = checked(TrainerSettings, config["trainer"], "trainer"), dict(config["data"])
    source: TableSource | FunctionSource | UserSource
    if "data" in user_entries(config):
        if data.get("source") == "table" or not 0 <= data.get("test_fraction", -1) < 1:
            raise InputError("data._target_ needs a data.test_fraction from 0 to below 1, and no data=table")
        source = UserSource(data_function(config), data["test_fraction"])
        # The log would otherwise name the built-in function that this one replaces.
        config["data"]["source"] = data["source"] = "user"
    elif data.get("source") == "table":
        source = TableSource.from_mapping(data)
        # Absolute, so that the run can be resumed from any folder.
        for key, given in {"path": source.paths, "test_path": source.test_path, "join": source.join}.items():
            if paths := [os.path.abspath(origin / path) for path in given]:
                data[key] = paths if len(paths) > 1 else paths[0]
        if origin != Path.cwd():
            source = TableSource.from_mapping(data)
    else:
        source = checked(FunctionSource, data, "data")
    models = {
        key: None if config.get(key) is None else origin / Path(str(config[key])).expanduser()
        for key in ("init_from", "base_model")
    }
    init_from, base_model = models.values()
    if init_from and base_model:
        raise InputError("init_from and base_model cannot be used together; set only one of them")
    stored = {key: value for key, value in config.items() if key not in _UNSTORED}
    stored |= {"data": data} | {key: path and str(path) for key, path in models.items()}
    if origin == Path.cwd():
        with suppress(ValueError):
            folder = folder.relative_to(origin)
    callbacks = partial(make_callbacks, entries("callbacks", command.get("callbacks")))
    loggers = partial(make_loggers, entries("logger", command.get("logger")))
    return Job(settings, trainer, source, init_from, base_model, folder, resume, stored, callbacks, loggers)
