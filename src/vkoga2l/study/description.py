"""study.json: the inputs and targets that a study's folder is for, and its few counters."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import Range
from vkoga2l.wording import listed, shown

FORMAT_VERSION = 2


@dataclass
class StudyDescription:
    inputs: list[dict[str, Any]]
    targets: list[str]
    along: str = ""
    format_version: int = FORMAT_VERSION
    last_number: int = 0  # The highest that a run has had, also if it is gone.
    restarts: int = 0  # How often all runs had failed, so that the study began with another design.
    outage_until: float = 0.0  # When the last outage was undone. An earlier start that fails does not count.
    table_digest: str = ""  # Of runs.csv as it was written, so that a user's changes are noticed.

    @classmethod
    def of(cls, problem: Problem) -> "StudyDescription":
        inputs = [{key: value for key, value in asdict(bound).items() if value} for bound in problem.ranges]
        return cls(inputs, list(problem.schema.targets), problem.along)

    @classmethod
    def read(cls, path: Path) -> "StudyDescription":
        try:
            stored = json.loads(path.read_text())
            if (version := stored["format_version"]) <= FORMAT_VERSION:
                description = cls(**stored)
                _ = description.ranges
                return description
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"{path} is not the record of a study; choose another folder") from error
        raise InputError(f"{path.parent} has study format {version}; upgrade vkoga2l to go on with it")

    def write(self, path: Path) -> None:
        write_atomically(path, json.dumps(asdict(self)))

    @property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(map(_range_of, self.inputs))

    def continued(self, problem: Problem, table: Path) -> Problem:
        """The `problem` with its columns in the stored order, and its added targets last.

        Other changes are an InputError, which points to the study's `table` of runs.
        """
        stored, stated = ({bound.name: bound for bound in ranges} for ranges in (self.ranges, problem.ranges))
        for name in stored | stated:
            if not _is_same(before := stored.get(name), now := stated.get(name)):
                raise InputError(
                    f"the inputs have changed since the study in {table.parent} began: {shown(name)} was "
                    f"{before.in_words if before else 'no input'}, and is {now.in_words if now else 'gone'}. "
                    f"Change it back, or choose another folder and bring in its runs with `existing: {table}`"
                )
        # Runs that were refused for being curves are read again.
        if self.along and self.along != problem.along:
            raise InputError(
                f"the study in {table.parent} is of curves along {shown(self.along)}; keep that, "
                "or choose another folder"
            )
        if gone := [name for name in self.targets if name not in problem.schema.targets]:
            raise InputError(
                f"the targets have changed since the study in {table.parent} began: add {listed(gone)} "
                f"again, or choose another folder and bring in its runs with `existing: {table}`"
            )
        return problem.with_columns(
            self.ranges, list(dict.fromkeys([*self.targets, *problem.schema.targets]))
        )


def _range_of(stored: dict[str, Any]) -> Range:
    """The file leaves out the fields that are zero or empty."""
    fields: dict[str, Any] = {key: tuple(stored.get(key, ())) for key in ("choices", "labels")}
    fields = {"low": 0.0, "high": 0.0, **stored, **fields}
    return Range(**fields)


def _is_same(before: Range | None, now: Range | None) -> bool:
    if before is None or now is None:
        return False
    return set(before.labels) == set(now.labels) if before.labels else before == now
