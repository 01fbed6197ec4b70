"""The lines that open a report: whether the model is good enough, how far off it is, and what to do."""

import numpy as np

from vkoga2l.reporting.accuracy import POOR_NMSE, Grade
from vkoga2l.reporting.findings import Findings
from vkoga2l.wording import counted, significant

GRADE_WORDS = {Grade.ACCURATE: "good enough", Grade.ROUGH: "trends only", Grade.POOR: "not good enough"}
_VERDICTS = {
    Grade.ACCURATE: "The model is good enough to stand in for new runs of {}.",
    Grade.ROUGH: "The model shows the trends of {}, but confirm its values by real runs.",
    Grade.POOR: "The model is not good enough for {}.",
}
_NAMED_TARGETS = 5
_MOST_WARNINGS = 4
_POOR_COVERAGE, _FEW_TEST_ROWS = 0.85, 10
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


def verdict(findings: Findings) -> str:
    """For which targets the model is good enough."""
    targets = findings.model.schema.targets
    sentences: list[str] = []
    for grade, sentence in _VERDICTS.items():
        names = [name for name, one in zip(targets, findings.accuracy.grades, strict=True) if one == grade]
        if len(names) > _NAMED_TARGETS:
            share = "all" if len(names) == len(targets) else f"{len(names):,} of the"
            names = [f"{share} {len(targets):,} targets"]
        if names:
            text = sentence.format(" and ".join(filter(None, [", ".join(names[:-1]), names[-1]])))
            sentences.append(text.replace("The model", "It", 1) if sentences else text)
    return " ".join(sentences)


def advice(findings: Findings) -> list[str]:
    """What to do if the model is not good enough for every target."""
    if max(findings.accuracy.grades) == Grade.ACCURATE:
        return []
    if findings.model.method == "paper":
        step = "train with method=auto, which also allows for noise and rough responses"
    elif findings.new and findings.metrics["val/nmse_new"] > 2 * findings.metrics["val/nmse"]:
        step = f"add runs at new {findings.new}, which the command vkoga2l design --extend can place"
    elif findings.stop == "centers":
        step = "raise greedy.max_centers or set effort=high, and then add runs"
    else:
        step = (
            "add the runs that the command vkoga2l suggest proposes, or narrow the ranges to those you need"
        )
    return [
        f"To improve it, {step}. If repeated runs scatter as much as these errors, no model can do better."
    ]


def error_lines(findings: Findings) -> list[str]:
    """The median and the worst tenth of the errors: for each target, or for the worst of many."""
    targets, accuracy, lines = findings.model.schema.targets, findings.accuracy, []
    for target in range(len(targets)) if len(targets) <= _NAMED_TARGETS else findings.worst_first[:1]:
        median, worst = (
            significant(float(f"{size[target]:.3g}"))
            + ("" if np.isnan(share[target]) else f" ({_percent(share[target])})")
            for size, share in (
                (accuracy.median, accuracy.median_percent),
                (accuracy.worst_tenth, accuracy.worst_tenth_percent),
            )
        )
        if not np.isnan(accuracy.median[target]):
            lines.append(
                f"For {targets[target]}, the median error is {median}, and one error in ten exceeds {worst}."
            )
    return lines


def basis(findings: Findings) -> str:
    """Which rows the errors are from, and where they hold."""
    metrics, tested = findings.metrics, int(findings.rows.is_test.sum())
    kinds = ("test row", tested), ("held-out training row", len(findings.rows) - tested)
    rows = " and ".join(counted(count, kind) for kind, count in kinds if count) or "held-out training rows"
    sentences = [f"These errors are those of {rows}, and hold for inputs like the training rows."]
    if findings.tested:
        sentences.append(f"The 95% band covers {metrics['test/coverage']:.0%} of the test values.")
    return " ".join(sentences + findings.accuracy_sentences())


def warning_lines(findings: Findings) -> list[str]:
    """The verdict's reasons to distrust the model."""
    grades, lines = dict(zip(findings.model.schema.targets, findings.accuracy.grades, strict=True)), []
    wild = [
        name
        for name, nmse in findings.target_errors.items()
        if nmse > POOR_NMSE and grades[name] < Grade.POOR
    ]
    if wild:
        which = ", ".join(wild) if len(wild) <= _NAMED_TARGETS else f"{len(wild):,} targets"
        lines.append(
            f"A few runs of {which} are missed by far more than the others. See the worst rows below."
        )
    if findings.tested:
        lines += _doubts_about_the_test(findings)
    routine: tuple[str, ...] = _ROUTINE
    if findings.failed:
        lines.append(f"{counted(findings.failed.count, 'run')} failed. The plots below show where.")
        routine += (
            f"Skipped {findings.failed.count:,} of ",
            f"Took {counted(findings.failed.count, 'row')} with",
        )
    doubts = [notice for notice in findings.notices if not notice.startswith(routine)]
    # The reader's notices come first and are the mildest, so the last ones are kept.
    lines += doubts[-_MOST_WARNINGS:]
    if len(doubts) > _MOST_WARNINGS:
        lines.append(f"See {len(doubts) - _MOST_WARNINGS:,} more at the end of the page.")
    return lines


def _doubts_about_the_test(findings: Findings) -> list[str]:
    metrics, errors, lines = findings.metrics, findings.target_errors, []
    if metrics["rows/test"] < _FEW_TEST_ROWS:
        return [f"So few test rows say little. Held-out rows give nmse {metrics['val/nmse']:.3g}."]
    if metrics["test/coverage"] < _POOR_COVERAGE:
        lines.append("The band is too narrow for the test rows, so allow a wider margin than it shows.")
    pairs = {"": (metrics["val/nmse"], metrics["test/nmse"])}
    if 1 < len(errors) <= _NAMED_TARGETS:
        pairs = {f" for {name}": (metrics[f"val/nmse/{name}"], nmse) for name, nmse in errors.items()}
    for subject, (held_out, tested) in pairs.items():
        if held_out > max(_LUCKY * tested, _NEGLIGIBLE_NMSE):
            lines.append(
                f"The test may flatter the model: held-out training rows give nmse {held_out:.2g}{subject}."
            )
    return lines


def _percent(value: float) -> str:
    return "less than 0.001%" if value < 1e-3 else f"{significant(float(f'{value:.2g}'))}%"
