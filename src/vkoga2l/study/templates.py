"""The solver's own input files, with each run's values filled in."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from jinja2 import StrictUndefined, Template, TemplateSyntaxError, meta
from jinja2.sandbox import ImmutableSandboxedEnvironment

from vkoga2l.errors import InputError
from vkoga2l.files import ensure_writable, write_atomically
from vkoga2l.problem.ranges import Range, as_columns, values_at
from vkoga2l.study.supervisor import RESERVED
from vkoga2l.wording import first_line, listed, shown

_FUNCTIONS = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "radians", "floor", "ceil", "pi")
# Inputs whose names are no words are written inputs["wing span"].
_ALL_INPUTS = "inputs"


@dataclass(frozen=True)
class InputTemplate:
    name: str  # Its path within a run's folder.
    content: Template | bytes  # A binary file is copied as it is.
    mode: int
    used: frozenset[str]  # The names that it refers to.

    @classmethod
    def read(cls, home: Path, given: str, ranges: Sequence[Range]) -> "InputTemplate":
        """Read a file beside the study's, and try it on the design in the middle of the ranges."""
        path = home / os.path.expanduser(given)
        try:
            content, mode = path.read_bytes(), path.stat().st_mode & 0o777 | 0o600
        except OSError as error:
            raise InputError(f"templates: cannot read {path}: {error.strerror}") from error
        if (name := name_in_run(given)) in RESERVED:
            raise InputError(
                f"templates: {shown(name)} is a name that the study uses itself; rename that file"
            )
        if b"\0" in content:
            return cls(name, content, mode, frozenset())
        environment = ImmutableSandboxedEnvironment(
            undefined=StrictUndefined,
            keep_trailing_newline=True,
            newline_sequence="\r\n" if b"\r\n" in content else "\n",
            # Text has no NUL, so there are no comments, and the ${#name} of a shell script stays.
            comment_start_string="\0",
        )
        environment.globals.update({function: getattr(math, function) for function in _FUNCTIONS})
        try:
            tree = environment.parse(content.decode(errors="surrogateescape"))
            used, template = meta.find_undeclared_variables(tree), environment.from_string(tree)
        except TemplateSyntaxError as error:
            raise InputError(f"the template {name}, line {error.lineno}: {error.message}") from error
        inputs = [bound.name for bound in ranges]
        if unknown := sorted(used - {*inputs, _ALL_INPUTS}):
            raise InputError(
                f"the template {name} has {listed(unknown)}, but the inputs are {listed(inputs)}"
            )
        found = cls(name, template, mode, frozenset(used))
        found.filled(_by_name(ranges, values_at(ranges, np.full((1, len(ranges)), 0.5))[0]))
        return found

    def filled(self, values: dict[str, Any]) -> bytes:
        """The file for one design. A value is only ever written out, and never read as a template."""
        if isinstance(self.content, bytes):
            return self.content
        try:
            return self.content.render({_ALL_INPUTS: values} | values).encode(errors="surrogateescape")
        except Exception as error:
            design = ", ".join(f"{name} = {value}" for name, value in values.items())
            raise InputError(
                f"cannot fill in the template {self.name} for {design}: {first_line(error)}"
            ) from error


def name_in_run(given: str) -> str:
    """A file in or below the study's folder keeps its path, and any other only its name."""
    path = PurePath(os.path.normpath(os.path.expanduser(given)))
    return path.name if path.is_absolute() or ".." in path.parts else path.as_posix()


def unused_inputs(templates: Sequence[InputTemplate], ranges: Sequence[Range]) -> list[str]:
    """The inputs that vary, and that no template can depend on."""
    used = set().union(*(template.used for template in templates))
    if _ALL_INPUTS in used:
        return []
    return [one.name for one in ranges if one.count > 1 and one.name not in {*used, *_FUNCTIONS}]


def write_templates(
    templates: Sequence[InputTemplate], ranges: Sequence[Range], inputs: Sequence[float], folder: Path
) -> None:
    """Put the files for the design with these `inputs` into its run's `folder`."""
    for template in templates:
        ensure_writable((path := folder / template.name).parent)
        write_atomically(path, template.filled(_by_name(ranges, inputs)))
        path.chmod(template.mode)


def _by_name(ranges: Sequence[Range], inputs: Any) -> dict[str, Any]:
    return {name: cells[0].item() for name, cells in as_columns(ranges, np.array([inputs])).items()}
