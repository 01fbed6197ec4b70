import html
import json
import os
import pickle
import re
import shutil
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import torch
from deep_model import deep_model, units_model
from helpers import KERNELS, QUICK_OVERRIDES, metrics_in, run
from rough_model import rough_model
from smooth_model import X, every_kind_of_part, findings_of

from vkoga2l import load
from vkoga2l.commands.main import main
from vkoga2l.data.dataset import Dataset
from vkoga2l.data.schema import Schema
from vkoga2l.model.predictive import Predictive
from vkoga2l.reporting import charts
from vkoga2l.reporting.embedded import embedded_model, to_json
from vkoga2l.reporting.figures import all_figures
from vkoga2l.reporting.page_data import image_width
from vkoga2l.reporting.report import report_html
from vkoga2l.reporting.rows import HeldOutRows, KeptRows
from vkoga2l.reporting.verdict import advice, error_lines, verdict, warning_lines

NAMES = {
    "speed": "$v_x$ & $\\bad{ <!--",
    "angle": "</script><img src=x onerror=\"document.title='ran'\">",
    "lift": "_lift <N>",
}
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)


def in_browser(page, script, folder, width=1200):
    """What the body of an async function returns in the page."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    probe = f"""<script>const all = query => [...document.querySelectorAll(query)];
    (async () => {{ {script} }})().catch(String).then(found =>
      document.body.replaceChildren("FOUND " + encodeURIComponent(JSON.stringify(found))))</script>"""
    (folder / "probe.html").write_text(page + probe, encoding="utf-8")
    flags = [*FLAGS.split(), "disable-sync", "dump-dom", "virtual-time-budget=9000"]
    flags += [f"user-data-dir={folder}/profile", f"window-size={width},800"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = run([browser, *(f"--{flag}" for flag in flags), (folder / "probe.html").as_uri()]).stdout
    return json.loads(unquote(re.search(r"FOUND ([^<\s]+)", shown)[1]))


@pytest.fixture(scope="module")
def trained(wing, tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("report"), wing.copy()
    rows.loc[:19, "angle"] = np.nan
    rows.rename(columns=NAMES).to_csv(folder / "rows.csv", index=False)
    table = ["data=table", f"data.path={folder}/rows.csv", "data.target=_lift <N>", "data.drop=drag"]
    main(["train", *table, *QUICK_OVERRIDES, "greedy.max_centers=30", f"hydra.run.dir={folder}"])
    return folder, (folder / "report.html").read_text(encoding="utf-8")


def test_it_is_self_contained_and_leads_with_a_verdict(trained):
    _, page = trained
    assert not re.search(r'<(?!a )[^<>]* (src|href)="(?!data:)|@import|url\(|fetch\(', page)
    verdict = html.unescape(page.split('id="verdict"')[1].split("</div>")[0])
    assert "good enough to stand in for new runs of _lift <N>." in verdict.split("</p>")[0]
    assert "For _lift <N>, the median error is" in verdict and "centers" not in verdict
    assert "Skipped" in verdict and "as categories" not in verdict and "as categories" in page


def test_the_worst_row_goes_by_its_number_in_the_file(trained):
    folder, page = trained
    table = page.split('id="worst"')[1].split("</table>")[0]
    worst = [re.findall("<td>(.*?)</td>", row) for row in table.split("<tr>")[2:]]
    # The header is row 1.
    rows = pd.read_csv(folder / "rows.csv").iloc[[int(cells[0]) - 2 for cells in worst]]
    true, predicted, errors = np.array([[float(c.replace(",", "")) for c in row[2:5]] for row in worst]).T
    np.testing.assert_allclose(true, rows[NAMES["lift"]], rtol=1e-5)
    tested = np.array([cells[1] == "test" for cells in worst])
    np.testing.assert_allclose(predicted[tested], load(folder).predict(rows[tested]), rtol=1e-5)
    assert len(worst) == 10 and (np.diff(abs(errors)) <= 0).all()
    assert abs(errors[tested][0]) == pytest.approx(metrics_in(folder)["test/max_error"], rel=1e-2)


def test_a_moved_slider_gives_what_predict_gives_and_names_stay_text(trained, tmp_path):
    folder, page = trained
    script = """
      const read = () => ({
        inputs: Object.fromEntries(all(".panel select, .control input").map(c => [c.ariaLabel, c.value])),
        numbers: all("#prediction data").map(node => +node.value),
        curves: all(".panel polyline").map(node => node.getAttribute("points")),
      });
      const settled = () => new Promise(done => setTimeout(done, 500)).then(read), before = await settled();
      for (const slider of all("[type=range]")) slider.value = 0.8, slider.dispatchEvent(new Event("input"));
      const [choice] = all(".panel select");
      choice.selectedIndex = (choice.selectedIndex + 1) % 3, choice.dispatchEvent(new Event("change"));
      const states = [before, await settled()], root = document.documentElement;
      return { states, title: document.title, images: all("img").length, bands: all(".band, .bars").length,
        dots: all("#errors figure:first-child circle").length,
        overflow: root.scrollWidth - root.clientWidth };"""
    found, model = in_browser(page, script, tmp_path, width=400), load(folder)
    for state in found["states"]:
        point = {name: [text if name == "flap" else float(text)] for name, text in state["inputs"].items()}
        assert state["numbers"][0] == pytest.approx(model.predict(point)[0], rel=1e-8)
        assert state["numbers"][1:] == pytest.approx(np.ravel(model.predict_interval(point)), rel=1e-6)
    before, after = found["states"]
    assert all(after["inputs"][name] != value for name, value in before["inputs"].items())
    assert len(after["curves"]) == 3 and not {*before["curves"]} & {*after["curves"]}
    assert (found["title"], found["images"], found["bands"]) == ("Surrogate of _lift <N>", 0, 4)
    assert found["dots"] > metrics_in(folder)["rows/test"] and found["overflow"] == 0


@pytest.mark.parametrize(
    "make",
    [
        every_kind_of_part,
        *(lambda make=make: make().predictor for make in (rough_model, deep_model, units_model)),
    ],
    ids=["smooth", "rough", "deep", "units"],
)
def test_the_page_evaluates_every_kind_of_part_and_refuses_others(make, tmp_path):
    predictor = make()
    script = f"""const found = {X.tolist()}.map(x => [0, 1, 2].map(target =>
        [explorer.model.means(x, [target])[0], ...explorer.model.band(x, target)]));
      const refusal = job => {{ try {{ job() }} catch (error) {{ return error.message }} }};
      explorer.model.submodels[0].parts[0].kind = "wave";
      return [found, refusal(() => explorer.model.means([0, 0, 0], [0])),
        refusal(() => radial({{ family: "wave", polynomial: [1] }}, 0))];"""
    found, *refusals = in_browser(report_html(findings_of(predictor)), script, tmp_path)
    found = np.array(found)
    assert refusals == ["the page has no code for wave"] * 2
    np.testing.assert_allclose(found[:, :, 0], predictor.mean(X), rtol=1e-9)
    np.testing.assert_allclose(found[:, :, 1:], Predictive(predictor).interval(X, 0.95).mT, rtol=1e-7)


@pytest.mark.slow
def test_a_field_of_500_centers_stays_small_and_sorts(tmp_path):
    predictor = every_kind_of_part(2500, 500)
    page = report_html(findings_of(predictor))
    assert len(page.encode()) < 5e6 and re.search(r"holds the model of \d+ of the 2,500 targets", page)
    assert "band is left out" not in page.split("<script")[0] and "At new levels, expect about 0.2." in page
    script = """
      const names = () => all("#targets td:first-child").map(cell => cell.textContent), worst = names();
      all("#targets th")[1].click();
      return { worst, best: names(), runs: all("#runs figcaption").map(node => node.textContent).join(),
        point: [...explorer.point], mean: +byId("mean").value };"""
    found = in_browser(page, script, tmp_path)
    assert (found["worst"][0], found["best"][0], len(found["worst"])) == ("y2500", "y1", 20)
    assert all(title in found["runs"] for title in ("Best, row 21", "Median, row 41", "Worst, row 60"))
    assert found["mean"] == pytest.approx(
        predictor.mean(torch.tensor([found["point"]], dtype=X.dtype))[0, -1]
    )


def judged(y, errors, counts=None, **metrics):
    findings, count = findings_of(every_kind_of_part()), len(y)
    flags, counts = np.zeros(count, dtype=bool), np.ones(count) if counts is None else counts
    rows = HeldOutRows(np.zeros((count, 3)), y, y + errors, np.arange(count), flags, counts)
    each = {f"val/nmse/y{n + 1}": value for n, value in enumerate(np.nanmean(errors**2, 0) / y.var(0))}
    return replace(
        findings, rows=rows, metrics={"val/nmse": 0.01} | each | metrics, new="levels" * bool(metrics)
    )


def test_the_verdict_grades_each_target_and_says_what_to_do():
    y, noise = np.random.default_rng(0).normal(size=(2, 500, 3))
    findings = judged(y, noise * [0.01, 0.3, 0.9])
    assert verdict(findings) == (
        "The model is good enough to stand in for new runs of y1. It shows the trends of y2, but confirm its "
        "values by real runs. It is not good enough for y3."
    )
    assert "vkoga2l suggest" in advice(findings)[0] and not advice(judged(y, noise / 100))
    on_a_grid = judged(y, noise / 100, **{"val/nmse_new": 0.6})
    assert verdict(on_a_grid) == "The model is not good enough for y1, y2 and y3."
    assert "add runs at new levels" in advice(on_a_grid)[0]


def test_a_few_wild_runs_do_not_move_the_typical_error_and_decades_give_percentages():
    y = np.column_stack([np.arange(100.0) - 50, 10 ** np.linspace(0, 4, 100), np.arange(100.0) - 50])
    errors = np.column_stack([np.arange(1, 101) / 100, y[:, 1] / 50, np.where(y[:, 2] < 0, np.nan, 2)])
    errors[-3:, 0] = 100
    findings = judged(y, errors)
    plain, wide, gappy = error_lines(findings)
    assert plain == "For y1, the median error is 0.5, and one error in ten exceeds 0.9."
    assert wide.count("(2%)") == 2 and gappy.count(" 2") == 2
    assert "A few runs of y1 are missed by far more" in warning_lines(findings)[0]
    assert "trends of y1" in verdict(findings)
    assert judged(y, errors, np.repeat([3, 1], 50)).accuracy.median[0] == pytest.approx(0.34)


@pytest.mark.slow
def test_failed_runs_glitches_and_wide_bars_are_shown(cli, tmp_path):
    generator = np.random.default_rng(0)
    rows = pd.DataFrame(generator.random((150, 4)), columns=[*"abcd"])
    rows["y"] = np.sin(3 * rows.a) + rows.b + (0.002 + 0.03 * rows.c**2) * generator.normal(size=150)
    rows.loc[rows.d > 0.8, "y"], rows.loc[7, ["d", "y"]] = np.nan, (0.3, 9.5)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    table = "data=table", f"data.path={tmp_path}/rows.csv", "data.target=y", "data.test_fraction=0"
    done = cli("train", *table, "metric.nonlinear=false", "logger=none", f"hydra.run.dir={tmp_path}/run")
    assert "\nThe model is good enough" in done.out
    page, failed = (tmp_path / "run/report.html").read_text(encoding="utf-8"), int(rows.y.isna().sum())
    assert f"{failed} runs failed." in page
    assert "<td>9</td><td>y</td><td>9.5</td>" in page.split('id="glitches"')[1]
    script = """
      const box = all(".control input").find(one => one.ariaLabel === "d");
      const chances = [0.1, 0.79, 0.81, 0.95].map(value => {
        box.value = value, box.dispatchEvent(new Event("input"));
        return [...explorer.point, +byId("success").value];
      });
      return { chances, failed: all("#failures figure:first-child .tone3 circle").length,
        regions: all("#regions li").map(node => node.textContent).join(),
        medians: Array.from(data.details[0].widths[0].series[1].y).join(),
        axes: ["failures", "widths"].map(id => all(`#${id} .across`)[0].textContent) };"""
    found = in_browser(page, script, tmp_path)
    assert found["failed"] == failed and found["axes"] == ["d", "c"]
    medians = np.array(found["medians"].split(","), float)
    assert (
        f"up to {medians.max() / medians.min():.0f} times as wide as elsewhere, where c" in found["regions"]
    )
    x, chances = np.hsplit(np.array(found["chances"]), [4])
    np.testing.assert_allclose(chances[:, 0], load(tmp_path / "run").success_chance(x), atol=1e-6)
    assert chances[0] > 0.9 and chances[-1] < 0.1


@pytest.mark.slow
def test_the_explorer_gives_the_chance_of_a_target_that_is_missing_in_a_region(cli, tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])
    rows.assign(y=(rows.a + rows.b).where(rows.a < 0.6), z=rows.b).to_csv(tmp_path / "rows.csv", index=False)
    table = "data=table", f"data.path={tmp_path}/rows.csv", "data.target=[y,z]", "data.test_fraction=0"
    cli("train", *table, "logger=none", f"hydra.run.dir={tmp_path}/run")
    script = """
      return [[0, 0.2], [0, 0.9], [1, 0.9]].map(([target, a]) => {
        explorer.point[0] = a, explorer.show(details.get(target));
        return explorer.chanceNotes().length ? +byId("success").value : null;
      });"""
    inside, outside, other = in_browser((tmp_path / "run/report.html").read_text("utf-8"), script, tmp_path)
    assert inside > 0.95 and outside < 0.05 and other is None


def test_the_summary_names_the_kernel_terms_where_they_differ_from_the_centers():
    findings = findings_of(every_kind_of_part())
    assert f", {12 * (1 + len(KERNELS))} kernel terms, " in findings.model_sentence()
    alike = replace(findings.model, centers=findings.model.kernel_terms)
    assert "terms" not in replace(findings, model=alike).model_sentence()


def test_it_says_when_the_band_does_not_fit():
    page = report_html(findings_of(every_kind_of_part(3, 300)), most_bytes=500_000)
    assert len(page.encode()) < 500_000 and "the band is left out." in page.split("<script")[0]


def test_the_page_holds_each_network_once_and_counts_its_bytes():
    predictor = pickle.loads(pickle.dumps(deep_model())).predictor
    whole = embedded_model(predictor, [0, 1, 2], 10**6)
    assert [one["network"] for one in whole["submodels"] + whole["terms"]] == [0, None, 1, 0, 1, None]
    assert len(whole["networks"]) == 2
    room = len(to_json(whole)) - 5000
    assert len(to_json(embedded_model(predictor, [0, 1, 2], room))) <= room


def test_the_activations_are_charted_by_name_and_importance():
    findings = findings_of(deep_model(X).predictor)
    findings = replace(findings, model=replace(findings.model, importance=X.new_tensor([[0.3, 0, 0.7]])))
    found, submodel = charts.activations(findings), findings.model.predictor.submodels[0]
    assert [chart.x.label for chart in found[:2]] == ["x3", "x1"] and len(found) == 6
    layer, unit = map(int, re.findall(r"\d+", found[2].x.label))
    for chart, (step, place) in ((found[0], (0, 2)), (found[2], (layer, unit - 1))):
        learned, identity = chart.series
        bumps = np.exp(-0.4 * ((identity.y[:, None] - np.linspace(-2.5, 2.5, 12)) * 11 / 5) ** 2)
        heights = submodel.network.activations[step].heights[place].numpy()
        np.testing.assert_allclose(learned.y, identity.y + bumps @ heights, atol=1e-11)
    x, column = found[0].series[1], X[:, 2].numpy()
    np.testing.assert_allclose(x.x[[0, -1]], [column.min(), column.max()])
    np.testing.assert_allclose(x.y, (x.x - column.mean()) / column.std(), atol=1e-12)
    text = report_html(findings).split("<script")[0]
    assert "3 → 21 → 40 → 7" in text and "its linearization" in text
    assert len(all_figures(findings)["activations"].axes) == 6
    linear = report_html(findings_of(every_kind_of_part())).split("<script")[0]
    assert "activation" not in linear and "linearization" not in linear


def test_gradients_are_shown_where_they_are_given():
    predictor = every_kind_of_part()
    given = predictor.jacobian(X).numpy()
    given[:, 2, 1] *= -1
    given[:, 0], given[:, 2, 0], given[::2] = np.nan, np.nan, np.nan
    findings = findings_of(predictor, jacobian=given[:20], jacobian_test=given[20:])
    found = charts.gradients(findings, [0, 2])
    assert [*found] == [2] and "On 20 test rows" in report_html(findings)
    _, wrong, right = found[2]
    assert (wrong.title, wrong.x.label, right.title) == ("d y3 / d x2", "given (off by 200%)", "d y3 / d x3")
    np.testing.assert_allclose(right.series[0].y, given[21::2, 2, 2], rtol=1e-5)


def test_held_out_predictions_meet_their_own_rows():
    predictor, x = every_kind_of_part(), X.numpy()
    kept = KeptRows(Dataset(Schema.numeric(3, 3), x, x * 2, x[:0], x[:0], []))
    held_out = x[[3, 7]] * 2 + [[0, 0, np.nan], [0, 1, 0]]
    rows = kept.held_out(predictor, np.array([3, 7]), held_out)
    assert rows.numbers.tolist() == [4, 8] and rows.worst(1) == [(1, 1)]


def test_an_image_is_told_from_a_curve():
    down, across = np.mgrid[0:1:20j, 0:1:30j]
    assert image_width(np.sin(3 * down + 5 * across**2).reshape(1, -1)) == 30
    assert image_width(np.sin(np.linspace(0, 9, 600))[None]) is None


def test_only_inputs_that_crowd_at_their_low_end_get_a_logarithmic_axis():
    even = np.linspace(1e-4, 1, 50)
    assert not charts.is_logarithmic(1e-4, 1, even) and charts.is_logarithmic(1e-4, 1, 1e-4**even)


@pytest.mark.slow
def test_the_explorer_gives_no_band_past_the_end_of_a_curve(cli, tmp_path):
    designs = np.random.default_rng(0).random((14, 2))
    rows = [(a, b, t, t - a + b) for a, b in designs for t in np.arange(0, 1 + a, 0.15)]
    pd.DataFrame(rows, columns=[*"abty"]).to_csv(tmp_path / "rows.csv", index=False)
    table = "data=table", f"data.path={tmp_path}/rows.csv", "data.target=y", "data.test_fraction=0"
    cli("train", *table, "logger=none", f"hydra.run.dir={tmp_path}/run")
    script = """return [0.2, 0.8].map(a => {
        explorer.point.set([a, 0.5, 1.6]), explorer.update();
        return byId("prediction").textContent });"""
    ended, going = in_browser((tmp_path / "run/report.html").read_text("utf-8"), script, tmp_path)
    assert "ends before this value of t" in ended and "95% band" not in ended and "95% band" in going
