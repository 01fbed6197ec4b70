"""The report under a user's hands: real keys and the Back button, in each browser that is installed."""

import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from vkoga2l import load
from vkoga2l.commands.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)


def installed(*names):
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"{names[0]} is not on PATH")
    return found


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request):
    # With the paths given, Selenium downloads nothing.
    if request.param == "chromium":
        options = webdriver.ChromeOptions()
        options.binary_location = installed("chromium", "chromium-browser")
        # Without its cache of pages, Back loads the page anew and refills its controls.
        flags = [*FLAGS.split(), "disable-sync", "disable-features=BackForwardCache"]
        for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
            options.add_argument(f"--{flag}")
        driver = webdriver.Chrome(options, webdriver.ChromeService(installed("chromedriver")))
    else:
        options = webdriver.FirefoxOptions()
        options.binary_location = installed("firefox", "firefox-esr")
        options.add_argument("-headless")
        options.set_preference("browser.sessionhistory.max_total_viewers", 0)
        driver = webdriver.Firefox(options, webdriver.FirefoxService(installed("geckodriver")))
    yield driver
    driver.quit()


@pytest.fixture(scope="module")
def pipe(tmp_path_factory):
    """The flow spans decades, and rough pipes fail."""
    folder, generator = tmp_path_factory.mktemp("pipe"), np.random.default_rng(0)
    table = pd.DataFrame({"bore": generator.uniform(0.1, 1, 120), "roughness": generator.random(120)})
    table["kind"] = generator.choice(["steel", "glass"], 120)
    flow = table.bore**4 * (2 - table.roughness) * (1 + (table.kind == "glass"))
    table.assign(flow=flow.where(table.roughness < 0.75)).to_csv(folder / "runs.csv", index=False)
    main(
        ["train", "data=table", f"data.path={folder}/runs.csv", "data.target=flow", f"hydra.run.dir={folder}"]
    )
    return folder


@pytest.fixture
def page(browser, pipe):
    browser.get("about:blank")
    browser.get((pipe / "report.html").as_uri())
    return browser


def box(page, name):
    return page.find_element(By.CSS_SELECTOR, f'.control input[aria-label="{name}"]')


def enter(page, name, text):
    box(page, name).send_keys(Keys.CONTROL, "a")
    box(page, name).send_keys(Keys.BACKSPACE, text)


def assert_agrees(page, pipe):
    row = {name: [float(box(page, name).get_property("value"))] for name in ("bore", "roughness")}
    row["kind"] = [page.find_element(By.CSS_SELECTOR, ".panel select").get_property("value")]
    shown = float(page.find_element(By.ID, "mean").get_attribute("value"))
    assert shown == pytest.approx(load(pipe).predict(row)[0], rel=1e-6)


def test_after_back_the_prediction_is_for_the_inputs_that_are_shown(page, pipe):
    enter(page, "bore", "0.93")
    enter(page, "roughness", "0.11")
    choice = page.find_element(By.CSS_SELECTOR, ".panel select")
    choice.send_keys("glass" if choice.get_property("value") == "steel" else "steel")
    assert_agrees(page, pipe)
    (pipe / "other.html").write_text("<p>Another page</p>")
    page.get((pipe / "other.html").as_uri())
    page.back()
    assert_agrees(page, pipe)


@pytest.mark.parametrize("text", ["", "4-5", "abc"])
def test_a_box_without_a_number_is_marked_and_gives_no_prediction(page, pipe, text):
    enter(page, "bore", text)
    assert box(page, "bore").get_attribute("aria-invalid") == "true" and not page.find_elements(By.ID, "mean")
    assert not page.find_element(By.CSS_SELECTOR, ".panel svg").is_displayed()
    enter(page, "bore", "0.5")
    assert box(page, "bore").get_attribute("aria-invalid") == "false"
    assert_agrees(page, pipe)


def test_an_arrow_key_takes_a_step_that_suits_the_range(page, pipe):
    enter(page, "bore", "0.5")
    box(page, "bore").send_keys(Keys.ARROW_UP)
    assert float(box(page, "bore").get_property("value")) == 0.51
    assert_agrees(page, pipe)


def test_far_outside_the_runs_there_is_no_band(page):
    assert page.find_elements(By.ID, "low")
    enter(page, "bore", "-1")
    assert "No run supports this" in page.find_element(By.ID, "prediction").text
    assert not page.find_elements(By.ID, "low")


def test_a_target_that_spans_decades_has_a_logarithmic_axis(page):
    labels = page.find_elements(By.CSS_SELECTOR, '.panel:first-child svg text[text-anchor="end"]')
    ticks = np.array([float(label.get_property("textContent")) for label in labels])
    assert len(ticks) > 2 and np.ptp(ticks[1:] / ticks[:-1]) < 1e-6


def test_every_failed_run_is_named_and_the_charts_say_what_they_show(page, pipe):
    failed = np.flatnonzero(pd.read_csv(pipe / "runs.csv").flow.isna()) + 2
    assert re.findall(r"\d+", page.find_element(By.ID, "failed-rows").text) == [*map(str, failed)]
    assert f"{len(failed)} runs failed" in page.find_element(By.ID, "verdict").text
    assert "Skipped" not in page.find_element(By.ID, "verdict").text
    learning = page.find_element(By.ID, "learning").text
    assert "final model, test" in learning and "final model, held out" in learning
    assert "bore" in page.find_element(By.ID, "matrix").text
