import numpy as np
import pytest

from streamid_sim.circuits.simulation import CircuitSimulation
from streamid_sim.generated import generate_feeder
from streamid_sim.households import Households
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


def phasors(rows):
    return (rows.polar[..., 0::2] * np.exp(1j * rows.polar[..., 1::2])).transpose(2, 0, 1)


def test_frames_obey_ohms_law_and_turn_and_change_within_the_minute(case33):
    (rows,) = Simulation(case33, 1, noise=0).frames()
    voltage, current = phasors(rows)
    np.testing.assert_allclose(voltage @ case33.admittance.T, current, atol=1e-5)
    assert 0.002 < abs(np.diff(np.unwrap(rows.polar[:, 0, 1])).mean()) * 50 / (2 * np.pi) < 0.06
    assert np.median(np.abs(current).std(axis=0) / np.abs(current).mean(axis=0)) > 0.002


def test_the_noise_is_the_papers(case33):
    clean, noisy = (next(Simulation(case33, 1, noise=noise).frames()).polar for noise in (0, 1e-4))
    error = noisy - clean
    error[..., 1::2] = np.angle(np.exp(1j * error[..., 1::2]))
    ones = np.ones(33)
    expected = 1e-4 * np.column_stack([ones * case33.nominal_volts, ones, case33.rated_current, ones])
    np.testing.assert_allclose(error.std(axis=0), expected, rtol=0.06)


def test_minutes_are_the_means_of_the_frames():
    simulation = Simulation(generate_feeder(5, 0), 3, noise=1e-9)
    of_frames, of_means = (
        Trial.of(simulation, pieces).window.since(0) for pieces in (simulation.frames(), None)
    )
    np.testing.assert_allclose(of_means.phasor, of_frames.phasor, rtol=1e-3)


def test_loads_follow_the_day_together_and_peak_at_their_nominal(case33):
    day = Households(case33.demand, np.random.default_rng(0)).next_day().real[:, 1:]
    hourly = day.sum(axis=1).reshape(24, -1).mean(axis=1) / case33.demand.real.sum()
    assert hourly.argmax() in (18, 19)
    assert hourly.max() == pytest.approx(1, abs=0.12)
    assert 0.2 < hourly[3] < 0.35
    assert 0.5 < np.median(np.corrcoef(day.T)) < 0.99


def test_a_seed_fixes_the_data(case33):
    first, again, other = (next(Simulation(case33, 10, seed).means()).polar for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_line_meters_can_be_drawn_behind_a_series_reactor(tmp_path):
    (path := tmp_path / "master.dss").write_text(
        "New Circuit.c bus1=grid basekv=11\nNew Reactor.source bus1=grid bus2=a x=1\n"
        "New Line.first bus1=a bus2=b\nNew Line.second bus1=b bus2=c\nNew Load.c bus1=c kv=11 kw=300\n"
    )
    assert CircuitSimulation(path, 1).loaded_lines == [("a", "b"), ("b", "c")]
