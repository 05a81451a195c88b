from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from streamid.storage.history import MOST_POINTS, LineHistory
from streamid_sim.generated import generate_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


def test_a_long_history_is_bounded_evenly_spread_and_keeps_the_moment_of_a_change():
    estimate, history = Trial.of(Simulation(generate_feeder(4, 0), 40)).estimate, LineHistory(3000)
    for k in range(4000):
        window = replace(estimate.window, end=estimate.window.end + timedelta(minutes=k))
        history.add(replace(estimate, window=window, lines=estimate.lines[k >= 2345 :]))
    numbers = [point.number for point in history.points]
    assert len(numbers) <= MOST_POINTS
    assert (1000 <= numbers[0] < 1050, numbers[-1]) == (True, 3999)
    assert np.diff(numbers).max() < 3 * 3000 / MOST_POINTS
    assert {2344, 2345} < set(numbers)
