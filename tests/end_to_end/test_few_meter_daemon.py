"""Few meters through the real daemon, a real broker and the bridge."""

from dataclasses import replace

import pytest

from daemon_support import settled
from few_meters import WRONG, assert_sections, town
from streamid_sim.circuits.simulation import Place
from streamid_sim.circuits.town import METERS, SECTIONS
from streamid_sim.messages import Format
from streamid_sim.replay import replay
from streamid_sim.testbed import running_testbed
from support import command

pytestmark = pytest.mark.slow

WITH_OTHERS = (*METERS, Place("pole/7", "a7", has_current=False), Place("t3x", "t3x"))


@pytest.mark.parametrize("form", [Format.PACKED, Format.ARRAY])
def test_meters_frames_become_a_model_that_outlasts_the_daemon(start_broker, form):
    simulation = replace(town(WITH_OTHERS, minutes=150), frames_per_second=1, noise=1e-5)
    settings = simulation.settings() | {"records": {"file": str(WRONG)}, "estimator": {"every_minutes": 70}}
    with running_testbed(settings, start_broker) as testbed:
        for _ in replay(simulation.frames(), testbed.config, None, form):
            pass
        found = settled(testbed)
        assert (found.verdict, [(own.from_bus, own.to_bus) for own in found.differences]) == (
            "good",
            [("t4", "a4")],
        )
        assert_sections(found, simulation, SECTIONS, 0.05)
        (ratio, *_) = next(own.ratio for own in found.elements if own.kind == "regulator")
        assert testbed.monitor.metrics()['regulator_ratio{from="t6",phase="a",to="t6r"}'] == ratio
        page = testbed.monitor.get("/")[1].decode()
        assert ("in a wrong sum" in page, "Not in the model" in page) == (True, False)
        checked = command("streamid", "check", "-c", testbed.config_path, "--seconds", 0.2).stdout
        assert "pole/7" in checked
        assert (
            command(
                "streamid", "report", "-c", testbed.config_path, "-o", testbed.config_path.with_name("r.html")
            ).returncode
            == 0
        )
        assert "in a wrong sum" in testbed.config_path.with_name("r.html").read_text()
