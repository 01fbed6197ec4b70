"""Building the parts of the method that a configuration names with Hydra's `_target_`. This runs code."""

import inspect
import os
import sys
from functools import partial
from typing import Any

from hydra.utils import instantiate

from vkoga2l.errors import InputError
from vkoga2l.settings.user_parts import PART_KEYS, LayerFactory
from vkoga2l.wording import first_line, override

_TARGET = "_target_"
# The keys that a group has without a `_target_`. One of them goes to the target only if that names it.
_GROUP_KEYS = {"kernel": ("family", "nu", "order"), "data": ("source", "protocol", "rows", "test_fraction")}
# What stands in a checked configuration in place of each entry.
_PLACEHOLDERS = {"kernel": {"family": "user"}, "greedy.score": "user"}


def user_entries(config: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The entries that have a `_target_`, by their keys."""
    found = {}
    for key in (*PART_KEYS.values(), "data"):
        section, _, name = key.partition(".")
        entry = config.get(section)
        entry = entry.get(name) if name and isinstance(entry, dict) else entry
        if isinstance(entry, dict) and _TARGET in entry:
            found[key] = entry
    return found


def without_entries(config: dict[str, Any]) -> dict[str, Any]:
    """The configuration with each part's entry replaced by the word that it is a user's."""
    config = dict(config)
    for key in user_entries(config).keys() - {"data"}:
        section, _, name = key.partition(".")
        placeholder = _PLACEHOLDERS.get(key, {"kind": "user"})
        config[section] = config[section] | {name: placeholder} if name else placeholder
    return config


def check_named_again(stored: dict[str, Any], command: dict[str, Any]) -> None:
    """A stored run's parts are built only if the present command names the very same."""
    wanted, named = user_entries(stored), user_entries(command)
    if others := named.keys() - wanted.keys():
        raise InputError(f"cannot resume with another {min(others)}: the run was started without that part")
    for key, entry in wanted.items():
        if _arguments(key, entry) != _arguments(key, named.get(key, {})):
            words = " ".join(
                override(f"++{key}.{name}", _shown(v)) for name, v in _arguments(key, entry).items()
            )
            raise InputError(
                f"the run has a user-defined {key}, and resume imports nothing that a file names. "
                f"If you trust that code, name it yourself: {words}"
            )


def built_parts(config: dict[str, Any]) -> dict[str, Any]:
    """The user's parts by their roles, for `Settings.with_parts`."""
    entries, parts = user_entries(config), {}
    for role, key in PART_KEYS.items():
        if key not in entries:
            continue
        make = _partial(key, entries[key])
        if role == "layer":
            parts[role] = LayerFactory(partial(_layer, make))
        elif role != "optimizer" and _needs_no_more(make):
            parts[role] = _called(key, make, config["seed"])
        else:
            parts[role] = make
    return parts


def data_function(config: dict[str, Any]) -> Any:
    """The function that returns X and y. It gets the run's seed if it takes a `seed`."""
    make = _partial("data", config["data"])
    takes_seed = "seed" in inspect.signature(make).parameters and "seed" not in make.keywords
    return partial(make, seed=config["seed"]) if takes_seed else make


def _arguments(key: str, entry: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entry.items() if name not in _GROUP_KEYS.get(key, ("kind",))}


def _shown(value: Any) -> Any:
    return value if isinstance(value, str | float | int) and not isinstance(value, bool) else str(value)


def _partial(key: str, entry: dict[str, Any]) -> Any:
    # `vkoga2l train` does not have the user's folder on its path, as `python train.py` has.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        make = instantiate(_arguments(key, entry), _partial_=True, _convert_="all")
        named = inspect.signature(make).parameters
    except Exception as error:  # A user's module can fail in any way.
        raise InputError(f"cannot build {key}: {first_line(error.__cause__ or error)}") from error
    return partial(make, **{name: entry[name] for name in entry.keys() & named.keys() - make.keywords.keys()})


def _needs_no_more(make: Any) -> bool:
    """Whether the target is a class or a function that makes the part, and not the part itself."""
    try:
        inspect.signature(make).bind()
    except TypeError:
        return inspect.isclass(make.func)
    return True


def _called(key: str, make: Any, seed: int | None = None) -> Any:
    # Imported late: a run without a user's parts reads its table before it loads torch.
    import torch

    try:
        with torch.random.fork_rng([], enabled=seed is not None):
            if seed is not None:
                torch.manual_seed(seed)
            return make()
    except Exception as error:  # A user's class can fail in any way.
        raise InputError(f"cannot build {key}: {first_line(error)}") from error


def _layer(make: Any, inputs: int) -> Any:
    parameters = inspect.signature(make).parameters
    takes_inputs = "inputs" in parameters or any(one.kind == one.VAR_KEYWORD for one in parameters.values())
    return _called("layer", partial(make, inputs=inputs) if takes_inputs else make)
