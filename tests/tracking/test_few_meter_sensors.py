"""Sensors that fail, or are mended, while most load has no meter."""

from functools import cache

import numpy as np
import pytest

from few_meters import TRUE, town
from streamid.averaging.averager import Averager
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.config.loading import parse_config
from streamid.records.loading import with_records
from streamid.tracking.watch import Watch
from streamid_sim.switching import Switching

pytestmark = pytest.mark.slow

TRANSFER = Switching(300.2, "close", ("a8", "b6")), Switching(300.6, "open", ("gap", "b2s"))
SWITCHED = [("change_detected", 300), ("line_closed", 300), ("line_opened", 300)]
MAIN, LAST, ABOVE_LAST = 2, 7, (0, 1, 2, 3, 6)
"""A meter on the main line, the one at the end of a lateral, and those through which its current flows."""


@cache
def simulated(switchings=(), hours=168):
    simulation = town(switchings=switchings)
    tables = simulation.settings() | {"records": {"file": str(TRUE)}, "window": {"length_hours": hours}}
    config = with_records(parse_config(tables, "town"))
    return config, Averager(config).add(next(simulation.means()).frames())


def altered(*faults, **options):
    """Each fault is the minutes, the channels and the meter that read some multiple of the truth."""
    config, samples = simulated(**options)
    samples = samples[np.arange(520)]
    for first, stop, channels, meter, factor in faults:
        samples.phasor[first:stop, channels, meter] *= factor
    return config, samples


def timed(events, samples):
    return [(e.cause or e.kind, round((e.time.timestamp() - samples.span[0, 0]) / 60)) for e in events]


def events_of(config, samples):
    return timed(Watch(config).add(samples), samples)


VOLTS, AMPERES = np.s_[VOLTAGE::2], np.s_[CURRENT::2]


@pytest.mark.parametrize(
    ("channels", "factor", "cause"),
    [
        (AMPERES, -1, "reversed_current"),
        (AMPERES, 10, "current_scale"),
        (VOLTS, -1, "reversed_voltage"),
        (VOLTS, 1.1, "voltage_scale"),
        (VOLTAGE, 0, "voltage_scale"),
    ],
)
def test_a_fault_and_its_end_are_named_however_the_samples_are_batched(channels, factor, cause):
    config, samples = altered((200, 260, channels, MAIN, factor))
    assert events_of(config, samples) == [(cause, 200), ("sensor_recovered", 260)]
    whole, pieces = Watch(config), Watch(config)
    assert whole.add(samples) == [
        e for k in range(0, len(samples), 7) for e in pieces.add(samples[k : k + 7])
    ]
    np.testing.assert_array_equal(whole.window.labels, pieces.window.labels)


@pytest.mark.parametrize(
    ("amperes", "factor"), [(1, 0.1), (0.1, 10), (0.5, -1), (3, 0.1), (20, 0.1), (20, -1)]
)
def test_a_real_step_of_a_steady_load_is_no_fault(amperes, factor):
    """A pump goes to standby, or a battery turns round, and every meter above it carries that."""
    config, samples = altered()
    volts, currents = samples.phasor[:, VOLTS], samples.phasor[:, AMPERES]
    sizes = amperes * np.where(np.arange(len(samples)) < 300, 1.0, factor)
    sizes *= 1 + 0.02 * np.random.default_rng(0).standard_normal(len(samples))
    signs = np.sign((currents[0, 0] * volts[0, 0].conj()).real)
    change = sizes[:, None] * np.exp(1j * np.angle(volts[..., LAST])) - signs[LAST] * currents[..., LAST]
    for meter in (*ABOVE_LAST, LAST):
        currents[..., meter] += signs[meter] * change
    assert not [event for event in Watch(config).add(samples) if event.kind == "sensor_fault"]


@pytest.mark.parametrize("minutes", [1, 2, 3])
def test_a_spike_is_no_fault_and_neither_is_the_return_from_it(minutes):
    assert events_of(*altered((200, 200 + minutes, VOLTS, MAIN, 0.5))) == []


@pytest.mark.parametrize(("channels", "factor"), [(AMPERES, -1), (VOLTS, 0.5)])
def test_a_meter_that_was_wrong_from_the_start_is_used_once_it_is_mended(channels, factor):
    config, samples = altered((0, 200, channels, MAIN, factor))
    watch = Watch(config)
    assert timed(watch.add(samples), samples) == [("sensor_recovered", 200)]
    found = watch.estimate().estimate
    assert found.verdict == "good"
    assert "meter_reversed" not in {note.code for note in found.notes}


def test_a_fault_is_named_though_another_meter_has_a_spike_right_after_it():
    faults = (200, None, AMPERES, MAIN, -1), (201, 202, VOLTS, 9, 1.1)
    assert events_of(*altered(*faults)) == [("reversed_current", 200)]


def test_a_meter_recovers_while_the_meter_beside_it_is_silent():
    config, samples = altered((200, 260, VOLTS, MAIN, 0.5))
    samples[np.s_[230:]] = samples[230:].without(np.isin(np.arange(len(config.buses)), [1, 3]))
    assert ("sensor_recovered", 260) in events_of(config, samples)


def test_a_switching_is_named_just_after_a_fault_and_just_after_a_recovery():
    failing = events_of(*altered((297, None, VOLTS, MAIN, 0.5), switchings=TRANSFER))
    assert failing == [("voltage_scale", 297), *SWITCHED]
    recovering = events_of(*altered((200, 297, VOLTS, MAIN, 0.5), switchings=TRANSFER))
    assert recovering == [("voltage_scale", 200), ("sensor_recovered", 297), *SWITCHED]


def test_a_meter_is_tried_again_once_the_samples_before_its_fault_have_left_the_window():
    config, samples = altered((200, None, AMPERES, MAIN, -1), hours=3)
    watch = Watch(config)
    assert timed(watch.add(samples), samples) == [("reversed_current", 200), ("sensor_recovered", 384)]
    assert "meter_reversed" in {note.code for note in watch.estimate().estimate.notes}


def test_a_restart_keeps_a_faulty_meter_out():
    config, samples = altered((200, 400, AMPERES, MAIN, -1))
    first, restarted = Watch(config), Watch(config)
    events = first.add(samples[:300])
    restarted.recall(samples[:300], events, first.estimate().estimate)
    assert timed(restarted.add(samples[300:]), samples) == [("sensor_recovered", 400)]
