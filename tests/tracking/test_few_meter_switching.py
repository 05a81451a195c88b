import numpy as np
import pytest

from few_meters import TRUE, assert_sections, estimate, town
from streamid.averaging.averager import Averager
from streamid.config.loading import parse_config
from streamid.records.loading import with_records
from streamid.tracking.watch import Watch
from streamid_sim.circuits.town import SECTIONS
from streamid_sim.switching import Switching

pytestmark = pytest.mark.slow

CLOSE, OPEN = Switching(300.2, "close", ("a8", "b6")), Switching(300.6, "open", ("gap", "b2s"))
SERIES = {("b2", "gap"), ("gap", "b2s")}


def named(events):
    return [
        (own.kind, {(c.from_bus, c.to_bus) for c in own.candidates or [own]})
        for own in events
        if own.kind != "change_detected"
    ]


def watched(simulation, hours=168):
    tables = simulation.settings() | {"records": {"file": str(TRUE)}, "window": {"length_hours": hours}}
    config = with_records(parse_config(tables, "town"))
    averager = Averager(config)
    return config, averager.add(next(simulation.means()).frames())


def test_a_transfer_names_the_tie_and_the_switches_that_cannot_be_told_apart():
    simulation = town(switchings=(CLOSE, OPEN))
    found = estimate(simulation, TRUE)
    assert named(found.events) == [("line_closed", {("a8", "b6")}), ("line_opened", SERIES)]
    for event in found.events:
        assert event.time.timestamp() - simulation.start == pytest.approx(300 * 60, abs=60)
        assert (event.detected - event.time).seconds < 600
    assert found.verdict == "good"
    assert_sections(found, simulation, SECTIONS, 0.03)
    assert {(own.kind, own.confirmed) for own in found.differences} == {
        ("line_missing", True),
        ("line_not_in_service", False),
    }
    assert {(own.from_bus, own.to_bus) for own in found.elements if not own.in_service} < SERIES


def test_a_loop_that_is_closed_and_later_opened_again():
    simulation = town(switchings=(CLOSE, Switching(450, "open", ("a8", "b6"))))
    found = estimate(simulation, TRUE)
    assert named(found.events) == [("line_closed", {("a8", "b6")}), ("line_opened", {("a8", "b6")})]
    assert (found.verdict, found.differences) == ("good", ())
    assert_sections(found, simulation, SECTIONS, 0.03)


def test_events_do_not_depend_on_how_samples_are_batched():
    config, samples = watched(town(switchings=(CLOSE, OPEN)))
    one_by_one = Watch(config)
    events = [event for k in range(len(samples)) for event in one_by_one.add(samples[k : k + 1])]
    assert len(events) == 3
    assert events == Watch(config).add(samples)


def test_a_switch_is_remembered_when_its_move_has_left_the_window():
    config, samples = watched(town(switchings=(CLOSE, OPEN)), hours=3)
    first, restarted = Watch(config), Watch(config)
    first.add(samples)
    last = first.estimate().estimate
    restarted.recall(samples[np.arange(len(samples) - 180, len(samples))], (), last)
    for found in (last, restarted.estimate().estimate):
        assert (found.verdict, found.events) == ("good", ())
        assert next(own for own in found.elements if own.name == "Line.tie").in_service
