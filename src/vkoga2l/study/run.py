"""A run of the solver, and its life cycle.

    pending ──the solver ends──▶ finished, or failed
       ▲                                     │
       └──────────────── again ──────────────┘

A run stays pending when the machinery fails: an interrupt, a lost node, a refused job or a full disk.
Its number and its inputs never change, and no other run of the study ever gets that number.
"""

import time
import uuid
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np


class State(StrEnum):
    PENDING = "pending"
    FINISHED = "finished"
    FAILED = "failed"


def _new_token() -> str:
    return uuid.uuid4().hex


@dataclass(frozen=True)
class Run:
    """What run.json holds. The numbers are those of a Problem's rows, with null for a missing result."""

    number: int
    inputs: list[float]
    targets: list[float | None] | None = None  # None while it is pending.
    reason: str = ""  # Why it failed.
    # In a study of curves: its points, as in curves.py. Each of the targets is then the last value.
    curve: list[list[float | None]] | None = None
    seconds: float | None = None
    is_brought_in: bool = False
    source: str = ""  # The table that it was brought in from.
    token: str = field(default_factory=_new_token)  # A solver's record counts only if it has the same one.
    digest: str = ""  # Of the results that were read, so that a correction is noticed.
    # When its design was chosen, and when its solver last started and ended.
    picked_at: float = field(default_factory=time.time)
    started_at: float = 0.0
    ended_at: float = 0.0
    has_failed_before: bool = False
    control_of: int | None = None  # A control repeats this run, which worked, to test the solver.
    stands_for: list[int] = field(default_factory=list)  # If it works this time, these are made again too.

    @property
    def state(self) -> State:
        if self.targets is None:
            return State.PENDING
        return State.FAILED if self.reason else State.FINISHED

    @property
    def is_control(self) -> bool:
        return self.control_of is not None

    @property
    def is_in_budget(self) -> bool:
        return not self.is_brought_in and not self.is_control

    @property
    def row(self) -> np.ndarray:
        """(inputs + targets,), for a run that has ended."""
        return np.array([*self.inputs, *(self.targets or ())], dtype=float)

    @property
    def results(self) -> np.ndarray:
        """Its curve (points, 1 + targets) if it has one, and else its targets."""
        return np.array(self.curve or self.targets or [], dtype=float)

    def with_results(self, results: np.ndarray, reason: str) -> "Run":
        """The run as finished, or as failed if there is a `reason`. The `results` may be a curve."""
        curve = _with_nulls(results) if results.ndim == 2 else None
        return replace(self, targets=_with_nulls(last_values(results)), reason=reason, curve=curve or None)

    def again(self) -> "Run":
        """The same design as a pending run. The earlier attempt's record no longer counts."""
        return replace(self, targets=None, curve=None, reason="", seconds=None, digest="", token=_new_token())


def last_values(results: np.ndarray) -> np.ndarray:
    """(targets,): the `results`, or for a curve the last value that each target has."""
    if results.ndim == 1:
        return results
    return np.array([np.append(np.nan, column[~np.isnan(column)])[-1] for column in results.T[1:]])


def _with_nulls(values: np.ndarray) -> list:
    return np.where(np.isnan(values), np.array(None), values).tolist()
