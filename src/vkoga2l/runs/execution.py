"""A job from start to end on one rank: load, fit, test, and (on rank 0) fill the run's folder."""

import json
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import yaml

from vkoga2l.data.dataset import Dataset
from vkoga2l.engine.runtime import Runtime
from vkoga2l.files import ensure_writable, write_atomically
from vkoga2l.fitting.pipeline import fit
from vkoga2l.fitting.preparation import prepare
from vkoga2l.model.storage.file import read_model, write_model
from vkoga2l.numerics.rows import Rows
from vkoga2l.reporting.figures import all_figures
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.report import report_html, significant
from vkoga2l.reporting.style import drawing, pixels
from vkoga2l.runs.dashboard import Dashboard
from vkoga2l.runs.job import Job
from vkoga2l.runs.test_errors import Evaluation
from vkoga2l.wording import counted

_SHOWN_ROWS = 3000
# Room for the report, the events and the checkpoints, besides the model.
_OTHER_BYTES = 2**20


def run(job: Job, runtime: Runtime) -> None:
    world = runtime.world
    job = replace(job, folder=world.from_first(job.folder))
    if world.rank == 0:
        ensure_writable(job.folder)
    saved = read_model(job.init_from) if job.init_from else None
    dataset = job.load(saved.schema if saved else None)
    runtime.checkpoints, runtime.fingerprint = job.folder / "checkpoints", _fingerprint(dataset)
    test = Rows.share_of(
        torch.from_numpy(dataset.x_test), torch.from_numpy(dataset.y_test), world, runtime.device
    )
    shown = _sample(dataset)

    began = time.perf_counter()
    prepared = prepare(dataset, job.settings, runtime, saved)
    notices = dataset.notices + runtime.monitor.notices
    del dataset  # From here on a rank holds only its share.
    with _reporting(job, runtime, prepared.split.total):
        monitor = runtime.monitor
        for notice in notices:
            monitor.notice(notice)
        result = fit(prepared, job.settings, runtime, saved)
        metrics = {
            "centers": result.model.size,
            "seconds/fit": time.perf_counter() - began,
            **{f"seconds/{stage}": seconds for stage, seconds in monitor.seconds.items()},
            "rows/train": prepared.split.total,
            "rows/test": test.total,
            "val/nmse": result.validation_nmse,
        }
        if world.rank == 0:
            write_model(result.record, job.folder / "model.safetensors")
        if test.total:
            evaluation = Evaluation(result, prepared, test)
            metrics |= evaluation.metrics()
            evaluation.log_curves(monitor)
        if isinstance(monitor, Dashboard):
            findings = Findings(
                result.record, metrics, dict(monitor.history), monitor.notices, result.stop, *shown
            )
            _publish(findings, job, monitor)


@contextmanager
def _reporting(job: Job, runtime: Runtime, rows: int) -> Iterator[None]:
    """Open the folder on rank 0. Nothing in it is touched before the data and settings have proved usable."""
    if runtime.world.rank:
        yield
        return
    ensure_writable(
        job.folder / "checkpoints", _OTHER_BYTES + 2 * min(job.settings.greedy.max_centers, rows) ** 2
    )
    stale = [*job.folder.glob(".*.partial"), *job.folder.glob("checkpoints/.*.partial")]
    for path in stale + ([] if job.resume else list(job.folder.glob("checkpoints/*.ckpt"))):
        path.unlink()
    write_atomically(
        job.folder / "config.yaml", yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True)
    )
    runtime.monitor = dashboard = Dashboard(job.folder, job.trainer.progress)
    try:
        yield
    finally:
        with suppress(OSError):
            dashboard.close()


def _publish(findings: Findings, job: Job, dashboard: Dashboard) -> None:
    history = {"stop": findings.stop, "scalars": findings.history, "A": dashboard.matrices}
    write_atomically(job.folder / "history.json", json.dumps(history))
    # A wild test row can overflow a square, and JSON has no infinity.
    finite = {
        name: np.nan_to_num(value, nan=sys.float_info.max).item() for name, value in findings.metrics.items()
    }
    write_atomically(job.folder / "metrics.json", json.dumps(finite, indent=2, ensure_ascii=False) + "\n")
    dashboard.hyperparameters(job.config, findings.metrics)
    with drawing():
        figures = all_figures(findings)
        write_atomically(job.folder / "report.html", report_html(findings, figures))
        for name, figure in figures.items():
            dashboard.image(f"figures/{name}", pixels(figure))
    print(_summary(findings, job.folder))


def _summary(findings: Findings, folder: Path) -> str:
    metrics = findings.metrics
    lines = [
        findings.model_sentence(),
        f"Fit: {metrics['seconds/fit']:.1f} s, val/nmse {metrics['val/nmse']:.3g}",
    ]
    if findings.tested:
        lines.append(
            f"Test on {counted(int(metrics['rows/test']), 'row')}: nmse {metrics['test/nmse']:.3g}, "
            f"mse {metrics['test/mse']:.3g}, largest error {significant(metrics['test/max_error'])}, "
            f"±1.96 std covers {metrics['test/coverage']:.0%}"
        )
    lines.append(f"In {folder}: model.safetensors, report.html, metrics.json")
    return "\n".join(lines)


def _sample(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    x, y = (dataset.x_test, dataset.y_test) if len(dataset.x_test) else (dataset.x, dataset.y)
    rows = np.random.default_rng(0).choice(len(x), min(len(x), _SHOWN_ROWS), replace=False)
    return x[rows], y[rows]


def _fingerprint(dataset: Dataset) -> str:
    checksums = (zlib.crc32(np.ascontiguousarray(part).data) for part in (dataset.x, dataset.y))
    return "-".join(map(str, [*dataset.x.shape, *checksums]))
