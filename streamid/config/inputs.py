"""The keys of [[input]]: which channels of other systems measure which bus. See docs/reference/inputs.md."""

from typing import Annotated, Literal

from msgspec import Meta, field

from streamid.config.quantities import QuantityName
from streamid.config.values import FileName, Name, Table, host_and_port

Format = Literal["c37.118", "sogno", "villas", "wide", "long", "meters"]
TimeUnit = Literal["s", "ms", "us", "ns", "ticks", "excel"]
DateOrder = Literal["dmy", "mdy", "ymd"]
FILE_FORMATS = ("wide", "long", "meters")
AN_ADDRESS = 'an address such as "tcp://pmu1:4712" or "udp://pmu1:4713"'
USUAL_PORTS = {"tcp": 4712, "udp": 4713}

_Channel = Name | Annotated[int, Meta(ge=0)]
# Not a tuple of three: beside a constrained type in a union, that crashes msgspec.
Channels = _Channel | Annotated[tuple[_Channel, ...], Meta(min_length=1, max_length=3)] | None
"""One, or one for each phase."""


class Phasor(Table, frozen=True):
    phasor: Channels = None
    magnitude: Channels = None
    angle: Channels = None
    real: Channels = None
    imaginary: Channels = None
    scale: Annotated[float, Meta(ge=-1e9, le=1e9)] = 1

    @property
    def parts(self) -> dict[str, tuple[str, ...]]:
        """The channels of each key that is given, by phase."""
        given = {key: getattr(self, key) for key in ("phasor", "magnitude", "angle", "real", "imaginary")}
        return {
            key: tuple(map(str, names if isinstance(names, tuple) else [names]))
            for key, names in given.items()
            if names is not None
        }


class Measurements(Table, frozen=True, kw_only=True):
    """What an input says of all its buses, and may say again of one."""

    voltage: Phasor | None = None
    currents: tuple[Phasor, ...] | None = field(name="current", default=None)
    angle_unit: Literal["rad", "deg"] | None = None
    voltage_unit: Literal["V", "kV"] | None = None
    current_unit: Literal["A", "kA"] | None = None
    amplitude: Literal["rms", "peak"] | None = None
    voltages: Literal["line_to_neutral", "line_to_line", "line_to_line_magnitude"] | None = None


class Quantity(Table, frozen=True):
    """A column of a file of meters, or a label in its column of channels, and what that stands for."""

    name: QuantityName
    stated_source: Name | None = field(name="from", default=None)
    unit: Literal["V", "kV", "W", "kW", "MW", "Wh", "kWh", "var", "kvar", "Mvar", "varh", "kvarh"] | None = (
        None
    )
    register: bool = False
    export: bool = False

    @property
    def source(self) -> str:
        return self.stated_source or self.name


class InputBus(Measurements, frozen=True, kw_only=True):
    name: Name


class Input(Measurements, frozen=True, kw_only=True):
    format: Format
    only: tuple[Name, ...] | None = field(name="buses", default=None)
    buses: tuple[InputBus, ...] = field(name="bus", default=())

    address: Name | None = None
    listen: Name | None = None
    id: Name | Annotated[int, Meta(ge=0, le=65535)] | None = None
    topic: FileName | None = None

    files: FileName | None = None
    encoding: Name | None = None
    time_column: Name | None = None
    time_unit: TimeUnit | None = None
    time_zone: Name | None = None
    date_order: DateOrder | None = None
    require: dict[str, str | float] | None = None
    channel_column: Name | None = None
    value_column: Name | None = None
    meter_column: Name | None = None
    stamped: Literal["start", "end"] | None = None
    quantities: tuple[Quantity, ...] | None = field(name="quantity", default=None)

    @property
    def is_of_files(self) -> bool:
        return self.format in FILE_FORMATS

    @property
    def has_channels(self) -> bool:
        return bool(self.voltage or self.currents or self.buses)

    @property
    def named_buses(self) -> list[str]:
        return [*(self.only or ()), *(bus.name for bus in self.buses)]


def endpoint(address: str) -> tuple[str, str, int]:
    """The three parts of "tcp://host:port", of which only the host is needed. Raises ValueError."""
    transport, _, rest = address.rpartition("://")
    if (transport := transport.lower() or "tcp") not in USUAL_PORTS:
        raise ValueError(address)
    return transport, *host_and_port(rest, USUAL_PORTS[transport])
