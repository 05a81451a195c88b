import pytest

from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


@pytest.fixture(scope="session")
def small():
    """The size of the paper's comparison of solvers."""
    return Trial.of(Simulation(generate_feeder(9, 0), 400))


@pytest.fixture(scope="session")
def small_cables():
    return Trial.of(Simulation(generate_feeder(9, 1, cables=0.5), 400))
