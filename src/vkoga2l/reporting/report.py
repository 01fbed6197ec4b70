"""One self-contained HTML page about a run."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from vkoga2l.model.inspection import LINEARIZED, describe_direction
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import SuccessModel
from vkoga2l.reporting.embedded import embedded_model, to_json
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.page_data import page_data, targets_by_interest
from vkoga2l.reporting.verdict import advice, basis, error_lines, verdict, warning_lines
from vkoga2l.wording import significant

MOST_BYTES = 4_900_000
_TEXT_BYTES = 60_000
# For its transform, its noise and its place in the lists of targets.
_BYTES_A_TARGET = 125
_SCALING_WORDS = {
    "none": "Inputs were centered, but not scaled.",
    "standard": "Each input was standardized.",
    "tanh": "Each input was standardized, and extreme values were squashed by 5 tanh(z/5).",
    "robust": "Each input was standardized without regard to outliers, which were then pulled in.",
}


def page_template(name: str) -> Template:
    """One of the templates in page/. It escapes all text, and `source` gives another file there as it is."""
    loader = PackageLoader("vkoga2l.reporting", "page")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.filters["figure"] = significant
    environment.globals["source"] = lambda name: Markup(loader.get_source(environment, name)[0])
    return environment.get_template(name)


def _embedded_classifiers(saved: SavedModel, most_bytes: int) -> list[dict[str, Any]]:
    """Those of failed runs and of missing targets, or none if they do not all fit."""
    models: list[tuple[SuccessModel, list[int] | None]] = [(saved.success, None)] if saved.success else []
    models += [(one.model, list(one.targets)) for one in saved.classifiers if one.value is None]
    found = []
    for model, targets in models:
        latent = embedded_model(model.latent, [0], most_bytes // len(models))
        if not latent["banded"]:
            return []
        found.append(
            {"latent": latent, "rate": model.rate, "oddsFactor": model.odds_factor, "targets": targets}
        )
    return found


def _embedded_ends(saved: SavedModel, most_bytes: int) -> list[dict[str, Any]]:
    """Those of the curves' ends whose models fit."""
    found = []
    for end in saved.curve_ends:
        latent = embedded_model(end.latent, [0], most_bytes // len(saved.curve_ends))
        if latent["targets"]:
            found.append({"latent": latent, "along": end.along, "side": end.side, "step": end.step})
    return found


def report_html(findings: Findings, most_bytes: int = MOST_BYTES) -> str:
    """The page. Its model is cut so that the page stays within `most_bytes`."""
    saved, data = findings.model, page_data(findings)
    if classifiers := _embedded_classifiers(saved, most_bytes // 4):
        data["success"] = classifiers
    data["ends"] = _embedded_ends(saved, most_bytes // 4)
    room = most_bytes - len(to_json(data)) - _TEXT_BYTES - _BYTES_A_TARGET * len(saved.schema.targets)
    data["model"] = None
    if not saved.predictor.user_parts:
        data["model"] = embedded_model(saved.predictor, targets_by_interest(findings), room)
    return page_template("report.html.j2").render(
        findings=findings,
        metrics=findings.metrics,
        schema=saved.schema,
        verdict=[verdict(findings), *advice(findings), *error_lines(findings), basis(findings)],
        warnings=warning_lines(findings),
        scaling=_SCALING_WORDS[saved.predictor.leading().scaling.kind],
        directions=[describe_direction(direction, 6) for direction in findings.inspection.directions[:3]],
        linearized=LINEARIZED,
        data=data,
        json=Markup(to_json(data)),
    )
