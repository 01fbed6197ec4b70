import base64
import html
import os
import re
import shutil
from xml.etree import ElementTree

import pytest
from helpers import QUICK_OVERRIDES, metrics_in, run

from vkoga2l.commands.main import main

NAMES = {"speed": "$v_x$ & $\\bad{", "angle": "<script>document.title='ran'</script>", "lift": "_lift <N>"}


@pytest.fixture(scope="module")
def report(wing, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    wing.assign(angle=wing.angle.mask(wing.index < 20)).rename(columns=NAMES).to_csv(
        folder / "rows.csv", index=False
    )
    table = ["data=table", f"data.path={folder}/rows.csv", "data.target=_lift <N>", "data.drop=drag"]
    main(["train", *table, *QUICK_OVERRIDES, "greedy.max_centers=30", f"hydra.run.dir={folder}"])
    return folder / "report.html"


def test_it_is_self_contained_and_names_stay_text(report):
    page = report.read_text()
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page and NAMES["lift"] in html.unescape(page)
    assert f"{metrics_in(report.parent)['test/rmse/_lift <N>']:,.0f}" in page and "Skipped" in page
    figures = [ElementTree.fromstring(base64.b64decode(svg)) for svg in re.findall(r'base64,([^"]*)', page)]
    texts = {text.strip() for figure in figures for text in figure.itertext()}
    assert {NAMES["speed"], "true _lift <N>"} <= texts


def test_a_browser_shows_every_figure(report, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    drawn = "[...document.images].filter(image => image.naturalWidth).length"
    probe = f"<script>onload = () => document.title += ':' + {drawn}</script>"
    (tmp_path / "probe.html").write_text(report.read_text() + probe)
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "dump-dom",
    ]
    flags += ["disable-component-update", "disable-sync", f"user-data-dir={tmp_path}/profile"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = run([browser, *(f"--{flag}" for flag in flags), (tmp_path / "probe.html").as_uri()]).stdout
    assert "<title>Surrogate of _lift &lt;N&gt;:7</title>" in shown
