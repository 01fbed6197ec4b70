"""A study's YAML file."""

import os
import re
import shlex
import shutil
from itertools import pairwise
from operator import add
from pathlib import Path
from typing import Any

import yaml
from pydantic import Field, ValidationError

from vkoga2l.errors import InputError
from vkoga2l.problem.problem import Problem, ranges_of
from vkoga2l.problem.ranges import Range, refuse_commas_in_numbers
from vkoga2l.settings.values import Count, Positive, Section, Whole
from vkoga2l.study.patterns import OutputPattern, check_names
from vkoga2l.study.supervisor import INPUTS, LOG, RESERVED, RESULTS, marked
from vkoga2l.study.templates import InputTemplate, name_in_run
from vkoga2l.tables.names import tidy
from vkoga2l.wording import listed, shown

# Pipes, lists and redirections, also with a file's name attached.
_SHELL_SIGN = re.compile(r"\|\|?|&&?|;|[\d&]?>(?!=).*|<(?!=)[^>]*")
# {inputs} and {results}, and what is likely a misspelling of them.
_PLACEHOLDER = re.compile(r"(?<![$])\{\s*(?:input|result|output)s?\s*\}", re.IGNORECASE)


class ReadKeys(Section):
    pattern: str
    file: str | None = None


class MatchKeys(Section):
    table: str
    noise: str | dict[str, str] | None = None
    priors: dict[str, str] = Field(default_factory=dict)


class StudyFile(Section):
    """Its keys. Only `run` needs those from `solver` on."""

    inputs: dict[str, str | list[str] | tuple[str, ...]]
    targets: str | list[str] = Field(default_factory=list)
    minimize: str | list[str] = Field(default_factory=list)
    maximize: str | list[str] = Field(default_factory=list)
    subject_to: str | list[str] = Field(default_factory=list)
    tolerances: dict[str, str] = Field(default_factory=dict)
    chance: float | None = None
    along: str = ""
    match: MatchKeys | None = None
    solver: str | list[str] | None = None
    templates: str | list[str] = Field(default_factory=list)
    read: dict[str, ReadKeys] = Field(default_factory=dict)
    start: str | list[str] = Field(default_factory=list)
    runs: Count | None = None
    first_runs: Count | None = None
    parallel: Count = 1
    timeout: Positive | None = None
    seed: Whole = 0
    existing: str | list[str] = Field(default_factory=list)
    slurm: dict[str, Any] | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def ranges(self) -> tuple[Range, ...]:
        return ranges_of(self.inputs)

    @property
    def limits(self) -> list[str]:
        return as_list(self.subject_to)

    @property
    def problem(self) -> Problem:
        """Without `targets`, they are the results that have a pattern."""
        targets = self.targets or [name for name in self.read if name != self.along]
        aims = self.minimize, self.maximize, self.subject_to
        problem = Problem.of(self.inputs, targets, *aims, self.tolerances, self.chance, self.along)
        if self.match and (problem.aims.columns or problem.tolerances):
            raise InputError("with `match` the aim is to calibrate, so leave out the other aims")
        return problem

    @property
    def patterns(self) -> dict[str, OutputPattern]:
        found = {
            tidy(name): OutputPattern.of(tidy(name), one.pattern, one.file) for name, one in self.read.items()
        }
        check_names(found, self.problem.result_names)
        # A file that is read is deleted before each attempt.
        taken = {*self._template_names, *RESERVED} - {LOG, RESULTS}
        if clashing := [one.file for one in found.values() if one.file in taken]:
            raise InputError(f"read: {shown(clashing[0])} is written for the solver, and not by it")
        return found

    @property
    def _template_names(self) -> list[str]:
        return [name_in_run(given) for given in as_list(self.templates)]

    def input_templates(self, folder: Path) -> list[InputTemplate]:
        """The checked `templates`, for a study's file in `folder`."""
        if twice := [name for name in self._template_names if self._template_names.count(name) > 1]:
            raise InputError(f"templates: two files would be called {shown(twice[0])} in a run's folder")
        return [InputTemplate.read(folder, given, self.ranges) for given in as_list(self.templates)]

    def command(self, folder: Path) -> list[str]:
        """The solver's words. It runs elsewhere, so those that name files in `folder` become full paths."""
        words = _split(self.solver) if isinstance(self.solver, str) else self.solver
        if not words:
            raise InputError("the study needs a solver, as in `solver: python bracket.py {inputs} {results}`")
        if signs := [word for word in words if _SHELL_SIGN.fullmatch(word)]:
            raise InputError(
                f"the solver is started without a shell, so {listed(signs)} cannot work; put it in a script"
            )
        for word in words:
            for found in _PLACEHOLDER.findall(word):
                if found not in ("{inputs}", "{results}"):
                    raise InputError(
                        f"the solver has {found}, but only {{inputs}} and {{results}} are filled in"
                    )
        # A word that names a template means the run's own copy.
        copies = {os.path.normpath(given): name_in_run(given) for given in as_list(self.templates)}
        copies |= {name: name for name in (*copies.values(), *(one.file for one in self.patterns.values()))}
        is_template = os.path.normpath(words[0]) in copies
        if is_template and not os.access(folder / words[0], os.X_OK):
            raise InputError(f"the solver's program {shown(words[0])} may not be executed")
        words = [_for_run(word, folder, copies) for word in words]
        if is_template:
            return [os.path.join(os.curdir, words[0]), *words[1:]]
        if not (program := shutil.which(words[0])):
            raise InputError(f"the solver's program {shown(words[0])} was not found, or may not be executed")
        return [os.path.abspath(program), *words[1:]]


def as_list(given: str | list[str]) -> list[str]:
    """The value of a key that takes one text or several."""
    return [given] if isinstance(given, str) else given


def _for_run(word: str, folder: Path, copies: dict[str, str]) -> str:
    if os.path.normpath(word) in copies:
        return copies[os.path.normpath(word)]
    return os.path.abspath(folder / word) if _names_a_file(folder, word) else marked(word)


def _split(command: str) -> list[str]:
    try:
        if os.name == "posix":
            return shlex.split(command)
        # This keeps the backslashes of paths, and with them the quotes.
        return [re.sub(r"""^(["'])(.*)\1$""", r"\2", word) for word in shlex.split(command, posix=False)]
    except ValueError as error:
        raise InputError(f"cannot split the solver {shown(command)} into words: {error}") from error


class _Loader(yaml.SafeLoader):
    """Keeps ranges, names and formulas as text. YAML 1.1 would read 8:12 as 492, and `no` as false."""

    def settings(self) -> Any:
        if not isinstance(root := self.get_single_node(), yaml.MappingNode):
            return None
        values = self._as_text(root)
        for key, node in root.value:
            if key.value == "slurm" and node.value == "":
                values["slurm"] = {}
            elif key.value in ("slurm", "options"):
                values[key.value] = self.construct_object(node, deep=True)
            elif key.value == "inputs" and isinstance(node, yaml.MappingNode):
                values["inputs"] = {name.value: self._range(name.value, given) for name, given in node.value}
        return values

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        # A time such as 2:00:00 and a date stay as they are written.
        is_scalar = isinstance(node, yaml.ScalarNode)
        if is_scalar and (":" in node.value or node.tag.endswith(":timestamp")):
            return node.value
        return super().construct_object(node, deep)

    def _range(self, name: str, node: yaml.Node) -> Any:
        """An input's range for `range_of`: a list if its items are in quotes, and else a tuple."""
        given = self._as_text(node)
        if not isinstance(node, yaml.SequenceNode) or not all(isinstance(item, str) for item in given):
            return given
        if any(item.style for item in node.value):
            return given
        if node.flow_style and given:
            gaps = [after.start_mark.index - item.end_mark.index for item, after in pairwise(node.value)]
            commas = [", " if gap > 1 else "," for gap in gaps]
            refuse_commas_in_numbers(name, "".join(map(add, given, [*commas, ""])))
        return tuple(given)

    def _as_text(self, node: yaml.Node, depth: int = 0) -> Any:
        if depth > 4:
            raise yaml.YAMLError(f"line {node.start_mark.line + 1} is nested too deeply")
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self._item_text(item, depth + 1) for item in node.value]
        keys = [str(key.value) for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"{shown(repeated[0])} is given twice")
        return {
            key: self._as_text(value, depth + 1) for key, (_, value) in zip(keys, node.value, strict=True)
        }

    def _item_text(self, node: yaml.Node, depth: int) -> Any:
        """An item of a list. There, null is a word, and so is {inputs}, which YAML takes for a mapping."""
        if isinstance(node, yaml.ScalarNode):
            return node.value
        item = self._as_text(node, depth)
        is_placeholder = isinstance(item, dict) and list(item.values()) == [None]
        return f"{{{next(iter(item))}}}" if is_placeholder else item


def read_study(path: str | os.PathLike[str]) -> StudyFile:
    """The checked keys of a study's file."""
    try:
        values = _Loader(Path(path).read_bytes()).settings()
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from error
    if values is None:
        raise InputError(f"{path} is not a study: it needs keys such as inputs, targets and solver")
    try:
        return StudyFile.model_validate({key: value for key, value in values.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"{path}: {_mistake(error)}") from error


def _mistake(error: ValidationError) -> str:
    # A misspelt key also leaves the right one missing.
    first = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
    place = [str(part) for part in first["loc"]]
    sections: dict[str, type[Section]] = {"read": ReadKeys, "match": MatchKeys}
    section = sections.get(place[0], StudyFile)
    if first["type"] == "extra_forbidden":
        owner = "a study" if section is StudyFile else ".".join(place[:-1])
        return f"{shown(place[-1])} is not a key of {owner}; the keys are {', '.join(section.model_fields)}"
    key = ".".join(place[: {"inputs": 2, "tolerances": 2, "match": 2, "read": 3}.get(place[0], 1)])
    if first["type"] == "model_type":
        keys = list(section.model_fields)
        return f"{key}: it takes the keys {', '.join(keys)}, as in {{{keys[0]}: …}}"
    return f"{key}: {first['msg'].replace('Input', 'it')}"


def _names_a_file(folder: Path, word: str) -> bool:
    # These two names always mean the run's own files.
    if os.path.normpath(word) in (INPUTS, RESULTS):
        return False
    return os.path.isfile(folder / word) or ("/" in word and os.path.exists(folder / word))
