"""Estimates that are updated from the new samples alone, against full fits of the same window."""

from functools import cache

import numpy as np
import pytest

from few_meters import TRUE, town
from streamid.averaging.averager import Averager
from streamid.config.loading import parse_config
from streamid.estimation import updating
from streamid.estimation.prepare.bands import BLOCK_SAMPLES, TIME_SCALES, Scale, split
from streamid.records.loading import with_records
from streamid.tracking.watch import Watch
from streamid_sim.faults import BadData
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from whole_feeders import CLASS_05, ridgeway

POOR = {
    "instruments": Instruments(0.5, clock_offset=0.01, clock_jitter=0.005),
    "bad_data": BadData(gaps=0.02),
}
WINDOW = 360


@pytest.fixture(autouse=True)
def _short_windows(monkeypatch):
    monkeypatch.setattr(updating, "_MIN_SAMPLES", 300)


@cache
def prepared(case):
    simulation, tables = {
        "balanced": lambda: (Simulation(generate_feeder(90, 0), WINDOW + 20), {}),
        "by phase": lambda: (ridgeway().measured_otherwise(instruments=CLASS_05), {}),
        "own clocks and gaps": lambda: (ridgeway().measured_otherwise(**POOR), {}),
        "few meters": lambda: (town(), {"records": {"file": str(TRUE)}}),
    }[case]()
    tables = simulation.settings() | tables | {"window": {"length_hours": WINDOW / 60}}
    config = with_records(parse_config(tables, "test"))
    return config, Averager(config).add(next(simulation.means()).frames())


def estimates(config, samples, *stops):
    watch = Watch(config)
    for first, stop in zip((0, *stops), stops, strict=False):
        watch.add(samples[np.arange(first, stop)])
        yield watch.estimate().estimate


def distance(found, reference):
    """The rms of the lines' differences, in standard deviations."""
    pairs = zip(found.lines, reference.lines, strict=True)
    return np.sqrt(
        np.mean(
            [
                [((a.r_ohm - b.r_ohm) / b.r_sigma) ** 2, ((a.x_ohm - b.x_ohm) / b.x_sigma) ** 2]
                for a, b in pairs
            ]
        )
    )


@pytest.mark.parametrize(
    ("case", "new"), [("balanced", 8), ("by phase", 8), ("own clocks and gaps", 8), ("few meters", 3)]
)
@pytest.mark.slow
def test_an_update_lands_near_the_full_fit_of_the_same_window(case, new):
    first, updated = estimates(*prepared(case), WINDOW, WINDOW + new)
    (full,) = estimates(*prepared(case), WINDOW + new)
    assert (first.solve.last_full_fit, updated.solve.last_full_fit) == (None, first.window.end)
    assert (updated.verdict, updated.window.start, updated.window.end) == (
        full.verdict,
        full.window.start,
        full.window.end,
    )
    assert updated.lines != first.lines
    assert distance(updated, full) < (0.25 if case == "few meters" else 0.7 * distance(first, full))
    ratios = (
        [element.ratio for element in found.elements if element.kind == "regulator"]
        for found in (updated, full)
    )
    np.testing.assert_allclose(*ratios, atol=1e-3)


@pytest.mark.parametrize("case", ["balanced", "by phase", "few meters"])
@pytest.mark.slow
def test_the_first_new_samples_after_a_restart_give_an_update(case):
    """At its start, the daemon goes through the stored window and estimates from it."""
    config, samples = prepared(case)
    last, unbroken = estimates(config, samples, WINDOW, WINDOW + 3)
    restarted = Watch(config)
    restarted.recall(samples[np.arange(WINDOW)], last.events, last)
    restarted.estimate()
    restarted.add(samples[np.arange(WINDOW, WINDOW + 3)])
    found = restarted.estimate().estimate
    assert (found.solve.steps, found.solve.last_full_fit) == (1, unbroken.solve.last_full_fit)
    assert distance(found, unbroken) < 0.1


@pytest.mark.slow
def test_many_new_samples_call_for_a_full_fit():
    found = estimates(*prepared("by phase"), 340, 346, 352, 357)
    assert [bool(estimate.solve.last_full_fit) for estimate in found] == [False, True, False, True]


def test_new_samples_that_pull_the_estimate_too_far_call_for_a_full_fit():
    """Between few meters, tracking does not see that a drop has changed."""
    config, samples = prepared("few meters")
    samples = samples[np.arange(WINDOW + 3)]
    samples.phasor[WINDOW + 1 :, 0::2, 3] *= 1.01
    assert [estimate.solve.last_full_fit for estimate in estimates(config, samples, WINDOW, WINDOW + 3)] == [
        None
    ] * 2


@pytest.mark.parametrize("dropped", [1, 2, 7, 33])
def test_a_window_that_rolls_on_keeps_its_fast_and_medium_rows_and_all_its_squares(dropped):
    table, frames = np.random.default_rng(0).normal(size=(200, 1)), np.ones(200)
    whole, later = split(table, frames), split(table[dropped:], frames[dropped:], dropped % BLOCK_SAMPLES)
    assert sum(np.sum(band.rows**2) for band in later.values()) == pytest.approx(np.sum(table[dropped:] ** 2))
    for scale in TIME_SCALES[: Scale.SLOW]:
        is_inside = whole[scale].place > dropped + BLOCK_SAMPLES
        assert {*whole[scale].rows[is_inside, 0].round(12)} <= {*later[scale].rows[:, 0].round(12)}
