"""A study's YAML file."""

import os
import shlex
import shutil
from pathlib import Path
from typing import Any

import yaml
from pydantic import Field, ValidationError

from vkoga2l.data.ranges import Range
from vkoga2l.errors import InputError
from vkoga2l.settings.values import Count, Positive, Section, Whole
from vkoga2l.study.problem import Problem, ranges_of
from vkoga2l.study.supervisor import marked
from vkoga2l.wording import listed, shown


class StudyFile(Section):
    """Its keys. Only `run` needs those from `solver` on."""

    inputs: dict[str, str | list[str]]
    targets: str | list[str] = Field(default_factory=list)
    minimize: str | list[str] = Field(default_factory=list)
    maximize: str | list[str] = Field(default_factory=list)
    subject_to: str | list[str] = Field(default_factory=list)
    solver: str | list[str] | None = None
    runs: Count | None = None
    first_runs: Count | None = None
    parallel: Count = 1
    timeout: Positive | None = None
    seed: Whole = 0
    existing: str | list[str] = Field(default_factory=list)
    slurm: dict[str, Any] | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def stated(self) -> tuple[Any, ...]:
        """The first arguments of Problem.of, and of Study."""
        return self.inputs, self.targets, self.minimize, self.maximize, self.subject_to

    @property
    def ranges(self) -> tuple[Range, ...]:
        return ranges_of(self.inputs)

    @property
    def limits(self) -> list[str]:
        return [self.subject_to] if isinstance(self.subject_to, str) else self.subject_to

    @property
    def problem(self) -> Problem:
        return Problem.of(*self.stated)

    def command(self, folder: Path) -> list[str]:
        """The solver's words. It runs elsewhere, so those that name files in `folder` become full paths."""
        try:
            words = (
                shlex.split(self.solver, posix=os.name == "posix")
                if isinstance(self.solver, str)
                else self.solver
            )
        except ValueError as error:
            raise InputError(f"cannot split the solver {shown(self.solver)} into words: {error}") from error
        if not words:
            raise InputError("the study needs a solver, as in `solver: python bracket.py {inputs} {results}`")
        if signs := [word for word in words if word in ("|", "||", "&&", ";", "<", ">", ">>", "2>&1")]:
            raise InputError(
                f"the solver is started without a shell, so {listed(signs)} cannot work; put it in a script"
            )
        words = [
            os.path.abspath(folder / word) if _names_a_file(folder, word) else marked(word) for word in words
        ]
        if not (program := shutil.which(words[0])):
            raise InputError(f"the solver's program {shown(words[0])} was not found, or may not be executed")
        return [os.path.abspath(program), *words[1:]]


class _Loader(yaml.SafeLoader):
    """Keeps ranges, names and formulas as text. YAML 1.1 would read 8:12 as 492, and `no` as false."""

    def settings(self) -> Any:
        if not isinstance(root := self.get_single_node(), yaml.MappingNode):
            return None
        values = self._as_text(root)
        typed = {key.value: node for key, node in root.value if key.value in ("slurm", "options")}
        return values | {key: self.construct_object(node, deep=True) for key, node in typed.items()}

    def _as_text(self, node: yaml.Node, depth: int = 0) -> Any:
        if depth > 4:
            raise yaml.YAMLError(f"line {node.start_mark.line + 1} is nested too deeply")
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self._as_text(item, depth + 1) for item in node.value]
        keys = [str(key.value) for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"{shown(repeated[0])} is given twice")
        return {
            key: self._as_text(value, depth + 1) for key, (_, value) in zip(keys, node.value, strict=True)
        }


def read_study(path: str | os.PathLike[str]) -> StudyFile:
    """The checked keys of a study's file."""
    try:
        values = _Loader(Path(path).read_bytes()).settings()
    except yaml.YAMLError as error:
        raise InputError(f"cannot read {path}: {' '.join(str(error).split())}") from error
    if values is None:
        raise InputError(f"{path} is not a study: it needs keys such as inputs, targets and solver")
    try:
        return StudyFile.model_validate({key: value for key, value in values.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"][: 2 if first["loc"][0] == "inputs" else 1])
        if first["type"] == "extra_forbidden":
            raise InputError(
                f"{path}: {shown(key)} is not a key of a study; "
                f"the keys are {', '.join(StudyFile.model_fields)}"
            ) from error
        raise InputError(f"{path}: {key}: {first['msg'].replace('Input', 'it')}") from error


def _names_a_file(folder: Path, word: str) -> bool:
    return os.path.isfile(folder / word) or ("/" in word and os.path.exists(folder / word))
