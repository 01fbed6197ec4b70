"""Building what the groups `callbacks` and `logger` name with Hydra's `_target_`. This runs code."""

import inspect
from pathlib import Path
from typing import Any

from hydra.utils import instantiate

from vkoga2l.errors import InputError
from vkoga2l.wording import first_line

# By the full key, such as callbacks.rate.
Entries = dict[str, dict[str, Any]]


def entries(group: str, config: Any) -> Entries:
    """A group holds one `_target_`, or several by name. null switches one off."""
    if not config:
        return {}
    if not isinstance(config, dict):
        raise InputError(f"{group} must hold entries with a _target_, not {config!r}")
    named = {group: config} if "_target_" in config else {f"{group}.{k}": v for k, v in config.items() if v}
    for key, entry in named.items():
        if not isinstance(entry, dict) or "_target_" not in entry:
            raise InputError(f"{key} needs a class: set +{key}._target_=package.Class")
    return named


def make_callbacks(named: Entries) -> list[Any]:
    from lightning.pytorch import Callback

    return [_build(key, entry, Callback) for key, entry in named.items()]


def make_loggers(named: Entries, folder: Path) -> list[Any]:
    from lightning.pytorch.loggers import Logger

    return [_build(key, entry, Logger, folder) for key, entry in named.items()]


def _build(key: str, entry: dict[str, Any], kind: type, folder: Path | None = None) -> Any:
    try:
        make = instantiate(entry, _partial_=True, _convert_="all")
        wanted = inspect.signature(make).parameters.get("save_dir")
        lacks_folder = folder and wanted and wanted.default is wanted.empty
        built = make(save_dir=str(folder)) if lacks_folder else make()
    except Exception as error:  # A user's class can fail in any way.
        raise InputError(f"cannot build {key}: {first_line(error.__cause__ or error)}") from error
    if not isinstance(built, kind):
        raise InputError(f"{key}: {entry['_target_']} is not a Lightning {kind.__name__}")
    return built
