"""The steps of the search, in their order."""

from collections.abc import Sequence

import numpy as np

from streamid.config.schema import Config
from streamid.estimation.metering.nodes import Nodes
from streamid.estimation.search.by_phase.arrangement import arranged
from streamid.estimation.search.by_phase.fixed_ratios import with_ratios
from streamid.estimation.search.by_phase.links import Wiring
from streamid.estimation.search.by_phase.peeling import peeled
from streamid.estimation.search.by_phase.regression import Regressions
from streamid.estimation.search.moves import Pair

_SPARE_SAMPLES = 40


def samples_needed(nodes: Nodes) -> int:
    """Enough to hold the residuals against both parts of every load's current."""
    return 2 * int(np.count_nonzero(nodes.loaded)) + _SPARE_SAMPLES


def find_wiring(nodes: Nodes, config: Config, known: Sequence[Pair] = ()) -> Wiring:
    """The `known` pairs of buses are taken where the data cannot tell them from others."""
    regressions = Regressions(nodes)
    return arranged(with_ratios(peeled(regressions, _source(nodes, config)), regressions), nodes, known)


def _source(nodes: Nodes, config: Config) -> int:
    if config.feeder.sources:
        return config.bus_names.index(config.feeder.sources[0])
    # By day a feeder may send power back, so it is the largest current that tells.
    power = nodes.power.sum(axis=1)
    return int(np.where(power >= 0.9 * power.max(), nodes.watts, -np.inf).argmax())
