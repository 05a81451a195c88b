"""The solver's real process, and the ways in which it can fail."""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from streamid.service.sentry import Sentry
from streamid.service.solver import Solver
from streamid.storage.memory import Memory
from streamid.window.rolling import Window
from streamid_sim.generated import generate_feeder
from streamid_sim.monitor import wait_until
from streamid_sim.simulation import Simulation
from streamid_sim.switching import transfer
from streamid_sim.trials import Trial

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trial():
    return Trial.of(Simulation(generate_feeder(6, 0), 120))


def answer(solver):
    answers = []
    wait_until(lambda: answers.append(solver.collect()) or answers[-1], "an answer")
    return answers[-1]


def solve(solver, memory):
    solver.begin(memory)
    found = answer(solver)
    memory.checked = found.checked or memory.checked
    return found


def test_a_window_sent_in_parts_gives_the_estimate_of_the_whole(trial):
    memory, samples = Memory(Window(120, 6)), trial.window.since(0)
    with closing(Solver(trial.config)) as solver:
        for part in (samples[:50], samples[50:]):
            memory.window.append(part)
            found = solve(solver, memory).estimate
    assert found.window == trial.outcome.estimate.window
    np.testing.assert_allclose(found.admittance.b, trial.outcome.estimate.admittance.b, rtol=1e-6)


def test_a_process_that_dies_is_replaced_and_given_the_whole_window(trial):
    with closing(Solver(trial.config)) as solver:
        os.kill(solver.pid, signal.SIGSTOP)
        solver.begin(Memory(trial.window))
        os.kill(solver.pid, signal.SIGKILL)
        assert answer(solver).failure == "the solver's process ended with status -9"
        assert solve(solver, Memory(trial.window, checked=100)).estimate.window.samples == 120
        assert solver.restarts == 1


def test_samples_that_leave_the_window_unchecked_are_counted(trial):
    memory, samples = Memory(Window(30, 6)), trial.window.since(0)
    with closing(Solver(trial.config)) as solver:
        for part in (samples[:20], samples[20:70], samples[70:80]):
            memory.window.append(part)
            solve(solver, memory)
    assert solver.skipped_samples == 20


@pytest.mark.parametrize(
    ("limit", "failure"),
    [
        ({"limit_seconds": 0.2}, "it took more than 0.2 s"),
        ({"idle_seconds": 0.2}, "it hung, and did no work for 0.2 s"),
    ],
)
def test_a_process_that_hangs_is_ended(trial, limit, failure):
    with closing(Solver(trial.config, **limit)) as solver:
        os.kill(pid := solver.pid, signal.SIGSTOP)
        assert solve(solver, Memory(trial.window)).failure == failure
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_an_error_in_a_solve_is_an_answer(trial):
    window, samples = Window(120, 6), trial.window.since(0)
    samples.phasor[:] = np.nan
    window.append(samples)
    with closing(Solver(trial.config)) as solver:
        failed = solve(solver, Memory(window))
    assert failed.estimate is None
    assert "Traceback" in failed.failure


def test_samples_are_checked_while_a_solve_is_held_up():
    feeder = generate_feeder(14, 2)
    trial = Trial.of(Simulation(feeder, 310, switchings=transfer(feeder, 300, 0)))
    memory, samples, events = Memory(Window(400, 14)), trial.window.since(0), []
    with closing(Solver(trial.config)) as solver, closing(Sentry(trial.config, 0.1)) as sentry:
        memory.window.append(samples[:290])
        solve(solver, memory)
        os.kill(solver.pid, signal.SIGSTOP)
        solver.begin(memory)
        memory.window.append(samples[290:])
        wait_until(lambda: events.extend(sentry.tend(solver, memory)) or events, "the sentry's events")
        assert solver.busy
        os.kill(solver.pid, signal.SIGCONT)
        answer(solver)
        assert [own.id for own in solve(solver, memory).events] == [own.id for own in events]
    assert sorted(own.kind for own in events) == ["change_detected", "line_closed", "line_opened"]


def test_the_solver_of_a_small_feeder_does_without_the_memory_of_numba():
    small = Trial.of(Simulation(generate_feeder(12, 0), 200))
    script = (
        "import pickle, sys, streamid.service.worker as worker\n"
        "config, samples = pickle.load(sys.stdin.buffer)\n"
        "(watch := worker.Watch(config)).add(samples)\n"
        "print(watch.estimate().estimate.verdict, 'numba' in sys.modules)"
    )
    given = pickle.dumps((small.config, small.window.since(0)))
    assert subprocess.check_output([sys.executable, "-c", script], input=given).split() == [b"good", b"False"]
