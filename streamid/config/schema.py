"""The keys of the configuration, with their types, ranges and defaults. See docs/configuration.md."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

DEFAULT_FRAMES_PER_SECOND = 50
MOST_FRAMES_PER_SECOND = 1000

Name = Annotated[str, Meta(min_length=1, max_length=200)]
# The upper bound is there to refuse TOML's inf.
Positive = Annotated[float, Meta(gt=0, le=1e9)]
Sigma = Annotated[float, Meta(ge=1e-9, le=0.1)]
Ohms = Annotated[float, Meta(ge=0, le=1e9)]


class Table(Struct, frozen=True):
    """A table of the TOML file."""


class Feeder(Table, frozen=True):
    name: Name | None = None
    nominal_kv: Positive | None = None
    frames_per_second: Annotated[float, Meta(gt=0, le=MOST_FRAMES_PER_SECOND)] | None = None
    phases: Literal[1, 3] = 1
    source: Name | tuple[Name, ...] = ()

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.source,) if isinstance(self.source, str) else self.source


class Sensor(Table, frozen=True):
    magnitude_sigma: Sigma | None = None
    angle_sigma: Sigma | None = None
    transformer_class: Annotated[float, Meta(ge=0, le=10)] | None = None


class Sensors(Table, frozen=True):
    voltage: Sensor = Sensor()
    current: Sensor = Sensor()


class Bus(Table, frozen=True):
    name: Name
    rated_current: Positive | None = None
    current_direction: Literal["injection", "load"] = "injection"
    sensors: Sensors = Sensors()


class Window(Table, frozen=True):
    average_seconds: Annotated[float, Meta(gt=0, le=3600)] = 60
    wait_seconds: Annotated[float, Meta(ge=0, le=3600)] = 5
    length_hours: Positive = 168

    @property
    def capacity(self) -> int:
        """How many samples the window holds."""
        return round(self.length_hours * 3600 / self.average_seconds)


class Estimator(Table, frozen=True):
    every_minutes: Positive = 5
    backend: Literal["auto", "cpu", "gpu"] = "auto"


class Mqtt(Table, frozen=True):
    host: Name = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 1883
    prefix: Name = "streamid"


class Http(Table, frozen=True):
    listen: str = "127.0.0.1:9464"

    @property
    def address(self) -> tuple[str, int]:
        """Host and port. Raises ValueError where `listen` lacks either."""
        host, _, port = self.listen.rpartition(":")
        if not host or not 0 <= int(port) <= 65535:
            raise ValueError(self.listen)
        return host.strip("[]"), int(port)


class State(Table, frozen=True):
    directory: str | None = None


class KnownLine(Table, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    r_ohm: Ohms
    x_ohm: Ohms
    tolerance: Positive = 0.05


class Prior(Table, frozen=True):
    lines: tuple[KnownLine, ...] = field(name="line", default=())


class Config(Table, frozen=True):
    feeder: Feeder = Feeder()
    sensors: Sensors = Sensors()
    buses: tuple[Bus, ...] = field(name="bus", default=())
    window: Window = Window()
    estimator: Estimator = Estimator()
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    state: State = State()
    prior: Prior = Prior()

    @property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(bus.name for bus in self.buses)

    @property
    def frame_rate(self) -> float:
        return self.feeder.frames_per_second or DEFAULT_FRAMES_PER_SECOND
