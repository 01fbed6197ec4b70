"""Opening a run's folder, and writing the results into it."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import numpy as np
import yaml
from lightning.pytorch.loggers import CSVLogger

from vkoga2l.engine.runtime import Runtime
from vkoga2l.files import ensure_writable, write_atomically
from vkoga2l.jobs.dashboard import Dashboard
from vkoga2l.jobs.hyperparameters import hyperparameters, swept_columns
from vkoga2l.jobs.job import Job
from vkoga2l.jobs.overwriting import check_csv_log, check_run_folder, scratch_files, stage_checkpoints
from vkoga2l.reporting.figures import all_figures
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.report import MOST_BYTES, report_html
from vkoga2l.reporting.style import drawing

# Room for the report, the events and the checkpoints, besides the model.
_OTHER_BYTES = MOST_BYTES + 2**20


@contextmanager
def opened_folder(job: Job, runtime: Runtime, rows: int) -> Iterator[None]:
    """On rank 0. Nothing in the folder is touched before the data and settings have proved usable."""
    if runtime.world.rank:
        yield
        return
    inputs = job.input_files()
    check_run_folder(job.folder, inputs)
    runtime.loggers = loggers = job.make_loggers(job.folder)
    for logger in loggers:
        if isinstance(logger, CSVLogger):
            check_csv_log(Path(logger.log_dir), inputs)
    ensure_writable(
        job.folder / "checkpoints", _OTHER_BYTES + 2 * min(job.settings.greedy.max_centers, rows) ** 2
    )
    runtime.monitor = dashboard = Dashboard(loggers, job.trainer.progress)
    with dashboard.loggers.opened(job.folder, job.resume, hyperparameters(job), swept_columns(job)):
        for path in scratch_files(job.folder) + ([] if job.resume else stage_checkpoints(job.folder)):
            path.unlink()
        write_atomically(
            job.folder / "config.yaml", yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True)
        )
        yield


def write_results(findings: Findings, folder: Path, dashboard: Dashboard) -> None:
    history = {"stop": findings.stop, "scalars": findings.history, "A": dashboard.matrices}
    write_atomically(folder / "history.json", json.dumps(history))
    # A wild test row can overflow a square, and JSON has no infinity.
    finite = {
        name: np.nan_to_num(value, nan=sys.float_info.max).item() for name, value in findings.metrics.items()
    }
    write_atomically(folder / "metrics.json", json.dumps(finite, indent=2, ensure_ascii=False) + "\n")
    dashboard.loggers.scalars(findings.metrics, 0)
    write_atomically(folder / "report.html", report_html(findings))
    with drawing():
        figures = all_figures(findings)
        # Otherwise each would be drawn twice, the first time only for its layout.
        with matplotlib.rc_context({"figure.constrained_layout.use": False}):
            for figure in figures.values():
                if layout := figure.get_layout_engine():
                    layout.execute(figure)
                figure.set_layout_engine(None)
            dashboard.loggers.figures(figures)
