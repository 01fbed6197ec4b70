"""Taking a run's results from the solver's own output, by regular expressions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.study.supervisor import LOG
from vkoga2l.wording import listed, shown

_END_BYTES = 600


@dataclass(frozen=True)
class OutputPattern:
    name: str
    expression: re.Pattern[str]  # Its one group is the number.
    file: str  # Within the run's folder.

    @classmethod
    def of(cls, name: str, text: str, file: str | None) -> "OutputPattern":
        """Check what the study's file says of one result."""
        try:
            expression = re.compile(text, re.MULTILINE)
        except re.error as error:
            raise InputError(
                f"read: the pattern of {shown(name)} is no regular expression: {error}"
            ) from error
        if expression.groups != 1:
            raise InputError(
                f"read: the pattern of {shown(name)} needs one pair of brackets, around the number, as in "
                f"'gain\\s*=\\s*(\\S+)'; it has {expression.groups}. Write other groups as (?:…)"
            )
        path = PurePath(file or LOG)
        if path.is_absolute() or ".." in path.parts or not path.parts:
            raise InputError(
                f"read: the file of {shown(name)} must lie in the run's folder, unlike {shown(file)}"
            )
        return cls(name, expression, path.as_posix())

    def numbers(self, folder: Path) -> np.ndarray:
        """Those of all matches, with NaN for other text. Finding no number at all is an InputError."""
        if not (path := folder / self.file).is_file():
            raise InputError(f"the solver did not write {self.file}")
        if not (matches := self.expression.findall(path.read_text("utf-8", errors="replace"))):
            end = " ".join(end_of(path).split())
            ending = f"which ends with: {end}" if end else "which is empty"
            raise InputError(f"the pattern of {shown(self.name)} matches nothing in {self.file}, {ending}")
        if np.isnan(numbers := np.array([*map(_number, matches)])).all():
            raise InputError(
                f"the pattern of {shown(self.name)} found {shown(matches[-1])}, which is no number"
            )
        return numbers


def check_names(patterns: Mapping[str, OutputPattern], wanted: list[str]) -> None:
    """Refuse patterns that are not one for each of the `wanted` results."""
    if unknown := [name for name in patterns if name not in wanted]:
        raise InputError(f"read: {listed(unknown)} is not a target; the results are {listed(wanted)}")
    if patterns and (lacking := [name for name in wanted if name not in patterns]):
        raise InputError(f"read: there is no pattern for {listed(lacking)}; give one for each result")


def end_of(path: Path) -> str:
    """The last lines of a text file, without control characters. It is empty if there is no such file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _END_BYTES))
        text = file.read().decode(errors="replace")
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text).strip()


def _number(text: str) -> float:
    """Fortran writes the exponent with a D, and leaves out its letter if it has three digits."""
    try:
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))", "e", text.strip().rstrip(",;")))
    except ValueError:
        return np.nan
