"""Finds the loads on record that meters without angles are named for."""

from pathlib import Path

from msgspec.structs import asdict, replace

from streamid.circuit.elements import THREE_PHASES
from streamid.config.schema import Bus, Config, Customer, Meter
from streamid.errors import InputError, listing, suggestion
from streamid.records.case import Case
from streamid.textual.text import Lookup


def with_customers(config: Config, case: Case, path: Path) -> Config:
    """Return the configuration in which each smart meter that is named for a load stands at that load's bus.

    A name that a [[bus]] table lists is a bus, unless the records have only a load of that name.
    """
    if not config.lacks_angles:
        return config
    loads = {load.name: load for load in case.loads if load.name}
    names = case.bus_names
    of_loads, of_buses, unknown = Lookup(loads), Lookup(names), list[str]()
    spelt = {of_buses.find(bus.site): bus.site for bus in config.buses if not of_loads.find(bus.name)}

    def placed(meter: Bus) -> Bus:
        if not meter.quantities or isinstance(meter, Meter):
            return meter
        name = meter.name if meter.on_record is None else str(meter.on_record)
        found, is_bus = of_loads.find(name), of_buses.find(name) is not None
        if found is None or (is_bus and meter.on_record is not None):
            unknown.extend([name] * (not is_bus))
            return meter
        if config.feeder.phases == 1 and loads[found].phases != THREE_PHASES:
            raise InputError(
                f"{path}: load {name!r} is not on three phases, so its meter needs a model by phase; "
                "set feeder.phases = 3, and give any PMU by phase"
            )
        bus = case.numbers[loads[found].bus]
        return Customer(**asdict(replace(meter, on_record=None)), bus=spelt.get(bus, bus), load=found)

    config = replace(config, buses=tuple(map(placed, config.buses)))
    if unknown:
        hint = (
            suggestion(unknown[0], [*loads, *names], 0.7) or "; on_record in a [[bus]] gives its name there"
        )
        raise InputError(f"{path}: it has no load or bus {listing(list(map(repr, unknown)))}{hint}")
    return config


def require_on_record(config: Config) -> None:
    """Raise InputError if a table with `angles = "none"` names no load and no bus of the records."""
    if not (baseline := config.records.baseline):
        return
    meters = [bus for bus in config.buses if not bus.is_pmu and not isinstance(bus.on_record, int)]
    known = Lookup(baseline.names if meters else ())
    if unknown := [name for bus in meters if known.find(name := str(bus.on_record or bus.site)) is None]:
        hint = suggestion(unknown[0], baseline.names, 0.7)
        raise InputError(
            f"{config.records.file}: it has no load or bus {listing(list(map(repr, unknown)))}{hint}"
        )
