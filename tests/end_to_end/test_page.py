"""The page in real Chromium, which can resolve no name but loopback. STREAMID_TEST_SHOTS keeps pictures."""

import json
import os
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import msgspec
import plotly.graph_objects
import pytest
from msgspec import structs
from selenium import webdriver
from selenium.webdriver.support.select import Select

from daemon_support import publish, settled, wait_for_metric
from streamid.config.schema import Config
from streamid.outputs.page.figures import figures
from streamid.outputs.page.sources import status_of
from streamid_sim.changes import with_three_phases
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.files import write_truth
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.monitor import wait_until
from streamid_sim.simulation import Simulation
from streamid_sim.switching import Switching
from streamid_sim.testbed import running_testbed
from streamid_sim.trials import Trial
from support import AWKWARD_NAMES, command, renamed

pytestmark = pytest.mark.slow

_LABELS = "#diagram .textpoint text"


@pytest.fixture(scope="module")
def chromium(tool):
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    for argument in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--window-size=1320,900",
    ):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield driver


def texts(chromium, selector):
    return chromium.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map((own) => own.textContent.trim())", selector
    )


def wait_for_figures(chromium):
    wait_until(lambda: chromium.execute_script("return document.body?.dataset.drawn"), "the figures")


def visit(chromium, address):
    chromium.get("about:blank")
    for kind in ("browser", "performance"):
        chromium.get_log(kind)
    chromium.get(address)


def assert_clean(chromium, origin, picture):
    """No error, nothing from elsewhere, no markup from a name, and room for each figure."""
    if folder := os.environ.get("STREAMID_TEST_SHOTS"):
        chromium.set_window_size(1320, chromium.execute_script("return document.body.scrollHeight") + 200)
        chromium.save_screenshot(Path(folder, f"{picture}.png"))
        chromium.set_window_size(1320, 900)
    assert [entry for entry in chromium.get_log("browser") if entry["level"] == "SEVERE"] == []
    messages = (json.loads(entry["message"])["message"] for entry in chromium.get_log("performance"))
    asked = {
        own["params"]["request"]["url"] for own in messages if own["method"] == "Network.requestWillBeSent"
    }
    assert asked
    assert [url for url in asked if not url.startswith((origin, "data:"))] == []
    assert texts(chromium, "b, img") == []
    plots = "[...document.querySelectorAll('.js-plotly-plot')]"
    heights = f"return {plots}.map((own) => own.offsetHeight - own.layout.height)"
    assert not any(chromium.execute_script(heights))
    assert chromium.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def show_report(chromium, estimate, folder, *options):
    (source := folder / "estimate.json").write_text(estimate.to_json(), encoding="utf-8")
    result = command("streamid", "report", source, *options, "-o", folder / "report.html")
    assert result.returncode == 0, result.stderr
    visit(chromium, (folder / "report.html").as_uri())
    wait_for_figures(chromium)


def test_the_live_page_follows_the_daemon_from_before_its_first_estimate(chromium, start_broker, tmp_path):
    feeder = replace(renamed(generate_feeder(8, 0), AWKWARD_NAMES), name="<b>North</b>")
    a, b = (feeder.buses[bus] for bus in next(iter(feeder.lines)))
    simulation = Simulation(
        feeder,
        100,
        noise=1e-5,
        frames_per_second=10,
        switchings=(Switching(70.5, "impedance", (a, b), 1.5),),
        bad_data=BadData(faults=(SensorFault("silent", "007", 85, 200),)),
    )
    minutes = list(simulation.frames())
    with running_testbed(simulation.settings(), start_broker) as testbed:
        visit(chromium, origin := f"http://{testbed.config.http.listen}/")
        assert texts(chromium, "h1, #verdict h2") == ["<b>North</b>", "There is no estimate yet"]
        assert texts(chromium, "#pmus td.trouble") == ["No usable frame yet"] * 8
        assert_clean(chromium, origin, "before")

        for first in range(0, 100, 10):
            publish(testbed, minutes[first : first + 10])
            wait_for_metric(testbed, "window_samples", first + 9)
            estimate = settled(testbed)
            if first == 50:
                wait_until(lambda: texts(chromium, "#verdict h2") == ["The estimate is good"], "the page")
        wait_until(lambda: "PMU in trouble" in texts(chromium, "#diagram .legendtext"), "the page")
        wait_until(lambda: len(texts(chromium, "#events tbody tr")) == len(estimate.events), "the page")
        assert "Changed" in texts(chromium, "#diagram .legendtext")
        assert {"<b>A&B</b>", "=1+1"} < set(texts(chromium, _LABELS))
        assert set(AWKWARD_NAMES) < set(texts(chromium, "#lines td"))
        assert texts(chromium, "#pmus td")[0] == "007"
        assert (len(texts(chromium, "#profile .point")), len(texts(chromium, "#loading tbody tr"))) == (8, 7)
        chooser = Select(chromium.find_element("id", "line"))
        assert set(chooser.first_selected_option.text.split(" – ")) == {a, b}
        ohms = chromium.execute_script("return document.getElementById('history').data[0].y")
        assert ohms[-1] / ohms[1] == pytest.approx(1.5, rel=0.1)
        chooser.select_by_index(1)
        assert chromium.execute_script("return document.getElementById('history').data[0].y") != ohms
        assert_clean(chromium, origin, "live")

        result = command("streamid", "report", "-c", testbed.config_path, "-o", tmp_path / "report.html")
        assert result.returncode == 0, result.stderr
        shown = texts(chromium, "#lines td, #events td, #verdict h2")
    wait_until(chromium.find_element("id", "lost").is_displayed, "the page to say that it is stale")

    visit(chromium, (tmp_path / "report.html").as_uri())
    wait_for_figures(chromium)
    assert texts(chromium, "#lines td, #events td, #verdict h2") == shown
    assert len(texts(chromium, "#history .point")) > 10
    assert_clean(chromium, (tmp_path / "report.html").as_uri(), "stored")


def test_three_hundred_buses_are_readable(chromium, tmp_path):
    estimate = Trial.of(Simulation(generate_feeder(300, 0), 600)).estimate
    show_report(chromium, estimate, tmp_path)
    script = "return [...document.querySelectorAll(arguments[0])].map((own) => own.getBoundingClientRect())"
    boxes = chromium.execute_script(script, _LABELS)
    assert sorted(texts(chromium, _LABELS)) == sorted(estimate.buses)
    assert min(box["height"] for box in boxes) >= 11
    for one, other in combinations(boxes, 2):
        assert any(
            a[far] <= b[near]
            for a, b in ((one, other), (other, one))
            for near, far in (("x", "right"), ("y", "bottom"))
        )
    assert len(texts(chromium, "#lines .scroll:first-child tbody tr")) == len(estimate.lines)
    assert_clean(chromium, tmp_path.as_uri(), "large")


def test_differences_calibration_and_doubts_are_shown(chromium, case33, tmp_path):
    feeder = with_three_phases(renamed(case33, AWKWARD_NAMES[:3]), 0)
    switchings = Switching(275.5, "close", ("24", "28")), Switching(285.5, "open", ("27", "28"))
    simulation = Simulation(feeder, 400, instruments=Instruments(0.5), switchings=switchings)
    estimate = Trial.of(simulation).estimate
    write_truth(
        truth := tmp_path / "truth.json",
        Switching(0, "impedance", ("8", "9"), 1.4).applied(feeder),
        simulation.gains,
    )
    assert command("streamid", "export", truth, "--to", "matpower", "-o", tmp_path / "old.m").returncode == 0
    lines = (structs.replace(estimate.lines[0], certainty=0.6), *estimate.lines[1:])

    show_report(
        chromium,
        estimate := structs.replace(estimate, lines=lines),
        tmp_path,
        "--records",
        tmp_path / "old.m",
    )
    assert [text.split("\n")[0] for text in texts(chromium, "#differences td:nth-child(3)")] == [
        "Missing from the records",
        "Not in service",
        "Impedance differs",
    ]
    marks = {"Changed", "Doubtful", "Open", "Differs from the records"}
    assert marks < set(texts(chromium, "#diagram .legendtext"))
    assert len(texts(chromium, "#calibration .point")) == 4 * 3 * 33
    assert len(texts(chromium, "#error-bars .errorbar")) == 2 * 32
    assert "<b>A&B</b>" in texts(chromium, "#heat-map .ytick")
    assert_clean(chromium, tmp_path.as_uri(), "records")

    drawn = json.loads(msgspec.json.encode(figures(status_of([estimate], Config()))))
    for figure in (*drawn["figures"].values(), drawn["history"]["figure"]):
        plotly.graph_objects.Figure(figure)  # refuses a key that plotly.js would pass over


def test_a_poor_fit_says_not_to_act_and_doubts_every_line(chromium, tmp_path):
    simulation = Simulation(generate_feeder(6, 0), 100)
    estimate = Trial.of(simulation, feeder={"nominal_kv": 0.4}).estimate
    show_report(chromium, estimate, tmp_path)
    assert texts(chromium, "#verdict h2") == ["Poor fit: do not act on this estimate"]
    assert texts(chromium, "#diagram .legendtext")[0] == "Doubtful"
    assert "Line" not in texts(chromium, "#diagram .legendtext")
    assert_clean(chromium, tmp_path.as_uri(), "poor")
