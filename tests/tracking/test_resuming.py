"""A run that is stopped and resumed at any moments must give what an unbroken run gives."""

from datetime import UTC, datetime
from functools import cache

import msgspec
import numpy as np
import pytest

from few_meters import FOLDER, TRUE, town
from streamid import Estimate
from streamid.averaging.averager import Averager
from streamid.config.loading import parse_config
from streamid.estimate import Event
from streamid.metering.siting import on_record
from streamid.records.loading import with_records
from streamid.tracking.references.steps.positions import recalled
from streamid.tracking.watch import Watch
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.switching import Switching
from whole_feeders import ridgeway

pytestmark = pytest.mark.slow

TRANSFER = Switching(300.2, "close", ("a8", "b6")), Switching(300.6, "open", ("gap", "b2s"))


def few_meters(records=TRUE, hours=168):
    return town(switchings=TRANSFER), {"records": {"file": str(records)}, "window": {"length_hours": hours}}


def balanced():
    feeder = generate_feeder(10, 1)
    return Simulation(feeder, 400, switchings=(Switching(200.5, "close", feeder.buses[3::5]),)), {}


CASES = {
    "balanced": balanced,
    "by phase": lambda: (ridgeway("250.3 close spare school", "250.6 open square market"), {}),
    "few meters": few_meters,
    "few meters, a short window": lambda: few_meters(hours=4),
}


def configured(simulation, tables):
    config = with_records(parse_config(simulation.settings() | tables, "test"))
    return config, Averager(config).add(next(simulation.means()).frames())


def resumed(config, samples, events, last, piece):
    """A new watch that has been given the stored window in pieces, as the daemon gives it."""
    watch, stored = Watch(config), samples[-config.window.capacity :]
    last = last and msgspec.json.decode(last.to_json(), type=Estimate)
    for first in range(0, len(stored), piece):
        watch.recall(stored[np.arange(first, min(first + piece, len(stored)))], tuple(events), last)
    return watch


@cache
def unbroken(case):
    config, samples = configured(*CASES[case]())
    watch = Watch(config)
    events = watch.add(samples[np.arange(len(samples))])
    return config, samples, events, watch.estimate().estimate


def closed(estimate):
    return {frozenset((e.from_bus, e.to_bus)) for e in estimate.elements if e.in_service}


def differences(estimate):
    return {(d.kind, d.from_bus, d.to_bus, d.confirmed) for d in estimate.differences or ()}


@pytest.mark.parametrize(
    ("case", "seed"), [(case, seed) for case in CASES for seed in range(1 if case == "by phase" else 2)]
)
def test_restarts_and_batching_change_neither_the_events_nor_the_estimate(case, seed):
    config, samples, expected_events, expected = unbroken(case)
    rng, change = (
        np.random.default_rng(seed),
        int((expected_events[0].time.timestamp() - samples.span[0, 0]) / 60),
    )
    stops = sorted([change + rng.integers(12), rng.integers(change + 12, len(samples)), len(samples)])
    watch, events, done = Watch(config), [], 0
    for stop in stops:
        while done < stop:
            size = min(rng.integers(1, 80), stop - done)
            events += watch.add(samples[np.arange(done, done + size)])
            done += size
        watch = resumed(config, samples[:done], events, watch.estimate().estimate, rng.integers(20, 200))
    found = watch.estimate().estimate
    assert any(event.kind == "line_closed" for event in events)
    assert [event.id for event in events] == [event.id for event in expected_events]
    assert (found.verdict, found.window, found.events) == ("good", expected.window, expected.events)
    assert (closed(found), differences(found)) == (closed(expected), differences(expected))
    for line, reference in zip(found.lines, expected.lines, strict=True):
        assert line.r_ohm == pytest.approx(reference.r_ohm, abs=reference.r_sigma / 2)
        assert line.x_ohm == pytest.approx(reference.x_ohm, abs=reference.x_sigma / 2)


@pytest.mark.parametrize(("hours", "opened"), [(168, "near"), (168, "far"), (4, "near"), (4, "far")])
def test_records_that_are_corrected_after_a_switching_agree_with_the_estimate(hours, opened):
    _, samples, events, last = unbroken("few meters" if hours == 168 else "few meters, a short window")
    corrected = FOLDER / f"corrected_{opened}.dss"
    corrected.write_text(TRUE.read_text().replace("Open Line.tie 1", f"Open Line.{opened} 1"))
    config, _ = configured(*few_meters(corrected, hours))
    found = resumed(config, samples, events, last, 100).estimate().estimate
    assert (found.verdict, found.differences) == ("good", ())
    assert [e.name for e in found.elements if not e.in_service] == [f"Line.{opened}"]


def test_a_switching_between_buses_that_two_branches_join_is_recalled_as_the_switch():
    (records := FOLDER / "bypassed.dss").write_text(
        TRUE.read_text() + "\nNew Line.beside bus1=a8 bus2=b6 length=1 units=km\n"
    )
    circuit, time = on_record(configured(*few_meters(records))[0]).circuit, datetime.fromtimestamp(60, UTC)
    event = Event(
        id="1", kind="line_closed", time=time, detected=time, from_bus="a8", to_bus="b6", message=""
    )
    switched, _ = recalled(circuit, [event], None, 120)
    assert [circuit.elements[k].name for k in switched.moved] == ["Line.tie"]
