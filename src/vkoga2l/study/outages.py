"""Telling designs that fail from a solver that has stopped working, as when a licence server is down."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from vkoga2l.study.run import Run, State

# A streak is tested by a control if it has this many failures, and its chance is below this.
_LEAST_STREAK, _UNLIKELY = 3, 0.01
# If no run has ever worked, there is no design for a control. This many failures then stop the study.
_HOPELESS_STREAK = 5


def suspects(runs: Sequence[Run]) -> list[Run]:
    """The failed runs after whose end the solver has not been seen to start and work."""
    solved = [run for run in runs if not run.is_brought_in]
    # Runs of study format 1 have no times, so their numbers order them.
    worked = max(((run.started_at, run.number) for run in solved if run.state == State.FINISHED), default=())
    return [run for run in solved if run.state == State.FAILED and (run.ended_at, run.number) > worked]


def longest_streak(runs: Sequence[Run]) -> list[Run]:
    """The most suspects that were started in a row.

    A run that is still going divides two streaks. Failures tend to end first, so their order of ending
    would show streaks in a healthy study.
    """
    numbers = {run.number for run in suspects(runs)}
    in_order = sorted(runs, key=lambda run: (run.started_at, run.number))
    streaks = groupby(in_order, lambda run: run.number in numbers)
    return max((list(streak) for is_suspect, streak in streaks if is_suspect), key=len, default=[])


def is_unexpected(
    runs: Sequence[Run], is_over: bool, success_chance: Callable[[list[Run], list[Run]], np.ndarray | None]
) -> bool:
    """Whether the longest streak is too unlikely for the designs to explain it.

    `success_chance(known, new)` is that of a model of the known runs at the new ones, or None if there is
    no model. When the budget `is_over`, no streak can grow, so one of any length is judged.
    """
    streak = [run for run in longest_streak(runs) if not run.has_failed_before]
    if len(streak) < (1 if is_over else _LEAST_STREAK):
        return False
    numbers = {run.number for run in suspects(runs) if not run.has_failed_before}
    known = [
        run for run in runs if run.state != State.PENDING and run.number not in numbers and not run.is_control
    ]
    # Laplace's rule of succession gives the chance without a model, and the least that a model may claim.
    least, chances = 1 / (len(known) + 2), success_chance(known, streak)
    if chances is None:
        return ((sum(run.state == State.FAILED for run in known) + 1) * least) ** len(streak) < _UNLIKELY
    return bool(np.maximum(1 - chances, least).prod() < _UNLIKELY)


def is_hopeless(runs: Sequence[Run], is_over: bool) -> bool:
    """Whether no run has worked, and enough have failed to suggest a mistake in the setup."""
    if any(run.state == State.FINISHED for run in runs):
        return False
    return len(longest_streak(runs)) >= (1 if is_over else _HOPELESS_STREAK)
