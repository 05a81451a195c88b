"""The solver's real process, and the ways in which it can fail."""

import os
import signal
from contextlib import closing

import numpy as np
import pytest

from streamid.service.solver import Solver
from streamid.window.rolling import Window
from streamid_sim.generated import generate_feeder
from streamid_sim.monitor import wait_until
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


@pytest.fixture(scope="module")
def trial():
    return Trial.of(Simulation(generate_feeder(6, 0), 120))


def answer(solver):
    answers = []
    wait_until(lambda: answers.append(solver.collect()) or answers[-1], "an answer")
    return answers[-1]


def solve(solver, window):
    solver.begin(window)
    return answer(solver)


def test_a_window_sent_in_parts_gives_the_estimate_of_the_whole(trial):
    window, samples = Window(120, 6), trial.window.since(0)
    with closing(Solver(trial.config)) as solver:
        for part in (samples[:50], samples[50:]):
            window.append(part)
            found = solve(solver, window).estimate
    assert found.window == trial.outcome.estimate.window
    np.testing.assert_allclose(found.admittance.b, trial.outcome.estimate.admittance.b, rtol=1e-6)


def test_a_process_that_dies_is_replaced_and_given_the_whole_window(trial):
    with closing(Solver(trial.config)) as solver:
        os.kill(solver.pid, signal.SIGSTOP)
        solver.begin(trial.window)
        os.kill(solver.pid, signal.SIGKILL)
        assert answer(solver).failure == "the solver's process ended with status -9"
        assert solve(solver, trial.window).estimate.window.samples == 120


def test_a_process_that_hangs_is_ended(trial):
    with closing(Solver(trial.config, limit_seconds=0.2)) as solver:
        os.kill(pid := solver.pid, signal.SIGSTOP)
        assert solve(solver, trial.window).failure == "it took more than 0.2 s"
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_an_error_in_a_solve_is_an_answer(trial):
    window, samples = Window(120, 6), trial.window.since(0)
    samples.phasor[:] = np.nan
    window.append(samples)
    with closing(Solver(trial.config)) as solver:
        failed = solve(solver, window)
    assert failed.estimate is None
    assert "Traceback" in failed.failure
