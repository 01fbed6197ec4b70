"""From the files in conf/ to checked settings. Config objects go no deeper than this."""

import difflib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from vkoga2l.compat.run_configs import with_later_keys
from vkoga2l.errors import InputError
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.settings.user_parts import PART_KEYS
from vkoga2l.wording import first_line

# A wheel carries conf/ inside the package; a checkout has it at the top.
_PACKAGED = Path(__file__).parents[1] / "conf"
CONF = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).resolve().parents[3] / "conf"

# pydantic names these members of a union as if they were keys.
_KINDS = ("bool", "int", "float", "str")
_GROUPS = ("layer", "kernel", "loss", "optimizer")

Options = Mapping[str, Any] | Settings | None
Model = TypeVar("Model", bound=BaseModel)


def plain(config: DictConfig) -> dict[str, Any]:
    """A configuration as plain values, with its interpolations resolved."""
    try:
        values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {first_line(error)}") from error
    assert isinstance(values, dict)
    return {str(key): value for key, value in values.items()}


def checked(kind: type[Model], values: Any, prefix: str = "") -> Model:
    """Validate, and on failure name the key and what it allows."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        first, *others = error.errors()
        path = [str(part) for part in first["loc"] if str(part).isidentifier() and part not in _KINDS]
        key, reason = ".".join(filter(None, [prefix, *path])), first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            raise InputError(f"{key} is not a setting; docs/reference/configuration.md lists them") from error
        if isinstance(first["input"], dict) and not reason.startswith("must"):
            raise InputError(reason if first["type"] == "value_error" else f"{key}: {reason}") from error
        # A key that takes a number or a word fails once for each.
        also = [
            f" or {o['msg'].removeprefix('Input should be ')}" for o in others if o["loc"][:-1] == tuple(path)
        ]
        raise InputError(
            f"{key} {reason.replace('Input should', 'must')}{''.join(also)}, not {first['input']!r}"
        ) from error


def compose_for_arrays(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """What `train.py method=... data=table` composes, without touching Hydra's global state."""
    chosen = _default_choices(method)
    groups = {group: _choice(group, options.get(group, chosen[group])) for group in _GROUPS}
    effort, groups["trainer"] = (
        _choice("effort", options.get("effort", "normal")),
        _choice("trainer", "default"),
    )
    config = OmegaConf.merge(
        _load("config"), groups, effort, _choice("method", method), {"data": {"protocol": "dataset"}}
    )
    assert isinstance(config, DictConfig)
    del config["defaults"], config["hydra"]
    values = plain(config)
    for key, value in options.items():
        # Lightning's arguments have no defaults in conf/.
        if key in _keys(values) or str(key).startswith("trainer."):
            section, name = key.split(".", 1)
            values[section][name] = value
        elif key not in (*_GROUPS, "effort"):
            raise InputError(no_such_setting(str(key), values))
    return values


def _default_choices(method: str) -> dict[str, str]:
    """The choice of each group that config.yaml or the `method` makes."""
    entries = [*_load("config").defaults, *_choice("method", method).defaults]
    return {key.lstrip("/"): entry[key] for entry in entries if not isinstance(entry, str) for key in entry}


def settings_for_arrays(
    method: str, options: Mapping[str, Any], seed: int | None = None
) -> tuple[Settings, TrainerSettings]:
    """The checked settings of a `method`, changed by a user's `options`, which may hold their own parts."""
    parts = {role: options[key] for role, key in PART_KEYS.items() if callable(options.get(key))}
    values = compose_for_arrays(method, without_parts(options)) | ({} if seed is None else {"seed": seed})
    settings = checked(Settings, Settings.fit_keys(values)).with_parts(**parts)
    return settings, checked(TrainerSettings, values["trainer"], "trainer")


def without_parts(options: Mapping[str, Any]) -> dict[str, Any]:
    """The `options` that are plain values."""
    return {
        key: value for key, value in options.items() if not (key in PART_KEYS.values() and callable(value))
    }


def plain_options(options: Options) -> dict[str, Any]:
    """What a checkpoint keeps of them, from which `paper_settings` gives the same settings."""
    return options.model_dump(mode="json") if isinstance(options, Settings) else without_parts(options or {})


def paper_settings(options: Options) -> Settings:
    """method=paper with a user's `options`. A run's checkpoint has a whole configuration instead."""
    if isinstance(options, Settings):
        return options
    if options and "method" in options and "rippa" in options:
        return checked(Settings, with_later_keys(dict(options)))
    return settings_for_arrays("paper", options or {})[0]


def table_keys() -> list[str]:
    """The keys of `data=table`."""
    return [str(key) for key in _load("data/table")]


def no_such_setting(key: str, config: Mapping[str, Any]) -> str:
    """The message for an unknown key, with the nearest known ones."""
    near = difflib.get_close_matches(key, _keys(config), n=2)
    return f"{key} is not a setting" + (f"; did you mean {' or '.join(near)}?" if near else "")


def _keys(config: Mapping[str, Any]) -> list[str]:
    return [
        f"{name}.{key}" for name, section in config.items() if isinstance(section, dict) for key in section
    ]


def _choice(group: str, name: Any) -> DictConfig:
    names = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
    if name not in names:
        raise InputError(f"{group} must be one of {', '.join(names)}, not {name!r}")
    return _load(f"{group}/{name}")


@cache
def _load(name: str) -> DictConfig:
    config = OmegaConf.load(CONF / f"{name}.yaml")
    assert isinstance(config, DictConfig)
    return config
