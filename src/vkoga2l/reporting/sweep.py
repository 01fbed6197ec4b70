"""Reading the jobs of a sweep, and its summary table and plot."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from vkoga2l.files import JOB_FILE, job_files, write_atomically
from vkoga2l.reporting.style import drawing, label, panels, png
from vkoga2l.tables.writing import write_csv

SUMMARY_METRICS = ("val/nmse", "test/nmse", "test/mse", "centers", "seconds/fit")


@dataclass(frozen=True)
class SweepJob:
    folder: Path
    choices: dict[str, str]  # Of config groups, such as data and variant.
    error: str | None
    swept: dict[str, float | str] = field(default_factory=dict)  # Its values of the keys that vary.

    def read(self, name: str) -> Any:
        return json.loads((self.folder / name).read_bytes())

    @property
    def metrics(self) -> dict[str, float]:
        """The job's metrics.json, or nothing if it failed."""
        return {} if self.error else self.read("metrics.json")

    @property
    def config(self) -> Any:
        """The job's config.yaml."""
        return yaml.safe_load((self.folder / "config.yaml").read_bytes())

    def curve(self, tag: str) -> dict[int, float]:
        """One curve of the job's history, by step."""
        return {int(step): value for step, value in self.read("history.json")["scalars"].get(tag, {}).items()}

    def record(self) -> None:
        """Write the job's choices, error and swept keys to its folder."""
        content = {"choices": self.choices, "error": self.error, "swept": self.swept}
        write_atomically(self.folder / JOB_FILE, json.dumps(content))


def read_jobs(sweep: Path) -> list[SweepJob]:
    """The recorded jobs in a sweep's folder, in the order of their numbers."""
    files = sorted(job_files(sweep), key=lambda file: (len(file.parent.name.split("_")[0]), file))
    return [SweepJob(file.parent, **json.loads(file.read_bytes())) for file in files]


def write_summary(jobs: list[SweepJob], sweep: Path) -> str:
    """Write summary.csv and summary.png, and return the table as text."""
    metrics = [job.metrics for job in jobs]
    names, status = (
        [job.folder.name for job in jobs],
        [f"failed: {job.error}" if job.error else "ok" for job in jobs],
    )
    numbers = {
        column: np.array([found.get(column, np.nan) for found in metrics], float)
        for column in SUMMARY_METRICS
    }
    keys = dict.fromkeys(key for job in jobs for key in job.swept)
    swept = {key: [str(job.swept.get(key, "")) for job in jobs] for key in keys}
    columns: dict[str, Any] = {**swept, **numbers, "job": names, "status": status}
    write_csv([columns], sweep / "summary.csv")
    with drawing():
        write_atomically(sweep / "summary.png", png(_summary_figure(names, numbers)))
    for name, values in numbers.items():
        columns[name] = ["" if np.isnan(value) else f"{value:.4g}" for value in values]
    return markdown_table(list(columns), list(zip(*columns.values(), strict=True)))


def _summary_figure(names: list[str], numbers: dict[str, np.ndarray]) -> Figure:
    figure, (ax,) = panels(1, width=8, height=min(1.2 + 0.2 * len(names), 100))
    for column, marker in (("test/nmse", "o"), ("val/nmse", "x")):
        ax.plot(numbers[column], range(len(names)), marker, label=column)
    failed = np.isnan(numbers["centers"])
    ax.set_yticks(
        range(len(names)),
        [
            label(name, 60) + (" (failed)" if has_failed else "")
            for name, has_failed in zip(names, failed, strict=True)
        ],
    )
    ax.set(xlabel="MSE / variance", ylim=(len(names) - 0.5, -0.5))
    if (numbers["val/nmse"] > 0).any():
        ax.set_xscale("log")
    ax.grid(axis="y", color="0.9")
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def markdown_table(header: list[str], rows: list[Any]) -> str:
    """Aligned, so that it also reads well on a console."""
    lines = [header, ["---"] * len(header), *[[str(cell) for cell in row] for row in rows]]
    widths = [min(48, max(map(len, column))) for column in zip(*lines, strict=True)]
    return "".join("| " + " | ".join(map(str.ljust, line, widths)) + " |\n" for line in lines)
