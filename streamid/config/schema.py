"""The configuration's keys, with their types and defaults. See docs/reference/configuration.md."""

import math
from collections.abc import Sequence, Set
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from streamid.config.baseline import Baseline
from streamid.config.inputs import Input
from streamid.config.quantities import Quantities
from streamid.config.values import FileName, Name, Positive, Table, host_and_port

DEFAULT_FRAMES_PER_SECOND = 50
MOST_FRAMES_PER_SECOND = 1000
DEFAULT_SAMPLE_SECONDS, DEFAULT_WINDOW_HOURS = 60, 168
_RATES_AT_60_HZ = (12, 15, 30, 60, 120, 240)

Sigma = Annotated[float, Meta(ge=1e-9, le=0.1)]
Ohms = Annotated[float, Meta(ge=0, le=1e9)]
Pair = tuple[Name, Name]
Tolerance = Annotated[float, Meta(ge=1e-9, le=10)]
Phases = Literal[1, 3]
Method = Literal["map", "mle", "tls", "ols", "lasso"]
Solver = Literal["newton", "bcd", "bar", "admm"]
Distribution = Literal["gaussian", "laplace"]


class Feeder(Table, frozen=True):
    name: Name | None = None
    nominal_kv: Positive | None = None
    frames_per_second: Annotated[float, Meta(gt=0, le=MOST_FRAMES_PER_SECOND)] | None = None
    stated_phases: Phases | None = field(name="phases", default=None)
    source: Name | tuple[Name, ...] = ()
    stated_hertz: Literal[50, 60] | None = field(name="frequency_hz", default=None)

    @property
    def hertz(self) -> int:
        return self.stated_hertz or (60 if self.frames_per_second in _RATES_AT_60_HZ else 50)

    @property
    def phases(self) -> int:
        return self.stated_phases or 1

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
    stated_phases: str | None = field(name="phases", default=None)
    nominal_kv: Positive | None = None
    angles: Literal["own", "synchronised", "none"] | None = None
    rated_current: Positive | None = None
    current_direction: Literal["injection", "load"] = "injection"
    no_load: bool = False
    on_record: Name | int | None = None
    sensors: Sensors = Sensors()
    quantities: Quantities | None = field(name="_quantities", default=None)
    """The voltages and powers that a smart meter or SCADA point records. It is None for a PMU."""

    @property
    def phases(self) -> str:
        """Those that it has in a feeder of three, in alphabetical order."""
        return "".join(sorted((self.stated_phases or "abc").lower()))

    @property
    def site(self) -> str:
        """The bus whose voltage it reads."""
        return self.name

    @property
    def is_pmu(self) -> bool:
        """Whether it gives phasors, unlike a smart meter or a SCADA point."""
        return not self.quantities and self.angles != "none"

    @property
    def has_current(self) -> bool:
        """Whether its frames carry one."""
        return not self.no_load and (not self.quantities or bool(self.quantities.active))


class Meter(Bus, frozen=True, kw_only=True):
    """A PMU that reads a bus's voltage, and the current in one element there or none."""

    bus: Name
    toward: Name | None = None
    current_direction: Literal["injection", "load"] = field(name="_direction", default="injection")
    no_load: bool = field(name="_no_load", default=False)

    @property
    def site(self) -> str:
        return self.bus

    @property
    def has_current(self) -> bool:
        return self.toward is not None and super().has_current


class Customer(Bus, frozen=True, kw_only=True):
    """A meter that reads one load on record, which has the meter's name."""

    bus: Name
    load: Name
    """The name of the load, as the records spell it."""

    @property
    def site(self) -> str:
        return self.bus


class Window(Table, frozen=True):
    stated_seconds: Annotated[float, Meta(gt=0, le=3600)] | None = field(name="average_seconds", default=None)
    wait_seconds: Annotated[float, Meta(ge=0, le=3600)] = 5
    stated_hours: Positive | None = field(name="length_hours", default=None)

    @property
    def average_seconds(self) -> float:
        return self.stated_seconds or DEFAULT_SAMPLE_SECONDS

    @property
    def length_hours(self) -> float:
        return self.stated_hours or DEFAULT_WINDOW_HOURS

    @property
    def capacity(self) -> int:
        """How many samples the window holds."""
        return round(self.length_hours * 3600 / self.average_seconds)


class Estimator(Table, frozen=True):
    every_minutes: Positive = 5
    backend: Literal["auto", "cpu", "gpu"] = "auto"
    threads: Annotated[int, Meta(ge=1, le=256)] = 1
    method: Method = "map"
    solver: Solver = "newton"
    centring: bool | None = None
    covariance: Literal["pooled", "exact"] = "pooled"
    target_error: Annotated[float, Meta(ge=1e-9, le=1)] = 1e-3
    budget: Annotated[float, Meta(gt=0, le=1e6)] = 1.0

    @property
    def is_dense(self) -> bool:
        """Whether it is one of the paper's methods, which fit every pair of buses."""
        return (self.method, self.solver) != ("map", "newton")

    @property
    def is_least_squares(self) -> bool:
        return self.method in ("ols", "tls", "lasso")

    @property
    def centres(self) -> bool:
        return self.is_least_squares if self.centring is None else self.centring


class Mqtt(Table, frozen=True):
    host: Name = "127.0.0.1"
    stated_port: Annotated[int, Meta(ge=1, le=65535)] | None = field(name="port", default=None)
    prefix: Name = "streamid"
    stated_tls: bool | None = field(name="tls", default=None)
    ca_file: FileName | None = None
    cert_file: FileName | None = None
    key_file: FileName | None = None
    username: Name | None = None
    password_file: FileName | None = None

    @property
    def tls(self) -> bool:
        return bool(self.stated_tls or self.ca_file or self.cert_file)

    @property
    def port(self) -> int:
        return self.stated_port or (8883 if self.tls else 1883)

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"


class Http(Table, frozen=True):
    listen: str = "127.0.0.1:9464"

    @property
    def address(self) -> tuple[str, int]:
        return host_and_port(self.listen)


class Bridge(Table, frozen=True):
    listen: str | None = None
    backlog_seconds: Annotated[float, Meta(ge=1, le=3600)] = 300
    username: Name | None = None
    password_file: FileName | None = None


class State(Table, frozen=True):
    directory: FileName | None = None
    history_days: Positive = 30


class Ends(Table, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")

    @property
    def pair(self) -> Pair:
        return self.from_bus, self.to_bus


class KnownLine(Ends, frozen=True):
    r_ohm: Ohms | None = None
    x_ohm: Ohms | None = None
    tolerance: Tolerance = 0.05
    distribution: Distribution = "gaussian"

    @property
    def ohms(self) -> complex | None:
        return None if self.r_ohm is None or self.x_ohm is None else complex(self.r_ohm, self.x_ohm)


class Ratio(Table, frozen=True):
    """The impedance of `line` is `times` that of `other`."""

    line: Pair
    other: Pair
    times: Positive = 1
    tolerance: Tolerance = 0.05
    distribution: Distribution = "gaussian"


class Cable(Table, frozen=True):
    r_over_x: Positive
    lines: tuple[Pair, ...] | None = None
    """None for every line whose R/X no other record gives."""
    tolerance: Tolerance = 0.05
    distribution: Distribution = "gaussian"


class Prior(Table, frozen=True):
    lines: tuple[KnownLine, ...] = field(name="line", default=())
    absent: tuple[Ends, ...] = ()
    ratios: tuple[Ratio, ...] = field(name="ratio", default=())
    cables: tuple[Cable, ...] = field(name="cable", default=())
    no_other_lines: bool = False
    structure: Literal["symmetric", "laplacian"] = "symmetric"
    signs: bool = True
    sparsity: Positive | None = None
    adaptive: bool = True
    contrast: bool = False
    diagonal: bool = True

    @property
    def present(self) -> list[tuple[str, Pair]]:
        """Each line that a record says or implies is there, with the key of that record."""
        return [
            *(("prior.line", line.pair) for line in self.lines),
            *(("prior.ratio", pair) for ratio in self.ratios for pair in (ratio.line, ratio.other)),
            *(("prior.cable", pair) for cable in self.cables for pair in cable.lines or ()),
        ]


class Records(Table, frozen=True):
    file: FileName | None = None
    as_prior: bool = True
    tolerance: Tolerance | None = None
    least_difference: Annotated[float, Meta(ge=0, le=10)] = 0.01
    baseline: Baseline | None = field(name="_baseline", default=None)
    """Once the file has been read."""

    @property
    def is_drawn(self) -> bool:
        """Whether there are no records, so that a circuit inferred from the readings is used instead."""
        return bool(self.baseline and self.baseline.is_drawn)


class Config(Table, frozen=True):
    feeder: Feeder = Feeder()
    sensors: Sensors = Sensors()
    buses: tuple[Bus, ...] = field(name="bus", default=())
    """Every PMU: once the file has been read, its meters follow its buses here."""
    stated_meters: tuple[Meter, ...] = field(name="meter", default=())
    inputs: tuple[Input, ...] = field(name="input", default=())
    window: Window = Window()
    estimator: Estimator = Estimator()
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    bridge: Bridge = Bridge()
    state: State = State()
    prior: Prior = Prior()
    records: Records = Records()

    @property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(bus.name for bus in self.buses)

    @property
    def sites(self) -> tuple[str, ...]:
        """The buses that have a PMU."""
        return tuple(dict.fromkeys(bus.site for bus in self.buses))

    @property
    def meters(self) -> tuple[Meter, ...]:
        return tuple(bus for bus in self.buses if isinstance(bus, Meter))

    @property
    def lacks_angles(self) -> bool:
        """Whether some meter has no angles."""
        return any(bus.quantities for bus in self.buses)

    @property
    def pmus(self) -> "Config":
        """The configuration without the smart meters and the SCADA points."""
        return self.without({bus.name for bus in self.buses if not bus.is_pmu})

    @property
    def own_clocks(self) -> list[bool]:
        """For each meter, whether it is stated to keep its own time."""
        return [bus.angles == "own" for bus in self.buses]

    @property
    def has_laterals(self) -> bool:
        """Whether some bus lacks a phase."""
        return self.feeder.phases == 3 and any(len(bus.phases) < 3 for bus in self.buses)

    def among(self, names: Sequence[str]) -> "Config":
        """With a table for each of these buses, in this order, and for no other."""
        tables = dict(zip(self.bus_names, self.buses, strict=True))
        return replace(self, buses=tuple(tables.get(name) or Bus(name) for name in names))

    def with_own_clocks(self, names: Set[str]) -> "Config":
        """Return it with these PMUs keeping their own time, unless their angles are stated."""
        buses = (replace(bus, angles=bus.angles or "own") if bus.name in names else bus for bus in self.buses)
        return replace(self, buses=tuple(buses)) if names else self

    def without(self, names: Set[str]) -> "Config":
        """Without these buses, and without the records that name any of them."""
        if not names:
            return self
        prior = self.prior
        cables = (
            replace(c, lines=c.lines and tuple(filter(names.isdisjoint, c.lines))) for c in prior.cables
        )
        prior = replace(
            prior,
            lines=tuple(line for line in prior.lines if names.isdisjoint(line.pair)),
            absent=tuple(line for line in prior.absent if names.isdisjoint(line.pair)),
            ratios=tuple(ratio for ratio in prior.ratios if names.isdisjoint([*ratio.line, *ratio.other])),
            cables=tuple(cables),
            no_other_lines=False,
        )
        feeder = replace(self.feeder, source=tuple(bus for bus in self.feeder.sources if bus not in names))
        return replace(
            self, feeder=feeder, prior=prior, buses=tuple(b for b in self.buses if b.name not in names)
        )

    @property
    def estimates_kept(self) -> int:
        return math.ceil(self.state.history_days * 1440 / self.estimator.every_minutes)

    @property
    def frame_rate(self) -> float:
        return self.feeder.frames_per_second or DEFAULT_FRAMES_PER_SECOND
