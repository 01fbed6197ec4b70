"""The steps of a run's life cycle, as changes to a study's folder. `run.py` describes the states.

Each step writes its own run last, so a driver that is killed halfway takes the step again.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from vkoga2l.study import outages
from vkoga2l.study.folder import StudyFolder
from vkoga2l.study.launchers import Ending
from vkoga2l.study.run import Run, State
from vkoga2l.study.supervisor import exit_record


def collect(folder: StudyFolder, run: Run, ending: Ending) -> Run:
    """Record how a pending run has ended. If it was the machinery that failed, the run stays pending."""
    path, problem = folder.folder_of(run), folder.problem
    record = exit_record(path, run.token)
    if record is None and ending.is_over_limit:
        record = {"reason": ending.reason}
    if record is None:
        return run
    results, reason = np.full(len(problem.schema.targets), np.nan), record["reason"]
    digest = folder.reader.digest(path)
    if not reason:
        results, reason, _ = folder.reader.read(path, run.inputs)
    started_at, seconds = record.get("started_at", run.started_at), record.get("seconds")
    # After a full disk or an outage, a success counts and a failure does not.
    if reason and (record.get("is_disk_full") or started_at < folder.description.outage_until):
        return folder.save(run.again())
    ended_at = time.time() if seconds is None else started_at + seconds
    run = replace(
        run.with_results(results, reason),
        seconds=seconds,
        digest=digest,
        started_at=started_at,
        ended_at=ended_at,
    )
    if run.state == State.FINISHED:
        _repeat_doubted_failures(folder, run)
    return folder.save(run)


def add_control(folder: StudyFolder) -> Run:
    """A pending repeat of the latest design that worked, by preference one that this study has made."""
    worked = [run for run in folder.in_state(State.FINISHED) if not run.is_control]
    is_inside = folder.problem.is_inside(folder.rows_of(worked))
    run, _ = max(
        zip(worked, is_inside, strict=True), key=lambda one: (one[1], one[0].ended_at, one[0].number)
    )
    return folder.add(run.inputs, control_of=run.number)


def failed_control(folder: StudyFolder) -> Run | None:
    """The control that shows an outage, if there is one."""
    return next((run for run in outages.suspects(list(folder.runs.values())) if run.is_control), None)


def undo_outage(folder: StudyFolder) -> Path:
    """Leave the study as it was before its suspects failed. Returns where their folders are set aside."""
    suspects = outages.suspects(list(folder.runs.values()))
    folder.description.outage_until = time.time()
    folder.save_description()
    began, misled = min(run.ended_at for run in suspects), []
    for run in suspects:
        # A design that was chosen after the first failure was chosen because of it.
        if run.is_control or run.picked_at > began:
            misled.append(run)
        else:
            folder.save(run.again())
    return folder.set_aside(sorted(misled, key=lambda run: run.is_control))


def _repeat_doubted_failures(folder: StudyFolder, worked: Run) -> None:
    """The solver works now, but the outage may just have ended. One failed design is repeated to tell."""
    if worked.is_control and (suspects := outages.suspects(list(folder.runs.values()))):
        tested = next((run for run in suspects if not run.has_failed_before), suspects[0])
        others = [run.number for run in suspects if run is not tested]
        folder.save(replace(tested.again(), has_failed_before=True, stands_for=others))
    for run in folder.in_state(State.FAILED):
        if run.number in worked.stands_for:
            folder.save(run.again())
