"""Hydra's overrides: quoting ordinary names and paths, naming jobs, and explaining mistakes."""

import re
from collections.abc import Iterable

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import (
    ChoiceSweep,
    IntervalSweep,
    Override,
    Quote,
    QuotedString,
    RangeSweep,
)
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig

from vkoga2l.errors import InputError
from vkoga2l.settings.loading import compose_for_arrays, no_such_setting
from vkoga2l.settings.trainer import MachineSettings
from vkoga2l.wording import first_line

TABLE_KEYS = {"data.path", "data.test_path", "data.join"}
_PATH_KEYS = {
    *TABLE_KEYS,
    "data.sheet",
    "data_root",
    "init_from",
    "base_model",
    "data.gradients",
    "hydra.run.dir",
    "hydra.sweep.dir",
}
_NAME_KEYS = {
    "data.target",
    "data.inputs",
    "data.drop",
    "data.categorical",
    "data.group",
    "data.weight",
    "data.join_on",
}
_PLAIN = re.compile(r"null|[1-9]\d*|[A-Za-z_/.][A-Za-z0-9_/.-]*")
# OmegaConf would expand this.
_INTERPOLATION = re.compile(r"(\\*)\$\{")
# A comma that is in no quotes, brackets or parentheses.
_ITEM = re.compile(r"""(?:"[^"]*"|^\s*'[^']*'|(?<=,)\s*'[^']*'|\[[^\]]*\]|\([^)]*\)|[^,])+""")


def quoted(argument: str, sweeping: bool) -> str:
    """`data.target=Drag [N]` as Hydra needs it. In a sweep, commas still separate the choices."""
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    if name not in _PATH_KEYS | _NAME_KEYS or not value:
        return argument
    choices = _ITEM.findall(value) if sweeping and not name.startswith("hydra.") else [value]
    literal = name in _NAME_KEYS
    return f"{key}={','.join(_value(choice, literal, literal or name in TABLE_KEYS) for choice in choices)}"


def with_plus(argument: str) -> str:
    """Lightning's arguments have no defaults in conf/, so Hydra would take them only after a plus."""
    key = re.match(r"trainer\.(\w+)[=.]", argument)
    return f"++{argument}" if key and key[1] not in MachineSettings.model_fields else argument


def _value(text: str, literal: bool, may_be_list: bool) -> str:
    """A `literal` is a column name. A path may hold an interpolation."""
    if may_be_list and _is_list(text):
        # Lists do not nest, so an item in brackets is a name, as in [[run number],step].
        return f"[{','.join(_value(item.strip(), literal, False) for item in _ITEM.findall(text[1:-1]))}]"
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    if is_quoted or _PLAIN.fullmatch(text):
        return text
    return QuotedString(
        _INTERPOLATION.sub(r"\1\1\\${", text) if literal else text, Quote.single
    ).with_quotes()


def _is_list(text: str) -> bool:
    """Whether one pair of brackets holds it all, unlike in the name `[1] Drag [N]`."""
    unquoted = re.sub(r"""(?<=[\[,])\s*("[^"]*"|'[^']*')""", "", text)
    return text.startswith("[") and text.endswith("]") and not re.match(r"\[[^\[\]]*\].", unquoted)


def fixed_keys(overrides: list[str]) -> frozenset[str]:
    """The keys that a sweep's command line sets to one value. Refuses what Hydra cannot parse."""
    keys = set()
    for override in overrides:
        try:
            parsed = OverridesParser.create().parse_overrides([override])[0]
        except HydraException as error:
            raise InputError(
                f"cannot read the override {override!r}; it should look like key=value"
            ) from error
        if not parsed.is_sweep_override():
            keys.add(parsed.key_or_group)
    return frozenset(keys)


def sweep_overrides(
    sweeper: DictConfig, overrides: Iterable[str], loader: ConfigLoader | None = None
) -> dict[str, Override]:
    """A sweep's overrides by key: those of its preset, replaced by those of the command line."""
    preset = [f"{key}={values}" for key, values in (sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create(loader).parse_overrides([*preset, *overrides])
    return {_key(override): override for override in parsed}


def swept_values(sweep: dict[str, Override], job_overrides: Iterable[str]) -> dict[str, float | str]:
    """A job's values of the keys that its sweep varies. Each is text, unless all its choices are numbers."""
    values: dict[str, float | str] = {}
    for override in OverridesParser.create().parse_overrides(list(job_overrides)):
        key, value = _key(override), override.value()
        # A search can also vary keys that no override names.
        if key in sweep and not sweep[key].is_sweep_override():
            continue
        if isinstance(value, str) or (
            isinstance(value, int | float) and _has_only_numbers(sweep.get(key, override))
        ):
            values[key] = value
        else:
            values[key] = override.get_value_element_as_str()
    return values


def _has_only_numbers(override: Override) -> bool:
    value = override.value()
    if isinstance(value, ChoiceSweep):
        return all(type(choice) in (int, float) for choice in value.list)
    return type(value) in (int, float) or isinstance(value, RangeSweep | IntervalSweep)


def _key(override: Override) -> str:
    return override.get_key_element().lstrip("+~")


def explain_override_error(error: Exception) -> str:
    """Hydra's own advice for a misspelt key is to add it with a plus, which would not help."""
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group.startswith("hydra/"):
            return f"Hydra has no {choice} plugin; install the joblib, slurm or optuna extra"
        return f"{group} must be one of {', '.join(error.options or [])}, not {choice!r}"
    if unknown := re.match(r"Could not override '(.*)'", str(error)):
        group = unknown[1].split(".")[0]
        if group in ("data", "kernel"):
            example = "data.path needs data=table" if group == "data" else "kernel.nu needs kernel=matern"
            return f"{unknown[1]} is not a setting of this choice of {group}; for instance, {example}"
        if group in ("logger", "callbacks"):
            return (
                f"{unknown[1]} is not in this choice of {group}; add it with a plus, as in +{unknown[1]}=..."
            )
        return no_such_setting(unknown[1], compose_for_arrays("auto", {}))
    if str(error).startswith("Ambiguous value"):
        return f"{first_line(error)}: add -m to sweep over the values, or write a list as [a,b]"
    return first_line(error)


def job_name(fixed: frozenset[str], number: int, overrides: list[str]) -> str:
    """A folder name from what sets this job apart. The number keeps shortened names distinct."""
    varying = [
        override.lstrip("+") for override in overrides if override.lstrip("+~").split("=")[0] not in fixed
    ]
    # Of a path, the end says most.
    short = [re.sub(r"(?<==).*[/\\]", "", override) for override in varying]
    name = re.sub(r"[^\w=,.+-]+", "_", ",".join(short).replace("'", ""))
    return f"{number}_{name.encode()[:150].decode(errors='ignore')}".rstrip("_")
