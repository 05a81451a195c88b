import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from streamid.compute.backend import NoGpuError, open_gpu
from streamid_sim.networks import load_feeder
from streamid_sim.testbed import embedded_broker, find_mosquitto, mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def real_gpu():
    try:
        return open_gpu()[0]
    except NoGpuError as cause:
        pytest.skip(str(cause))


@pytest.fixture(scope="session")
def case33():
    return load_feeder("case33bw")


@pytest.fixture(scope="session")
def paper_feeder():
    if not (folder := os.environ.get("STREAMID_TEST_DATA")):
        pytest.skip("STREAMID_TEST_DATA does not name the folder of case_ieee123.m")
    return load_feeder(str(Path(folder, "case_ieee123.m")))


@pytest.fixture(scope="session")
def published_feeders():
    if not (folder := os.environ.get("STREAMID_TEST_DATA")):
        pytest.skip("STREAMID_TEST_DATA does not name the folder of the test feeders")
    return Path(folder, "feeders")


@pytest.fixture(scope="session")
def start_broker():
    """Mosquitto where it is installed. STREAMID_TEST_BROKER can insist on either."""
    name = os.environ.get("STREAMID_TEST_BROKER", "mosquitto" if find_mosquitto() else "embedded")
    return {"mosquitto": mosquitto, "embedded": embedded_broker}[name]


def required(found, name):
    """CI insists on the real tools, and elsewhere their tests are skipped."""
    if not found:
        (pytest.fail if os.environ.get("STREAMID_TEST_BROKER") == "mosquitto" else pytest.skip)(
            f"{name} is not installed"
        )
    return found


@pytest.fixture(scope="session")
def start_mosquitto():
    required(find_mosquitto(), "Mosquitto")
    return mosquitto


@pytest.fixture(scope="session")
def tool():
    return lambda name: required(shutil.which(name), name)
