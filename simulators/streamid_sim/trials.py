"""Simulated data taken through the daemon's stages, for tests and benchmarks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from streamid.config.loading import parse_config
from streamid.config.schema import Config
from streamid.estimate import Estimate
from streamid.estimation.estimator import Outcome
from streamid.estimation.propose.search.cleaning.measurements import Measurements
from streamid.estimation.propose.search.nodal.fit import fit
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.nodal.posterior import Point, Posterior
from streamid.estimation.propose.search.topology import posterior_of
from streamid.estimation.report.outlook import expected_error
from streamid.ingest.frames import Rows
from streamid.offline import watch_rows
from streamid.tracking.watch import Watch
from streamid.window.rolling import Window
from streamid_sim.feeder import Feeder
from streamid_sim.scoring import Score, relative_error, score
from streamid_sim.simulation import Simulation


@dataclass(frozen=True)
class Trial:
    feeder: Feeder
    config: Config
    watch: Watch
    pieces: Sequence[Rows] = ()
    """The data, for `configured`. They are not kept if they came as a stream, which may be very large."""

    @classmethod
    def of(cls, simulation: Simulation, pieces: Iterable[Rows] | None = None, **tables: Any) -> "Trial":
        """From the simulation's minutes, or from pieces made of them. `tables` add to the configuration."""
        config = parse_config(simulation.settings() | tables, simulation.feeder.name)
        pieces = list(simulation.means()) if pieces is None else pieces
        kept = pieces if isinstance(pieces, Sequence) else ()
        return cls(simulation.truth, config, watch_rows(pieces, config)[0], kept)

    @property
    def window(self) -> Window:
        return self.watch.window

    def configured(self, **tables: Mapping[str, Any]) -> "Trial":
        """Take the same data through all stages again, with these tables of the configuration replaced."""
        stated = parse_config(tables, "trial")
        config = structs.replace(self.config, **{name: getattr(stated, name) for name in tables})
        return Trial(self.feeder, config, watch_rows(self.pieces, config)[0], self.pieces)

    @cached_property
    def outcome(self) -> Outcome:
        """The estimator is given the window and the configuration, and nothing of the feeder."""
        return self.watch.estimate()

    @property
    def estimate(self) -> Estimate:
        return self.outcome.estimate

    @cached_property
    def score(self) -> Score:
        return score(self.outcome.estimate, self.feeder)

    @cached_property
    def posterior(self) -> Posterior:
        return posterior_of(Measurements(self.window.part(), self.config), self.config)

    def informed_fit(self, *, shunts: bool = True) -> Point:
        """The yardstick: a fit that is told which lines, and which shunts, there are."""
        network = true_network(self.feeder)
        start = network if shunts and self.posterior.prior.has_shunts else network.without(network.shunts)
        return fit(self.posterior.at(start)).point

    @property
    def error_bound(self) -> float:
        """The root mean square error of Y at the Cramér-Rao bound, given the true lines and no shunts."""
        point = self.informed_fit(shunts=False)
        return expected_error(point.network, point.covariance)

    @property
    def informed_error(self) -> float:
        return relative_error(self.informed_fit().network.matrix(), self.feeder.admittance)


def true_network(feeder: Feeder) -> Network:
    buses, lines, shunts = len(feeder.buses), feeder.lines, feeder.shunts
    ends = [*lines, *((bus, buses) for bus in shunts)]
    return Network(
        buses, np.array(ends), np.array([*(1 / ohms for ohms in lines.values()), *shunts.values()])
    )
