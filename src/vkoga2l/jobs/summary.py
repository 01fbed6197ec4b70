"""The lines that a run prints when it ends."""

from pathlib import Path

from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.verdict import advice, error_lines, verdict
from vkoga2l.wording import counted, significant


def closing_summary(findings: Findings, folder: Path) -> str:
    """The verdict, the main metrics, the model's structure, and where its files are."""
    metrics = findings.metrics
    lines = [
        verdict(findings),
        *error_lines(findings),
        *advice(findings),
        f"Fit: {metrics['seconds/fit']:.1f} s, val/nmse {metrics['val/nmse']:.3g}",
    ]
    if findings.tested:
        lines.append(
            f"Test on {counted(int(metrics['rows/test']), 'row')}: nmse {metrics['test/nmse']:.3g}, "
            f"mse {metrics['test/mse']:.3g}, largest error {significant(metrics['test/max_error'])}, "
            f"±1.96 std covers {metrics['test/coverage']:.0%}"
        )
    lines += [*findings.accuracy_sentences(), findings.model_sentence()]
    lines.append(f"In {folder}: model.safetensors, report.html, metrics.json")
    return "\n".join(lines)
