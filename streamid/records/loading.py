"""Reads the utility's model, and finds the configured buses in it."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace
from numpy.linalg import LinAlgError

from streamid.config.baseline import Baseline
from streamid.config.schema import Config
from streamid.errors import InputError, listing, suggestion
from streamid.estimation.propose.choice import has_few_meters
from streamid.estimation.propose.recorded import placed
from streamid.metering.siting import on_record
from streamid.records import matpower, pandapower_net
from streamid.records.case import Case
from streamid.records.customers import require_on_record, with_customers
from streamid.records.opendss import reading as opendss
from streamid.records.secondary import without_secondary_networks
from streamid.textual.text import Lookup

log = logging.getLogger(__name__)

_READERS: dict[str, Callable[[Path, Collection[str], float | None], Case]] = {
    **dict.fromkeys(opendss.SUFFIXES, opendss.read_case),
    ".json": pandapower_net.read_case,
    ".m": matpower.read_case,
    ".mat": matpower.read_case,
}


def with_records(
    config: Config, path: Path | None = None, *, as_few: bool = False, listed: Collection[str] | None = None
) -> Config:
    """Return the configuration with the records from this file, or else from the configured one, if any.

    `as_few` takes the PMUs for few meters, however many they are. `listed` names the meters for which the
    user has written a table. Any other that has no place in the records is then left out, with a warning.
    """
    if not (path := path or (Path(config.records.file) if config.records.file else None)):
        return config
    if path.suffix.lower() not in _READERS:
        raise InputError(
            f"{path}: expected a pandapower network (.json), a MATPOWER case (.m, .mat) or an OpenDSS "
            "master file (.dss, .txt)"
        )
    read = _READERS[path.suffix.lower()]
    if read is opendss.read_case:
        read = partial(opendss.read_case, leg_to_leg=config.lacks_angles)
    case = read(path, _wanted(config).values(), config.feeder.nominal_kv)
    has_few = as_few or bool(config.meters) or config.lacks_angles
    if has_few and listed is not None:
        config = _without_strangers(config, listed, case, path)
    config = with_customers(config, case, path)
    baseline = _matched(case, _wanted(config), path, all_needed=has_few)
    if has_few:
        baseline = without_secondary_networks(baseline, baseline.places.values(), path)
    config = replace(config, records=replace(config.records, file=str(path), baseline=baseline))
    try:
        if as_few or has_few_meters(config):
            on_record(config)
        else:
            placed(baseline, config.bus_names).lines()
    except (RuntimeError, ZeroDivisionError, LinAlgError):
        raise InputError(f"{path}: impedances between buses without a PMU cancel each other") from None
    return config


def with_records_for_daemon(config: Config) -> Config:
    """Return the configuration with the records as its PMUs see them.

    The other meters are placed in the records for each estimate, since they are known only from their data.
    """
    pmus = config.pmus
    config = replace(config, records=with_records(pmus, as_few=len(pmus.sites) < 2).records)
    require_on_record(config)
    return config


def _without_strangers(config: Config, listed: Collection[str], case: Case, path: Path) -> Config:
    """Return the configuration without the unlisted meters that are named for no bus and no load on record.

    An export often has the meters of other feeders too. If too few would be left, none is taken out, and the
    names are refused later.
    """
    buses = case.bus_names
    of_buses, of_loads = Lookup(buses), Lookup([load.name for load in case.loads if load.name])
    strangers = [
        bus.name
        for bus in config.buses
        if bus.name not in listed
        and of_buses.find(bus.name) is None
        and (bus.is_pmu or of_loads.find(bus.name) is None)
    ]
    if not strangers or len(config.buses) - len(strangers) < 2:
        return config
    unmetered = {*buses, *(load.name for load in case.loads)} - {*config.bus_names, ""}
    log.warning(
        "Passing over %d of the %d meters, which no table lists and %s does not name: %s%s",
        *(len(strangers), len(config.buses), path, listing(list(map(repr, strangers)))),
        suggestion(strangers[0], sorted(unmetered), 0.7) or "; a [[meter]] table can say where one stands",
    )
    return config.without(set(strangers))


def _wanted(config: Config) -> dict[str, str]:
    """Return the name on record of each bus that the configuration names."""
    wanted = {meter.toward: meter.toward for meter in config.meters if meter.toward}
    wanted |= {bus.site: bus.site for bus in config.buses}
    return wanted | {bus.site: str(bus.on_record) for bus in config.buses if bus.on_record is not None}


def _matched(case: Case, wanted: Mapping[str, str], path: Path, *, all_needed: bool) -> Baseline:
    """All by name or all by number, whichever finds more, since a mixture could join the wrong buses."""
    counts = Counter(bus.name for bus in case.circuit.buses)
    titles = [bus.name if counts[bus.name] == 1 else "" for bus in case.circuit.buses]
    found, names = max(
        ((_places(names, wanted), names) for names in (titles, case.numbers)), key=lambda pair: len(pair[0])
    )
    for place, count in Counter(found.values()).items():
        if count > 1 and not all_needed:
            first, *others = (name for name, bus in found.items() if bus == place)
            log.warning("%s: it has bus %r and %s as one node", path, first, listing(list(map(repr, others))))
            found = {name: bus for name, bus in found.items() if name not in others}
    if lacking := [own for name, own in wanted.items() if name not in found]:
        hint = suggestion(lacking[0], list(filter(None, titles)), 0.7)
        hint = hint or "; on_record in a [[bus]] gives its name there"
        message = f"{path}: it has no bus {listing(list(map(repr, lacking)))}{hint}"
        if all_needed or len(found) < max(len(lacking), 2):
            raise InputError(message)
        log.warning("%s", message)
    # OpenDSS gives every name in lower case.
    spelt = {place: wanted[name] for name, place in found.items()}
    buses = (
        bus._replace(name=spelt.get(k) or names[k] or case.numbers[k])
        for k, bus in enumerate(case.circuit.buses)
    )
    circuit = dataclasses.replace(case.circuit, buses=tuple(buses))
    return Baseline(circuit, found, *case[2:])


def _places(names: Sequence[str], wanted: Mapping[str, str]) -> dict[str, int]:
    known = {name: k for k, name in enumerate(names) if name}
    lookup = Lookup(known)
    return {name: known[key] for name, own in wanted.items() if (key := lookup.find(own)) is not None}
