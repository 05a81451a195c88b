"""Dead feeders and laterals on each layout, with meters that read zeros or their noise floor."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import streamid
from few_meters import TRUE, assert_sections, town
from streamid.averaging.alignment import Drop
from streamid.averaging.averager import Averager
from streamid.config.loading import parse_config
from streamid.errors import InputError
from streamid.tracking.breakdowns import from_solvable_samples
from streamid.tracking.journal import Journal
from streamid.tracking.outages import Outages
from streamid.tracking.watch import Watch
from streamid.window.rolling import Window
from streamid_sim.circuits.town import SECTIONS
from streamid_sim.generated import generate_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import START, Simulation
from streamid_sim.switching import Switching
from whole_feeders import assert_right, named, ridgeway

FEEDER = generate_feeder(10, 1)
DEAD_END = Switching(300, "open", ("a1", "a2")), Switching(360, "close", ("a1", "a2"))
FLOORS = pytest.mark.parametrize("floor", [0, 1e-4], ids=["zeros", "noise"])


@cache
def balanced():
    return Simulation(FEEDER, 400)


def darkened(rows, minutes, buses=slice(None), floor=0.0):
    """The rows, in which those meters read noise of `floor` times their usual magnitudes."""
    polar, rng = rows.polar.copy(), np.random.default_rng(0)
    part = polar[minutes][:, buses]
    part[..., 0::2] = np.abs(
        floor * polar[:, buses, 0::2].mean(axis=0) * rng.normal(size=part[..., ::2].shape)
    )
    part[..., 1::2] = rng.uniform(-np.pi, np.pi, part[..., ::2].shape) * bool(floor)
    polar[minutes, buses] = part
    return replace(rows, polar=polar)


def identify(simulation, rows, **tables):
    both = (rows.polar[..., 0::2] * np.exp(1j * rows.polar[..., 1::2])).reshape(len(rows.time), -1, 2)
    shape = rows.polar.shape[:2] + (3,) * (rows.polar.shape[2] > 4)
    config = simulation.settings() | tables
    voltage, current = (both[..., kind].reshape(shape) for kind in range(2))
    names = getattr(simulation, "buses", FEEDER.buses)
    return streamid.identify(rows.time, voltage, current, frames=rows.weight, buses=names, config=config)


def outages(estimate):
    events = (event for event in estimate.events if event.kind.startswith("outage"))
    return [(event.kind, (event.time.timestamp() - START) / 60, set(event.buses)) for event in events]


def assert_balanced_right(estimate):
    assert (estimate.verdict, score(estimate, FEEDER).exact) == ("good", True)


LAYOUTS = {
    "balanced": (balanced, {}, assert_balanced_right),
    "by phase": (ridgeway, {}, lambda estimate: assert_right(estimate, ridgeway())),
    "few meters": (
        town,
        {"records": {"file": str(TRUE)}},
        lambda e: assert_sections(e, town(), SECTIONS, 0.03),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("floor", [0, 1e-3], ids=["zeros", "noise"])
@pytest.mark.slow
def test_a_dead_feeder_is_an_event_and_costs_only_its_samples(layout, floor):
    make, tables, assert_model = LAYOUTS[layout]
    rows, spans = next((simulation := make()).means()), [(0, 5), (20, 21), (250, 280)]
    for start, stop in spans:
        rows = darkened(rows, slice(start, stop), floor=floor)
    rows.polar[250, :, 0::2] += 0.6 * rows.polar[249, :, 0::2]  # the minute in which it went dead
    estimate = identify(simulation, rows, **tables)
    everywhere = {meter.bus for meter in estimate.meters} or set(estimate.buses)
    assert outages(estimate) == [
        (kind, minute, everywhere)
        for span in spans
        for kind, minute in zip(("outage_began", "outage_ended"), span, strict=True)
    ]
    assert (len(estimate.events), estimate.left_out["outage"], estimate.verdict) == (6, 36, "good")
    assert estimate.window.samples >= len(rows.time) - 38
    assert_model(estimate)


def test_the_model_stays_while_the_feeder_is_dead():
    estimate = identify(balanced(), darkened(next(balanced().means()), slice(300, None), floor=1e-4))
    assert_balanced_right(estimate)
    assert [note.code for note in estimate.notes] == ["outage"]


@FLOORS
@pytest.mark.slow
def test_a_fuse_on_a_feeder_with_laterals_is_an_outage_and_an_open_line(floor):
    simulation = ridgeway("220 open ridge farm", "300 close ridge farm")
    dead = [simulation.buses.index(bus) for bus in ("farm", "barn")]
    estimate = identify(simulation, darkened(next(simulation.means()), slice(220, 300), dead, floor))
    assert outages(estimate) == [
        ("outage_began", 220, {"farm", "barn"}),
        ("outage_ended", 300, {"farm", "barn"}),
    ]
    assert [event for event in named(estimate) if event[0].startswith("line")] == [
        ("line_opened", "farm", "ridge"),
        ("line_closed", "farm", "ridge"),
    ]
    assert len(estimate.events) == 6
    assert_right(estimate, simulation)


def leaf_and_its_neighbour():
    """The most loaded bus of those that have only one line, and the bus at that line's other end."""
    joined = (FEEDER.admittance != 0) & ~np.eye(len(FEEDER.buses), dtype=bool)
    amperes = next(balanced().means()).polar[..., 2].mean(axis=0)
    amperes[amperes.argmax()] = 0
    leaf = int(np.argmax(amperes * (joined.sum(axis=1) == 1)))
    return leaf, int(joined[leaf].argmax())


@FLOORS
def test_a_fuse_on_a_balanced_feeder_is_an_outage_and_an_open_line(floor):
    rows, (leaf, neighbour) = next(balanced().means()), leaf_and_its_neighbour()
    # Without the leaf's current, the voltages follow from the source's and from the other currents.
    voltage, current = (
        rows.polar[200:260, :, k] * np.exp(1j * rows.polar[200:260, :, k + 1]) for k in (0, 2)
    )
    admittance, source = FEEDER.admittance, FEEDER.sources[0]
    rest = np.delete(np.arange(len(admittance)), source)
    lost = np.outer(current[:, leaf], rest == leaf)
    voltage[:, rest] -= np.linalg.solve(admittance[np.ix_(rest, rest)], lost.T).T
    current[:, source] += current[:, leaf]
    rows.polar[200:260] = np.stack(
        [part(x) for x in (voltage, current) for part in (np.abs, np.angle)], axis=2
    )
    estimate = identify(balanced(), darkened(rows, slice(200, 260), [leaf], floor))
    name, line = FEEDER.buses[leaf], sorted(FEEDER.buses[bus] for bus in (leaf, neighbour))
    assert outages(estimate) == [("outage_began", 200, {name}), ("outage_ended", 260, {name})]
    assert [event for event in named(estimate) if "outage" not in event[0]] == [
        ("line_opened", *line),
        ("line_closed", *line),
    ]
    assert_balanced_right(estimate)


@FLOORS
def test_a_meter_that_reads_nothing_while_its_load_is_fed_is_silent_and_not_dead(floor):
    leaf, _ = leaf_and_its_neighbour()
    estimate = identify(balanced(), darkened(next(balanced().means()), slice(200, 260), [leaf], floor))
    assert named(estimate) == [("bus_silent", FEEDER.buses[leaf]), ("bus_back", FEEDER.buses[leaf])]
    assert_balanced_right(estimate)


@pytest.mark.slow
def test_a_meter_between_live_buses_is_not_dead_though_it_has_no_load():
    rows, bus = next(ridgeway().means()), ridgeway().buses.index("hill")
    estimate = identify(ridgeway(), darkened(rows, slice(200, 260), [bus], 1e-4))
    assert named(estimate) == [("bus_silent", "hill"), ("bus_back", "hill")]
    assert_right(estimate, ridgeway())


@FLOORS
@pytest.mark.slow
def test_a_dead_lateral_among_few_meters_is_no_switching_elsewhere(floor):
    simulation = town(switchings=DEAD_END)
    rows = next(simulation.means())
    dead = np.flatnonzero(rows.polar[320, :, 0] < 10).tolist()
    estimate = identify(simulation, darkened(rows, slice(300, 360), dead, floor), records={"file": str(TRUE)})
    sites = {meter.bus for meter in estimate.meters if simulation.buses.index(meter.name) in dead}
    assert outages(estimate) == [("outage_began", 300, sites), ("outage_ended", 360, sites)]
    for event in (event for event in estimate.events if event.kind.startswith("line")):
        assert ("a1", "a2") in {(ends.from_bus, ends.to_bus) for ends in event.candidates or [event]}
    assert (estimate.verdict, estimate.differences) == ("good", ())
    assert_sections(estimate, simulation, SECTIONS, 0.03)


@pytest.mark.parametrize(("first", "is_dead"), [(40, False), (20, True)])
def test_the_minute_in_which_a_feeder_dies_is_a_mean_of_its_live_or_its_dead_frames(first, is_dead):
    simulation = Simulation(FEEDER, 1, frames_per_second=1)
    rows = darkened(next(simulation.frames()), slice(first, None), floor=1e-4)
    averager = Averager(parse_config(simulation.settings(), "test"))
    averager.add(rows.frames())
    sample = averager.finish()
    assert sample.frames.tolist() == [40]
    expected = 0 if is_dead else rows.polar[:40, :, 0].mean(axis=0)
    assert np.abs(sample.phasor[0, 0]) == pytest.approx(expected, rel=1e-4, abs=1)
    assert averager.dropped[Drop.INCOMPLETE if is_dead else Drop.INVALID].tolist() == [20] * 10


@pytest.mark.slow
def test_one_phase_that_reads_nothing_at_two_buses_spoils_nothing():
    rows, dead = next(ridgeway().means()), {"brook", "orchard"}
    places = [ridgeway().buses.index(bus) for bus in dead]
    phase = int(rows.polar[0, places, 0::4].min(axis=0).argmax())
    rows.polar[200:260, places, 4 * phase : 4 * phase + 4] = 0
    estimate = identify(ridgeway(), rows)
    assert {event.kind for event in estimate.events} <= {
        "outage_began",
        "outage_ended",
        "bus_silent",
        "bus_back",
    }
    assert_right(estimate, ridgeway())


def test_a_change_of_units_is_no_lasting_outage():
    rows = next(balanced().means())
    rows.polar[100:, :, 0::2] /= 20
    config = parse_config(balanced().settings(), "test")
    watch = Watch(config)
    events = watch.add(Averager(config).add(rows[:116].frames()))
    assert ([event.kind for event in events[:2]], watch.dead_buses) == (["outage_began", "outage_ended"], ())


def test_samples_that_make_the_equations_singular_do_not_block_the_estimate():
    rows = next(balanced().means())[:260]
    rows.polar[10:, [0, 2, 3, 5, 6, 7], 2] = 0
    estimate = identify(balanced(), rows)
    assert estimate.verdict != "good"


@pytest.mark.parametrize(("culprit", "kept"), [(10, range(100, 200)), (190, range(100)), (None, None)])
def test_a_window_that_cannot_be_solved_is_tried_in_parts_and_keeps_its_samples(culprit, kept):
    window = Window(200, 10)
    window.append(
        Averager(parse_config(balanced().settings(), "test")).add(next(balanced().means()).frames())
    )

    def solve(reasons):
        used = window.numbers(0) - window.oldest
        np.linalg.inv([[float(culprit is not None and culprit not in used)]])
        return used.tolist(), [reason.code for reason in reasons]

    if kept:
        assert from_solvable_samples(window, solve) == (list(kept), ["samples_unsolvable"])
    else:
        with pytest.raises(InputError, match="Singular matrix"):
            from_solvable_samples(window, solve)
    assert len(window.numbers(0)) == 200


def test_a_sag_in_which_the_currents_go_on_is_no_outage():
    rows = next(balanced().means())
    rows.polar[200, :, 0] *= 0.7
    assert identify(balanced(), rows).events == ()


def test_a_meter_that_begins_on_a_dead_line_learns_its_usual_voltage_later():
    rows, config = next(balanced().means())[:30], parse_config(balanced().settings(), "test")
    for minutes in (slice(5), slice(20, None)):
        rows.polar[minutes, 4:6, 0::2] *= [0.02, 0]
    outages = Outages(config, Journal(), list, meters_all_load=False)
    list(outages.screened(Averager(config).add(rows.frames())))
    assert outages.dead_sites == FEEDER.buses[4:6]
