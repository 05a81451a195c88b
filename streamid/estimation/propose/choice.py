"""Chooses the proposers for a feeder, from its meters and its records.

| meters | proposer |
| --- | --- |
| Line meters, or load without a meter, and records | The records |
| Line meters, and no records | The tree of meters |
| Meters without angles | The records, or else a circuit that is drawn in their place (see `customer_tree`) |
| A meter at about every bus, with laterals, regulators or switches | Peeling |
| A meter at about every bus, with all phases at each | The search on Y |

If peeling finds no wiring, and the records have the bus of every meter, the records are tried first.
"""

from collections.abc import Iterator

from streamid.arrays import Device
from streamid.circuit.skeleton import skeleton
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.estimation.prepare.history import History
from streamid.estimation.propose.meter_tree.proposer import MeterTreeProposer
from streamid.estimation.propose.peeling.proposer import PeelingProposer
from streamid.estimation.propose.proposal import Proposer
from streamid.estimation.propose.records import RecordsProposer
from streamid.estimation.propose.search.nodal.network import Network
from streamid.estimation.propose.search.proposer import SearchProposer

_MAX_UNMETERED_SHARE = 0.5
"""The share of the load on record that may lack a meter, for the search on Y. Peeling allows none."""


def choose_proposers(
    history: History, config: Config, device: Device, network: Network | None
) -> Iterator[Proposer]:
    """Yield the proposers in the order in which they are tried. A search may start from the `network`.

    Raises InputError if one of the paper's methods is asked for, and cannot use these meters.
    """
    is_by_phase = config.has_laterals or history.has_devices
    if has_few_meters(config):
        if config.estimator.is_dense:
            raise InputError("estimator.method: the paper's methods need an injection meter at every bus")
        yield (RecordsProposer if config.records.baseline else MeterTreeProposer)(history, config)
    elif is_by_phase:
        if config.estimator.is_dense:
            raise InputError("estimator.method: the paper's methods need all three phases at every bus")
        peeling = PeelingProposer(history, config)
        if peeling.has_failed and _has_all_meters_on_record(config):
            yield RecordsProposer(history, config)
        yield peeling
    else:
        yield SearchProposer(history, config, device, network)


def has_few_meters(config: Config) -> bool:
    """Return whether the meters are too few to find every line: some are on lines, or much load has none."""
    baseline = config.records.baseline
    if config.meters or config.lacks_angles:
        return True
    if not baseline or config.estimator.is_dense or not _has_all_meters_on_record(config):
        return False
    metered, circuit = set(baseline.places.values()), baseline.circuit
    if any(branch.has_own_terminals for branch in circuit.branches.values()):
        return True  # only the records can propose such a winding
    unmetered = [bus for bus in circuit.sources if bus not in metered]
    upstream = {*unmetered, *(step.far for step in circuit.walk(unmetered, metered))} - metered
    sizes = [(abs(load.power), load.bus in metered) for load in baseline.loads if load.bus not in upstream]
    hidden = sum(size for size, is_metered in sizes if not is_metered)
    if not config.has_laterals:
        # With meters at most buses, it may be the records that are wrong, and the search needs none.
        return hidden > _MAX_UNMETERED_SHARE * sum(size for size, _ in sizes) and 2 * len(metered) < len(
            circuit.buses
        )
    reduced = skeleton(circuit, (), metered, (), ())
    junctions = (bus for bus, k in reduced.numbers.items() if len(reduced.circuit.neighbours[k]) > 2)
    return hidden > 0 or not {*junctions} <= metered


def _has_all_meters_on_record(config: Config) -> bool:
    """Return whether the records may be used as a prior, and have a source and every meter's bus."""
    baseline = config.records.baseline
    if not (baseline and config.records.as_prior and baseline.circuit.sources):
        return False
    return baseline.places.keys() >= set(config.bus_names)
