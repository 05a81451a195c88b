"""What the inputs must satisfy, each by itself and all together."""

from collections import Counter
from collections.abc import Callable, Iterator
from zoneinfo import ZoneInfo

from msgspec.structs import fields

from streamid.config.inputs import AN_ADDRESS, Input, Phasor, endpoint
from streamid.config.schema import Bus, Config, Meter
from streamid.config.values import host_and_port
from streamid.config.wiring import Term, Wiring, file_wiring, live_wiring
from streamid.errors import Fault, listing, suggestion
from streamid.textual.text import folded, has_controls

_OF_FILES = {"files", "encoding", "time_column", "time_unit", "time_zone", "date_order", "require"}
_KEYS = {
    "c37.118": {"address", "listen", "id"},
    "sogno": {"topic", "id"},
    "villas": {"topic"},
    "wide": _OF_FILES | {"stamped"},
    "long": _OF_FILES | {"channel_column", "value_column"},
    "meters": _OF_FILES | {"channel_column", "value_column", "meter_column", "stamped", "quantities"},
}
_UNITS = {
    "v": ("V", "kV"),
    "p": ("W", "kW", "MW", "Wh", "kWh"),
    "q": ("var", "kvar", "Mvar", "varh", "kvarh"),
}
_WHOLE, _POLAR, _RECTANGULAR = ("phasor",), ("magnitude", "angle"), ("real", "imaginary")
_FORMS: dict[str, list[tuple[str, ...]]] = {
    "c37.118": [_WHOLE],
    "sogno": [_WHOLE],
    "villas": [_WHOLE, _POLAR, _RECTANGULAR],
    "wide": [_POLAR, _RECTANGULAR, _WHOLE],
    "long": [_POLAR, _RECTANGULAR],
}
_READABLE: dict[str, tuple[Callable[[str], object], str]] = {
    "address": (endpoint, AN_ADDRESS),
    "listen": (host_and_port, 'a host and port, as in "127.0.0.1:4713"'),
    "encoding": ("".encode, 'an encoding such as "cp1250"'),
    "time_zone": (ZoneInfo, 'a time zone such as "Europe/Zurich"'),
}


def input_faults(config: Config) -> Iterator[Fault]:
    faults = [
        fault for k, table in enumerate(config.inputs, 1) for fault in _of_input(table, f"input[{k}]", config)
    ]
    yield from faults
    yield from _shared_ports(config)
    if not faults:
        for wiring in (live_wiring(config), file_wiring(config)):
            yield from _of_wiring(wiring, config)
        sources = (term.source for terms in live_wiring(config).values() for term in terms)
        formats = {(source.where, config.inputs[source.input].format) for source in sources if source.where}
        if mixed := [repr(topic) for topic, count in Counter(t for t, _ in formats).items() if count > 1]:
            yield Fault("input.topic", f"{listing(mixed)} cannot carry two formats")


def _of_input(table: Input, key: str, config: Config) -> Iterator[Fault]:
    foreign = set().union(*_KEYS.values()) - _KEYS[table.format]
    for field in fields(table):
        if field.name in foreign and getattr(table, field.name) is not None:
            yield Fault(f"{key}.{field.encode_name}", f"is not a key of the format {table.format!r}")
    for name, (read, expected) in _READABLE.items():
        try:
            if text := getattr(table, name):
                read(text)
        except (ValueError, LookupError, OSError):
            yield Fault(f"{key}.{name}", f"{text!r} is not {expected}")
    yield from _of_source(table, key, config)
    if table.format == "meters":
        yield from _of_meters(table, key)
        return

    if not table.has_channels and table.format != "wide":
        yield Fault(key, "maps no channel; give it a voltage and a current, or [[input.bus]] tables")
    elif not config.buses and table.has_channels:
        yield Fault(f"{key}.buses", "is required, unless [[bus]] tables name the buses")
    for name in dict.fromkeys(table.named_buses):
        if name not in config.bus_names:
            yield Fault(f"{key}.bus", f"{name!r} is not a bus{suggestion(name, config.bus_names)}")
    for name, count in Counter(bus.name for bus in table.buses).items():
        if count > 1:
            yield Fault(
                f"{key}.bus", f"{name!r} is listed {count} times; to sum currents, give `current` a list"
            )
    for place, own in [(key, table), *((f"{key}.bus[{k}]", bus) for k, bus in enumerate(table.buses, 1))]:
        for kind, phasor in [
            ("voltage", own.voltage),
            *(("current", current) for current in own.currents or ()),
        ]:
            if phasor and (message := _phasor_fault(phasor, table, own.angle_unit or table.angle_unit)):
                yield Fault(f"{place}.{kind}", message)


def _of_meters(table: Input, key: str) -> Iterator[Fault]:
    quantities = table.quantities or ()
    if table.has_channels or table.only is not None:
        yield Fault(key, "maps phasors or buses, but a file of meters needs only [[input.quantity]] tables")
    if not any(quantity.name[0] == "v" for quantity in quantities):
        yield Fault(f"{key}.quantity", 'must name a voltage, such as name = "v_mag"')
    if table.value_column and not table.channel_column:
        yield Fault(f"{key}.value_column", "needs channel_column, which says what each value is")
    for source, count in Counter(folded(quantity.source) for quantity in quantities).items():
        if count > 1:
            yield Fault(f"{key}.quantity", f"{source!r} is mapped {count} times")
    for k, quantity in enumerate(quantities, 1):
        place, units = f"{key}.quantity[{k}]", _UNITS[quantity.name[0]]
        if quantity.unit and quantity.unit not in units:
            yield Fault(f"{place}.unit", f"{quantity.name!r} is in {' or '.join(units)}, not {quantity.unit}")
        elif quantity.register and not (quantity.unit or "").endswith("h"):
            yield Fault(f"{place}.register", 'needs a unit of energy, such as "kWh"')
        if quantity.name[0] == "v" and (
            quantity.export or [q.name for q in quantities].count(quantity.name) > 1
        ):
            yield Fault(place, "is a voltage, which can be neither an export nor a sum")


def _of_source(table: Input, key: str, config: Config) -> Iterator[Fault]:
    if table.format == "c37.118":
        if not (table.address or table.listen):
            yield Fault(f"{key}.address", "is required, unless the device sends by itself to `listen`")
        if isinstance(table.id, str):
            yield Fault(f"{key}.id", "must be the stream's IDCODE, a whole number without quotes")
    elif not table.is_of_files:
        if not table.topic:
            yield Fault(f"{key}.topic", "is required")
        elif set(table.topic) & set("+#") or has_controls(table.topic):
            yield Fault(
                f"{key}.topic", "must hold no wildcard or control character; {bus} stands for each bus"
            )
        elif table.topic.startswith(f"{config.mqtt.prefix}/") and "/frames/" in table.topic:
            yield Fault(f"{key}.topic", "is kept for streamid's own formats; choose another")


def _phasor_fault(phasor: Phasor, table: Input, angle_unit: str | None) -> str | None:
    parts, forms = phasor.parts, _FORMS[table.format]
    if tuple(parts) not in forms:
        return f"expected {', or '.join(' and '.join(f'`{key}`' for key in form) for form in forms)}"
    if len(set(map(len, parts.values()))) > 1:
        return f"{' and '.join(parts)} must have as many channels each"
    names = [name for names in parts.values() for name in names]
    if len(set(names)) < len(names):
        return "names a channel twice"
    if not phasor.scale:
        return "scale must not be zero"
    if table.format == "villas" and not all(name.isdecimal() for name in names):
        return "the channels of VILLASnode are positions, counted from 0"
    if table.format == "villas" and "angle" in parts and not angle_unit:
        return 'needs angle_unit, "rad" or "deg", since VILLASnode does not say'
    if table.format == "sogno" and not all("/" in name for name in names):
        return 'a phasor of SOGNO is a component and a phase, as in "BUS1/A"'
    return None


def _shared_ports(config: Config) -> Iterator[Fault]:
    for listen, count in Counter(table.listen for table in config.inputs if table.listen).items():
        sharing = [table for table in config.inputs if table.listen == listen]
        ids = {table.id for table in sharing if table.id is not None and not table.address}
        if count > 1 and len(ids) < count:
            yield Fault("input.listen", f"inputs that share {listen} need an id each, and no address")


def _of_wiring(wiring: Wiring, config: Config) -> Iterator[Fault]:
    buses: dict[str, list[str]] = {}
    # Meters at one bus may share its voltage transformers.
    sites = {bus.name: bus.site for bus in config.buses}
    read = {(sites.get(name, name), _channels(term)) for name, terms in wiring.items() for term in terms}
    voltages = Counter(channels for _, channels in read if channels[0] == "voltage")
    for bus in config.buses:
        if (terms := wiring.get(bus.name)) is not None:
            for message in _of_bus(terms, bus, config):
                buses.setdefault(message, []).append(repr(bus.name))
            if terms and voltages[_channels(terms[0])] > 1:
                message = "has the voltage of another bus; put {bus} in the names, or use [[input.bus]]"
                buses.setdefault(message, []).append(repr(bus.name))
    yield from (Fault("input", f"bus {listing(names)} {message}") for message, names in buses.items())


def _channels(term: Term) -> tuple[object, ...]:
    return term.kind, term.source, *term.parts.values()


def _of_bus(terms: list[Term], bus: Bus, config: Config) -> Iterator[str]:
    kinds = Counter(term.kind for term in terms)
    if kinds["voltage"] != 1:
        yield "has a voltage in more than one input" if kinds["voltage"] else "has no voltage"
    if kinds["current"] and not bus.has_current:
        yield "has a current, and no_load" if bus.no_load else "has a current, and no `toward`"
    elif bus.has_current and not kinds["current"]:
        remedy = (
            "take `toward` from its [[meter]]"
            if isinstance(bus, Meter)
            else "give its [[bus]] no_load = true"
        )
        yield f"has no current; map one, or {remedy}"
    if len(set(map(_channels, terms))) < len(terms):
        yield "has the same channels twice"
    if len({config.inputs[term.source.input].format == "c37.118" for term in terms}) > 1:
        yield "has channels both of the bridge and of MQTT, which cannot be joined"
    counts = {len(names) for term in terms for names in term.parts.values()}
    if config.feeder.phases == 1 and 2 in counts:
        yield "needs one channel in each key, or three"
    if config.feeder.phases == 3:
        if terms and (lateral := terms[0].lateral):
            yield from [f"needs a channel in each key for each of its phases, {lateral}"] * (
                counts != {len(lateral)}
            )
        elif counts - {3}:
            yield "needs three channels in each key, since feeder.phases is 3, or `phases` in its [[bus]]"
        if any(term.line_to_line for term in terms):
            yield "has line-to-line voltages, which lack the zero sequence; set feeder.phases = 1"
