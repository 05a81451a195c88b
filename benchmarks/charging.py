"""A case with capacitors and a little charging, simulated for six hours and given as its own records."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from report import FINDINGS, arguments, findings, print_table
from streamid.config.loading import parse_config
from streamid.offline import watch_rows
from streamid.records.loading import with_records
from streamid_sim.networks import load_feeder
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial


def trial(case: str, seed: int) -> Trial:
    simulation = Simulation(load_feeder(case), 360, seed)
    config = with_records(parse_config(simulation.settings(), case), Path(case))
    return Trial(simulation.truth, config, watch_rows(simulation.means(), config)[0])


if __name__ == "__main__":
    given = arguments(__doc__, seeds=20)
    with threadpool_limits(1):
        trials = [trial(given.case, seed) for seed in range(given.seeds)]
        confirmed = sum(
            difference.confirmed for own in trials for difference in own.estimate.differences or ()
        )
        print_table(
            ["case", *FINDINGS, "confirmed differences"],
            [[Path(given.case).name, *findings(trials), confirmed]],
        )
