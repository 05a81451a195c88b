"""Adds smart meters to the configuration for `streamid plan`, and assumes what they will read."""

from pathlib import Path

from msgspec.structs import replace

from streamid.config.loading import for_recording
from streamid.config.quantities import Quantities
from streamid.config.schema import Bus, Config, Meter
from streamid.records.loading import with_records
from streamid.textual.text import Lookup, folded

_USUAL_INTERVAL_SECONDS = 900


def with_planned_meters(config: Config, records: Path, *, at_every_load: bool) -> Config:
    """Return the configuration with its records, and with what each meter without angles is taken to read.

    That is the voltage, the active power and the reactive power of each phase of its load or its bus.
    """
    of_pmus = with_records(config.pmus, records, as_few=True)
    if not at_every_load and all(bus.is_pmu for bus in config.buses):
        return of_pmus
    baseline = of_pmus.records.baseline
    assert baseline
    buses = baseline.circuit.buses
    of_loads = {load.name or buses[load.bus].name: load.phases for load in baseline.loads}
    phases = {bus.name: bus.phases for bus in buses} | of_loads
    listed, known = {folded(name) for name in config.bus_names}, Lookup(phases)
    # A meter between two lines has no voltage to neutral, and the fit cannot use it.
    added = (name for name, own in of_loads.items() if at_every_load and len(own) != 2)
    tables = *config.buses, *(Bus(name, angles="none") for name in added if folded(name) not in listed)

    def planned(bus: Bus) -> Bus:
        if bus.is_pmu:
            return bus
        place = known.find(str(bus.on_record or bus.site)) or ""
        letters = bus.phases if bus.stated_phases else phases.get(place, "abc")
        is_by_phase = config.feeder.phases == 3 and len(letters) > 1
        names = [n for p in (letters if is_by_phase else [""]) for n in (f"v{p}_mag", f"p{p}", f"q{p}")]
        quantities = Quantities.of(names)
        assert quantities
        labels = quantities.phases if config.feeder.phases == 3 else None
        on_record = (
            bus.on_record if isinstance(bus, Meter) or bus.name in of_loads else bus.on_record or bus.site
        )
        return replace(bus, quantities=quantities, angles="own", stated_phases=labels, on_record=on_record)

    window = replace(config.window, stated_seconds=config.window.stated_seconds or _USUAL_INTERVAL_SECONDS)
    config = replace(config, buses=tuple(map(planned, tables)), window=window)
    return with_records(for_recording(config, config.bus_names, config.feeder.phases, str(records)), records)
