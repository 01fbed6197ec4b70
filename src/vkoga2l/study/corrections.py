"""Bringing a study's runs up to date with what the user has changed between two calls."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.study.curves import runs_among
from vkoga2l.study.folder import TABLE, StudyFolder
from vkoga2l.study.run import Run, State, last_values
from vkoga2l.study.supervisor import RESULTS, exit_record
from vkoga2l.wording import counted, listed


def take_corrections(folder: StudyFolder, existing: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Take in changed results, added targets and aims, and the `existing` tables' rows. Yields notices."""
    added = list(folder.problem.schema.targets[len(folder.description.targets) :])
    if added:
        _check_added_targets(folder, added, existing)
    corrected = []
    for run in folder.ended:
        updated = _updated(folder, run, has_new_targets=bool(added))
        if updated != run:
            folder.save(updated)
        if not _starts_with(updated.targets, run.targets, len(folder.description.targets)):
            corrected.append(run.number)
    if corrected:
        yield f"The results of {_runs_text(corrected)} have changed, and are taken as they are now."
    yield from _bring_in(folder, existing)
    folder.description.targets = list(folder.problem.schema.targets)
    folder.save_description()


def _check_added_targets(folder: StudyFolder, added: list[str], existing: Mapping[str, np.ndarray]) -> None:
    """A gap in an added target would teach the model that a good design fails."""
    for run in folder.in_state(State.FINISHED):
        path = folder.folder_of(run)
        if run.is_brought_in:
            is_held, origin = bool(existing) and run.source in ("", *existing), run.source or "its table"
        else:
            is_held, origin = run.is_control or folder.reader.holds(path, added), str(path / RESULTS)
        if not is_held:
            raise InputError(
                f"the targets have changed, but run {run.number} has no result for {listed(added)}. "
                f"Add it to {origin}, or to a copy of {folder.path / TABLE} for another folder's `existing`"
            )


def _updated(folder: StudyFolder, run: Run, has_new_targets: bool) -> Run:
    """The run with its results read again if they have changed, and judged by the present aims."""
    problem, path = folder.problem, folder.folder_of(run)
    digest = folder.reader.digest(path)
    record = exit_record(path, run.token)
    has_solver_finished = bool(record and not record["reason"])
    # A changed pattern must not make a result of what a solver printed before it failed.
    has_changed = digest != run.digest and (has_solver_finished or (path / RESULTS).exists())
    if digest and (has_changed or (has_solver_finished and (has_new_targets or run.reason))):
        results, reason, _ = folder.reader.read(path, run.inputs)
        return replace(run.with_results(results, reason), digest=digest)
    width = len(problem.result_names if run.curve else problem.schema.targets)
    results = np.full((*run.results.shape[:-1], width), np.nan)
    results[..., : run.results.shape[-1]] = run.results[..., :width]
    reason = problem.failure_reason(last_values(results))
    return run.with_results(results, run.reason if reason and run.reason else reason)


def _bring_in(folder: StudyFolder, existing: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Make the runs that were brought in agree with their tables, in which a run is found by its inputs."""
    problem = folder.problem
    unmatched, corrected = defaultdict(list), []
    for run in folder.runs.values():
        if not run.is_control:
            unmatched[tuple(run.inputs)].append(run)
    for source, rows in existing.items():
        for inputs, results in runs_among(problem, rows):
            same = unmatched[tuple(inputs)]
            # It has its results from the start, so that a kill cannot leave it to be run.
            stated = Run(0, inputs).with_results(results, problem.failure_reason(last_values(results)))
            fields: dict[str, Any] = {key: getattr(stated, key) for key in ("targets", "curve", "reason")}
            fields["source"] = source
            if not same:
                folder.add(inputs, is_brought_in=True, **fields)
            elif (run := same.pop(0)).is_brought_in and replace(run, **fields) != run:
                folder.save(replace(run, **fields))
                if not _starts_with(stated.targets, run.targets, len(folder.description.targets)):
                    corrected.append(run.number)
    if corrected:
        yield f"The results of {_runs_text(corrected)} have changed in their table, and are taken from there."
    if gone := [run for runs in unmatched.values() for run in runs if run.source in existing]:
        numbers = sorted(run.number for run in gone)
        yield f"The tables no longer hold {_runs_text(numbers)}, now set aside in {folder.set_aside(gone)}."


def _starts_with(now: list | None, before: list | None, count: int) -> bool:
    return (now or [])[:count] == (before or [])[:count]


def _runs_text(numbers: list[int]) -> str:
    if len(numbers) > 8:
        return counted(len(numbers), "run")
    return f"run{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers))}"
