"""One self-contained HTML page about a run."""

import base64

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from vkoga2l.model.inspection import describe_direction
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.style import render

_SCALING_WORDS = {
    "none": "Inputs were centered, but not scaled.",
    "standard": "Each input was standardized.",
    "tanh": "Each input was standardized, and extreme values were squashed by 5 tanh(z/5).",
    "robust": "Each input was standardized without regard to outliers, which were then pulled in.",
}


def report_html(findings: Findings, figures: dict[str, Figure]) -> str:
    environment = Environment(
        loader=PackageLoader("vkoga2l.reporting", ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["figure"] = significant
    return environment.get_template("report.html.j2").render(
        findings=findings,
        metrics=findings.metrics,
        schema=findings.record.schema,
        scaling=_SCALING_WORDS[findings.record.network.leading().scaling.kind],
        directions=[describe_direction(direction, 6) for direction in findings.inspection.directions[:3]],
        images={name: base64.b64encode(render(figure, "svg")).decode() for name, figure in figures.items()},
    )


def significant(value: float) -> str:
    """Three digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
