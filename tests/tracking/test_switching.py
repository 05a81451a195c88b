"""Changes in the grid, from the samples to the events and the estimate."""

from dataclasses import replace

import numpy as np
import pytest

from streamid.tracking.watch import Watch
from streamid_sim.changes import with_three_phases
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.switching import Switching, transfer
from streamid_sim.trials import Trial
from support import codes, happenings

FEEDER = generate_feeder(14, 2)
TIE, OPENED = (frozenset(switching.buses) for switching in transfer(FEEDER, 0, 0))
NAMED = {("change_detected", frozenset()), ("line_closed", TIE), ("line_opened", OPENED)}
REAL = Instruments(0.5)


def inner_line():
    """One with several buses on each side, from its end that is nearer to the source."""
    for a, b in FEEDER.lines:
        cut = Switching(0, "open", (FEEDER.buses[a], FEEDER.buses[b])).applied(FEEDER)
        fed = np.linalg.matrix_power(cut.admittance != 0, 14)[FEEDER.sources[0]]
        if 4 <= fed.sum() <= 10:
            return tuple(FEEDER.buses[end] for end in ((a, b) if fed[a] else (b, a)))
    raise LookupError


LINE = inner_line()


def watched(minutes, *switchings, **fields):
    return Trial.of(Simulation(fields.pop("feeder", FEEDER), minutes, switchings=switchings, **fields))


def is_right(trial):
    return trial.score.exact and trial.outcome.estimate.verdict == "good"


@pytest.mark.parametrize("instruments", [Instruments(), REAL])
@pytest.mark.parametrize("minute", [600, 600.5])
@pytest.mark.slow
def test_a_transfer_is_named_in_minutes_and_the_past_is_kept(minute, instruments):
    trial = watched(606, *transfer(FEEDER, minute, 0), instruments=instruments)
    estimate = trial.outcome.estimate
    assert happenings(estimate) == NAMED
    assert all(0 < (event.detected - event.time).total_seconds() <= 240 for event in estimate.events)
    assert is_right(trial)
    assert estimate.window.samples >= 604
    assert trial.score.error < 2 * watched(600, instruments=instruments).score.error + 1e-3


@pytest.mark.parametrize(("minutes", "verdict"), [(301, "provisional"), (302, "poor_fit")])
def test_the_old_lines_are_not_good_once_the_grid_has_changed(minutes, verdict):
    assert watched(minutes, *transfer(FEEDER, 300, 0)).outcome.estimate.verdict == verdict


def test_a_switch_back_finds_the_old_state():
    trial = watched(400, Switching(300.5, "close", tuple(TIE)), Switching(320.5, "open", tuple(TIE)))
    assert [event.kind for event in trial.outcome.estimate.events if event.from_bus] == [
        "line_closed",
        "line_opened",
    ]
    assert is_right(trial)
    assert trial.outcome.estimate.window.samples == 398


@pytest.mark.parametrize("minute", [15.5, 60.5])
def test_a_switch_among_the_first_samples(minute):
    trial = watched(300, *transfer(FEEDER, minute, 0))
    assert happenings(trial.outcome.estimate) == NAMED
    assert is_right(trial)


@pytest.mark.parametrize("minutes", [30, 45, 55])
@pytest.mark.slow
def test_a_blend_of_two_topologies_is_never_good(minutes):
    assert watched(minutes, *transfer(FEEDER, 15.5, 0)).outcome.estimate.verdict != "good"


def test_a_capacitor_is_a_shunt_that_changed():
    trial = watched(320, Switching(300.5, "capacitor", ("n5",), 150), instruments=REAL)
    assert happenings(trial.outcome.estimate) == {
        ("change_detected", frozenset()),
        ("shunt_changed", frozenset(["n5"])),
    }
    shunt = next(shunt for shunt in trial.outcome.estimate.shunts if shunt.bus == "n5")
    assert shunt.b_siemens == pytest.approx(0.150 / 11**2, rel=0.02)


@pytest.mark.parametrize(("factor", "reported"), [(1.05, False), (1.5, True)])
def test_a_step_in_an_impedance_has_a_least_size_and_is_followed_anyway(factor, reported):
    trial = watched(660, Switching(600.5, "impedance", LINE, factor))
    assert (("impedance_changed", frozenset(LINE)) in happenings(trial.outcome.estimate)) == reported
    assert is_right(trial)
    assert trial.score.error < 0.01


def test_a_tap_at_the_source_and_temperature_are_no_events():
    trial = watched(1440, Switching(700.5, "tap", value=1.0125), temperature=10)
    assert trial.outcome.estimate.events == ()
    assert is_right(trial)


@pytest.mark.parametrize("instruments", [Instruments(), REAL])
@pytest.mark.slow
def test_a_regulator_is_named_by_the_verdict_and_makes_no_events(instruments):
    taps = (Switching(100 + 30 * k, "regulator", LINE, 1.00625 ** (-1) ** (k // 2)) for k in range(12))
    estimate = watched(500, *taps, instruments=instruments).outcome.estimate
    message = next(reason.message for reason in estimate.reasons if reason.code == "regulator")
    assert (estimate.events, all(f"{bus} " in message.replace(",", " ") for bus in LINE)) == ((), True)


@pytest.mark.parametrize(
    "fields",
    [
        {"feeder": with_three_phases(FEEDER, 0), "instruments": REAL},
        {"temperature": 10, "instruments": Instruments(0.5, True, correlation=0.7, field_noise=True)},
        {"bad_data": BadData(spikes=0.05, missing=0.05)},
    ],
    ids=["three phases", "the field", "bad data"],
)
@pytest.mark.slow
def test_a_transfer_is_named_whatever_else_goes_on(fields):
    trial = watched(920, *transfer(FEEDER, 900.5, 0), **fields)
    assert happenings(trial.outcome.estimate) == NAMED
    assert trial.score.exact


@pytest.mark.slow
def test_a_small_transfer_under_noisy_currents_is_no_tap(paper_feeder):
    instruments, switchings = (
        Instruments(0.5, correlation=0.7, field_noise=True),
        transfer(paper_feeder, 576.5, 8),
    )
    trial = Trial.of(Simulation(paper_feeder, 600, 8, instruments=instruments, switchings=switchings))
    assert {"line_opened", "line_closed"} < {event.kind for event in trial.estimate.events}


def test_a_transfer_is_named_while_a_bus_is_silent():
    bus = next(bus for bus in FEEDER.buses[::-1] if bus not in TIE | OPENED)
    trial = watched(
        420, *transfer(FEEDER, 400.5, 0), bad_data=BadData(faults=(SensorFault("silent", bus, 300),))
    )
    assert happenings(trial.outcome.estimate) == NAMED | {("bus_silent", frozenset([bus]))}
    assert is_right(trial)


@pytest.mark.slow
def test_a_change_beyond_naming_is_learned_afresh():
    simulation = Simulation(FEEDER, 200)
    other = replace(
        simulation,
        feeder=replace(generate_feeder(14, 3), buses=FEEDER.buses),
        start=simulation.start + 12_000,
    )
    settings = {"bus": [{"name": name} for name in FEEDER.buses]}
    early = Trial.of(other, [*simulation.means(), next(other.means())[:10]], **settings).outcome.estimate
    assert codes(early) == {"grid_changed"}
    late = Trial.of(other, [*simulation.means(), *other.means()], **settings)
    assert is_right(late)
    assert late.outcome.estimate.left_out["superseded"] == 200
    assert "line_opened" in {event.kind for event in late.outcome.estimate.events}


def test_the_events_do_not_depend_on_how_the_samples_are_batched():
    trial = watched(200, *transfer(FEEDER, 150.5, 0), bad_data=BadData(spikes=0.03))
    samples, watch = trial.window.since(0), Watch(trial.config)
    events = [event for k in range(len(samples)) for event in watch.add(samples[k : k + 1])]
    assert tuple(events) == trial.outcome.estimate.events
    np.testing.assert_array_equal(watch.window.labels, trial.window.labels)


def test_events_and_old_states_leave_with_the_window():
    simulation = Simulation(FEEDER, 700, switchings=transfer(FEEDER, 200.5, 0))
    trial = Trial.of(simulation, window={"length_hours": 5})
    assert (trial.outcome.estimate.events, trial.outcome.estimate.window.samples) == ((), 300)
    assert is_right(trial)
