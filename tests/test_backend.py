"""The estimate on a device, and the way back to the CPU.

array-api-strict's second device refuses NumPy calls and host arrays, as a GPU does.
"""

import os
import sys
from dataclasses import replace
from itertools import count, cycle

import array_api_strict
import numpy as np
import pytest

from streamid import InputError
from streamid.arrays import CPU, Device, to_host
from streamid.compute import device_trial
from streamid.compute.backend import Backend
from streamid.compute.linalg import cholesky, divided, invert_triangular, raising
from streamid.config.loading import parse_config
from streamid.estimation.propose.search import screening
from streamid.offline import watch_rows
from streamid.service.gpu_check import gpu_finding
from streamid_sim.changes import with_three_phases, with_ties
from streamid_sim.circuits.simulation import RIDGEWAY, CircuitSimulation
from streamid_sim.faults import BadData, SensorFault
from streamid_sim.generated import generate_feeder
from streamid_sim.instruments import Instruments
from streamid_sim.simulation import Simulation
from streamid_sim.switching import transfer
from support import STAND_IN_FOR_CUPY, config_for, happenings

STRICT = Device(array_api_strict, array_api_strict.Device("device1"))
FEEDER, LARGER = generate_feeder(7, 3), generate_feeder(14, 2)
SWITCHED = Simulation(LARGER, 306, switchings=transfer(LARGER, 300, 0))
SILENT = BadData(faults=(SensorFault("silent", "n2", 100),))
PATHS = {
    "radial": (Simulation(FEEDER, 200), {}),
    "cables": (Simulation(generate_feeder(10, 3, cables=0.5), 200), {}),
    "loops": (Simulation(with_ties(generate_feeder(12, 3, unloaded=0.3), 1, 0), 300), {}),
    "three phases": (Simulation(with_three_phases(FEEDER, 0, transposed=False), 400, noise=1e-5), {}),
    "unmetered": (Simulation(FEEDER, 400, noise=1e-5, hidden=("n2",)), {}),
    "transformers": (Simulation(with_three_phases(FEEDER, 0), 300, instruments=Instruments(0.5)), {}),
    "nothing stated": (Simulation(FEEDER, 300, instruments=Instruments(0.5)), {"sensors": {}}),
    "temperature": (Simulation(FEEDER, 600, noise=1e-5, temperature=10), {}),
    "switching": (SWITCHED, {}),
    "long silence": (Simulation(FEEDER, 300, bad_data=SILENT), {"window": {"length_hours": 2}}),
    "whole": (CircuitSimulation(RIDGEWAY, 200), {}),
    "rolling": (Simulation(FEEDER, 400), {"window": {"length_hours": 3}}),
    "exact": (Simulation(FEEDER, 100), {"estimator": {"covariance": "exact"}}),
    **{m: (Simulation(FEEDER, 400), {"estimator": {"method": m}}) for m in ("ols", "tls", "lasso", "mle")},
    **{s: (Simulation(FEEDER, 400), {"estimator": {"solver": s}}) for s in ("bcd", "bar", "admm")},
}


@pytest.fixture(params=["strict", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    return STRICT if request.param == "strict" else request.getfixturevalue("real_gpu")


def watched(simulation, backend, **tables):
    return watch_rows(simulation.means(), parse_config(simulation.settings() | tables, "test"), backend)[0]


def assert_alike(found, expected):
    there, here = found.admittance.to_array(), expected.admittance.to_array()
    np.testing.assert_allclose(there, here, atol=1e-4 * np.abs(here).max())
    assert (found.verdict, happenings(found)) == (expected.verdict, happenings(expected))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.slow
def test_every_path_gives_the_cpus_estimate(device, path, monkeypatch):
    monkeypatch.setattr(screening, "_BEST_PAIRS_KEPT", 30)
    (simulation, tables), backend = PATHS[path], Backend(device)
    there, here = (watched(simulation, each, **tables).estimate().estimate for each in (backend, Backend()))
    assert (backend.failures, there.solve.backend, here.solve.backend) == (0, "gpu", "cpu")
    assert_alike(there, here)


def test_a_factorisation_that_fails_does_so_as_on_the_cpu(device):
    singular = device.put(np.array([[2.0, 1.0], [0.0, 0.0]]))
    with raising(device):
        assert cholesky(device.put(np.array([[1.0, 2.0], [2.0, 1.0]]))) is None
        with pytest.raises(np.linalg.LinAlgError):
            invert_triangular(singular)
        with pytest.raises(np.linalg.LinAlgError):
            divided(device.put(np.ones((1, 2))), singular)


@pytest.mark.gpu
def test_the_cpu_takes_over_when_a_real_gpu_runs_out_of_memory(real_gpu, caplog):
    simulation, pool = PATHS["whole"][0], sys.modules["cupy"].get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(size=pool.total_bytes() + 200_000)
    try:
        found = watched(simulation, backend := Backend(real_gpu)).estimate().estimate
    finally:
        pool.set_limit(size=0)
    assert (backend.failures, found.solve.backend) == (1, "cpu")
    assert "OutOfMemoryError" in caplog.text
    assert_alike(found, watched(simulation, Backend()).estimate().estimate)


def failing_from(call, monkeypatch):
    """The device runs out of memory at that transfer, and stays so."""
    calls, asarray = count(), array_api_strict.asarray

    def transfer_or_fail(*arguments, **options):
        if next(calls) >= call:
            raise MemoryError("out of memory on the device")
        return asarray(*arguments, **options)

    monkeypatch.setattr(array_api_strict, "asarray", transfer_or_fail)
    return calls


@pytest.mark.slow
def test_a_device_that_fails_at_any_point_loses_no_estimate_and_no_event(monkeypatch):
    with monkeypatch.context() as patch:
        calls = failing_from(np.inf, patch)
        expected = watched(SWITCHED, Backend(STRICT)).estimate().estimate
    assert len(expected.events) == 3
    for call in np.linspace(0, next(calls) - 1, 7).astype(int):
        with monkeypatch.context() as patch:
            failing_from(call, patch)
            found = watched(SWITCHED, backend := Backend(STRICT)).estimate().estimate
        assert (backend.failures, found.solve.backend) == (1, "cpu")
        assert_alike(found, expected)


@pytest.mark.slow
def test_a_device_is_tried_again_after_a_rest_that_doubles(monkeypatch, caplog):
    watch = watched(Simulation(FEEDER, 60), backend := Backend(STRICT))
    with monkeypatch.context() as patch:
        failing_from(0, patch)
        failures = [watch.estimate() and backend.failures for _ in range(10)]
    assert failures == [1] * 9 + [2]
    assert [watch.estimate().estimate.solve.backend for _ in range(17)] == ["cpu"] * 16 + ["gpu"]
    assert caplog.text.count("MemoryError: out of memory on the device") == 2


def test_a_fault_that_the_cpu_has_too_is_not_the_devices():
    backend = Backend(STRICT)
    with pytest.raises(ZeroDivisionError):
        backend.run(lambda device: 1 / 0, lambda device: None)
    assert (backend.failures, backend.device) == (0, STRICT)


@pytest.fixture
def installed_cupy(tmp_path, monkeypatch):
    def install(source):
        (tmp_path / "cupy.py").write_text(source)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "cupy", None)
    del sys.modules["cupy"]
    return install


@pytest.mark.parametrize(
    ("buses", "estimator", "expected"),
    [
        (56, {}, "cpu"),
        (150, {}, "gpu"),
        (56, {"solver": "bar"}, "gpu"),
        (56, {"method": "tls"}, "cpu"),
        (500, {"backend": "cpu"}, "cpu"),
        (3, {"backend": "gpu"}, "gpu"),
    ],
)
@pytest.mark.slow
def test_auto_takes_a_faster_gpu_for_large_problems(installed_cupy, monkeypatch, buses, estimator, expected):
    installed_cupy(STAND_IN_FOR_CUPY)
    timed_as(monkeypatch, cpu=1, device=0.1)
    assert Backend.of(config_for(buses, estimator=estimator)).device.name == expected


def timed_as(monkeypatch, cpu, device):
    """The trial is made, and its clock says that."""
    readings = cycle([0, cpu, 0, device])
    monkeypatch.setattr(device_trial, "perf_counter", lambda: next(readings))


@pytest.mark.parametrize(("backend", "expected"), [("auto", "cpu"), ("gpu", "gpu")])
def test_a_gpu_that_is_no_faster_is_used_only_if_asked_for(
    installed_cupy, monkeypatch, caplog, backend, expected
):
    installed_cupy(STAND_IN_FOR_CUPY)
    timed_as(monkeypatch, cpu=0.02, device=0.03)
    with caplog.at_level("INFO"):
        assert Backend.of(config_for(150, estimator={"backend": backend})).device.name == expected
    assert "600 unknowns, and takes 30 ms, and the CPU 20 ms" in caplog.text


def test_a_device_that_rounds_to_single_precision_is_refused():
    class Rough(type(STRICT)):
        def put(self, host):
            return super().put(host.astype(np.float32).astype(np.float64))

    with pytest.raises(FloatingPointError, match="off the CPU's"):
        device_trial.tried(Rough(STRICT.xp, STRICT.place), 50)


@pytest.mark.slow
def test_check_tries_the_gpu_in_a_process_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "cupy.py").write_text(STAND_IN_FOR_CUPY)
    assert "gives the CPU's solution for 600 unknowns" in gpu_finding(config_for(150))
    (tmp_path / "cupy.py").write_text("import os; os._exit(9)")
    assert gpu_finding(config_for(150)) == "No GPU is used: CuPy ended with status 9."
    assert gpu_finding(config_for(5)) is None


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ModuleNotFoundError(name='cupy')", "CuPy is not installed"),
        (
            "raise ImportError('See our guide') from ImportError('libcudart.so.12')",
            "CuPy cannot be loaded: ImportError: libcudart.so.12",
        ),
        ("def zeros(size): raise RuntimeError('no driver')", "no working device: RuntimeError: no driver"),
        ("", "no working device: AttributeError"),  # the folder that an uninstall can leave behind
    ],
)
def test_without_a_gpu_auto_goes_on_and_gpu_names_the_cause(installed_cupy, source, cause):
    installed_cupy(source)
    with pytest.raises(InputError, match=f'estimator.backend: "gpu" cannot be used: .*{cause}'):
        Backend.of(config_for(3, estimator={"backend": "gpu"}))
    assert Backend.of(config_for(300)).device is CPU
    assert to_host(np.ones(1)) == 1
    assert watched(replace(SWITCHED, minutes=60, switchings=()), Backend()).estimate().estimate.lines
