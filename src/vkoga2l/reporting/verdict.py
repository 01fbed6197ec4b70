"""The few lines that open a report: how accurate the model is, where that holds, and what to beware of."""

import numpy as np

from vkoga2l.reporting.findings import Findings
from vkoga2l.wording import counted, significant

_NAMED_TARGETS = 3
_MOST_WARNINGS = 4
_POOR_NMSE, _POOR_COVERAGE, _FEW_TEST_ROWS = 0.25, 0.85, 10
_LUCKY, _NEGLIGIBLE_NMSE = 10, 1e-6
# Notices that only tell how the data was read or prepared. Any other may be a reason for doubt.
_ROUTINE = (
    "Read ",
    "Used ",
    "Took the logarithm",
    "Fitted the ",
    "Did not use ",
    "The rows form",
    "Inputs with few",
    "Drew ",
    "All rows keep",
    "Each of ",
)


def typical_errors(findings: Findings) -> np.ndarray:
    """Each target's root mean square error: on the test rows if it has any, and else on held-out rows."""
    squared = np.ma.masked_invalid(findings.rows.errors**2)
    held_out = np.sqrt(np.ma.filled(np.ma.average(squared, 0, findings.rows.counts), np.nan))
    targets = zip(findings.model.schema.targets, held_out, strict=True)
    return np.array([findings.metrics.get(f"test/rmse/{name}", fallback) for name, fallback in targets])


def accuracy_lines(findings: Findings) -> list[str]:
    """The verdict's sentences on how far off the model is."""
    metrics, targets, errors = findings.metrics, findings.model.schema.targets, findings.target_errors
    if len(targets) <= _NAMED_TARGETS:
        headline = " ".join(
            f"{name} is typically off by {significant(rmse)}, {_of_spread(errors[name])} of its spread."
            for name, rmse in zip(targets, typical_errors(findings), strict=True)
        )
    else:
        middle = _of_spread(float(np.median([*errors.values()])))
        headline = f"The median of {len(targets):,} targets is typically off by {middle} of its spread."
    if findings.tested:
        basis = (
            f"Measured on {counted(int(metrics['rows/test']), 'test row')} that had no part in the fit: "
            f"nmse {metrics['test/nmse']:.3g}, largest error {significant(metrics['test/max_error'])}. "
            f"The 95% band covers {metrics['test/coverage']:.0%} of the test values."
        )
    else:
        basis = f"There were no test rows. On held-out training rows, nmse is {metrics['val/nmse']:.3g}."
    where = f"This holds for inputs like the {metrics['rows/train']:,} training rows, within their ranges."
    return [headline, basis, " ".join([where, *findings.accuracy_sentences()])]


def warning_lines(findings: Findings) -> list[str]:
    """The verdict's reasons to distrust the model."""
    errors, lines = findings.target_errors, []
    if poor := sum(nmse > _POOR_NMSE for nmse in errors.values()):
        which = "the target" if len(errors) == 1 else f"{poor:,} of the {len(errors):,} targets"
        lines.append(f"The model explains less than {1 - _POOR_NMSE:.0%} of the variance of {which}.")
    if findings.tested:
        lines += _doubts_about_the_test(findings)
    doubts = [notice for notice in findings.notices if not notice.startswith(_ROUTINE)]
    # The reader's notices come first and are the mildest, so the last ones are kept.
    more = len(doubts) - _MOST_WARNINGS
    return lines + doubts[-_MOST_WARNINGS:] + [f"See {more:,} more at the end of the page."] * (more > 0)


def _doubts_about_the_test(findings: Findings) -> list[str]:
    metrics, errors, lines = findings.metrics, findings.target_errors, []
    if metrics["rows/test"] < _FEW_TEST_ROWS:
        return [f"So few test rows say little. Held-out rows give nmse {metrics['val/nmse']:.3g}."]
    if metrics["test/coverage"] < _POOR_COVERAGE:
        lines.append("The band is too narrow for the test rows.")
    pairs = {"": (metrics["val/nmse"], metrics["test/nmse"])}
    if 1 < len(errors) <= _NAMED_TARGETS:
        pairs = {f" for {name}": (metrics[f"val/nmse/{name}"], nmse) for name, nmse in errors.items()}
    for subject, (held_out, tested) in pairs.items():
        if held_out > max(_LUCKY * tested, _NEGLIGIBLE_NMSE):
            lines.append(
                f"The test may flatter the model: held-out training rows give nmse {held_out:.2g}{subject}."
            )
    return lines


def _of_spread(nmse: float) -> str:
    percent = 100 * max(nmse, 0) ** 0.5
    return "less than 0.001%" if percent < 1e-3 else f"{significant(float(f'{percent:.2g}'))}%"
