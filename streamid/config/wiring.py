"""The inputs, worked out bus by bus: which channels of which source make each voltage and current."""

from collections.abc import Callable, Iterator, Sequence
from glob import escape as as_pattern
from typing import Literal, NamedTuple

from msgspec.structs import asdict

from streamid.config.inputs import Input, Measurements, Phasor
from streamid.config.schema import Config
from streamid.textual.text import topic_level

Kind = Literal["voltage", "current"]
_BUS = "{bus}"


class Source(NamedTuple):
    """What tells one device's channels from another's of the same name."""

    input: int
    """Its place among the configuration's inputs."""
    where: str = ""
    """A topic, or a pattern of files."""
    id: str = ""


class Term(NamedTuple):
    """A bus's voltage, or one of the currents that it sums."""

    kind: Kind
    source: Source
    parts: dict[str, tuple[str, ...]]
    """As in `Phasor`."""
    factor: float
    """To volts line to neutral or amperes, both RMS; but for `line_to_line`."""
    angle_unit: str | None
    line_to_line: bool
    lateral: str | None = None
    """The phases of a bus that has fewer than three."""


Wiring = dict[str, list[Term]]
"""By bus. The voltage comes first."""


def live_wiring(config: Config) -> Wiring:
    return _wiring(config, lambda table: not table.is_of_files)


def file_wiring(config: Config) -> Wiring:
    return _wiring(config, lambda table: table.is_of_files and table.format != "meters")


def _wiring(config: Config, chosen: Callable[[Input], bool]) -> Wiring:
    wiring: Wiring = {}
    idle = {bus.name for bus in config.buses if not bus.has_current}
    phases = {bus.name: bus.phases for bus in config.buses}
    pmus = [bus.name for bus in config.buses if bus.is_pmu]
    for number, table in enumerate(config.inputs):
        for bus in _buses(table, pmus) if chosen(table) else ():
            own = next((own for own in table.buses if own.name == bus), Measurements())
            # A current that is given for all buses is not meant for one without load.
            inherited = {**asdict(table), "currents": None} if bus in idle else asdict(table)
            given = inherited | {key: value for key, value in asdict(own).items() if value is not None}
            measurements = Measurements(**{key: given[key] for key in Measurements.__struct_fields__})
            wiring.setdefault(bus, []).extend(
                terms(bus, _source(number, table, bus), measurements, phases.get(bus, "abc"))
            )
    return {bus: sorted(own, key=lambda term: term.kind != "voltage") for bus, own in wiring.items()}


def _buses(table: Input, configured: Sequence[str]) -> list[str]:
    is_for_all = (table.voltage or table.currents) and table.only is None
    return list(dict.fromkeys([*(configured if is_for_all else ()), *table.named_buses]))


def _source(number: int, table: Input, bus: str) -> Source:
    if table.is_of_files:
        return Source(number, (table.files or "*").replace(_BUS, as_pattern(bus)))
    device = "" if table.id is None else str(table.id).replace(_BUS, bus)
    return Source(number, (table.topic or "").replace(_BUS, topic_level(bus)), device)


def terms(bus: str, source: Source, given: Measurements, phases: str) -> Iterator[Term]:
    """Of three channels, a lateral takes those of its own phases."""

    def chosen(names: tuple[str, ...]) -> tuple[str, ...]:
        own = [names["abc".index(phase)] for phase in "abc" if phase in phases] if len(names) == 3 else names
        return tuple(name.replace(_BUS, bus) for name in own)

    def term(kind: Kind, phasor: Phasor, factor: float) -> Term:
        parts = {key: chosen(names) for key, names in phasor.parts.items()}
        factor *= phasor.scale * (0.5**0.5 if given.amplitude == "peak" else 1)
        line_to_line = kind == "voltage" and given.voltages == "line_to_line"
        return Term(
            kind, source, parts, factor, given.angle_unit, line_to_line, phases if len(phases) < 3 else None
        )

    if given.voltage:
        volts = 1000 if given.voltage_unit == "kV" else 1
        yield term(
            "voltage", given.voltage, volts / (3**0.5 if given.voltages == "line_to_line_magnitude" else 1)
        )
    for current in given.currents or ():
        yield term("current", current, 1000 if given.current_unit == "kA" else 1)
