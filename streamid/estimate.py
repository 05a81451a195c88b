"""The estimate: one value for Python programs, MQTT, HTTP and files. See docs/reference/estimate.md."""

import math
from datetime import UTC, datetime
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct, field
from msgspec.structs import force_setattr

from streamid.arrays import Complexes
from streamid.textual.times import aware

Verdict = Literal["good", "provisional", "poor_fit"]
LEFT_OUT = ("bad_data", "incomplete", "unsettled", "superseded")
"""The causes for which a sample may be no evidence. "outage" is a further key, where there was one."""
SAME_LEVEL = 0.14
"""Taps and drops account for less than this, in the logarithm of a ratio of voltages."""
_CERTAIN, _DETERMINED = 0.9999, 0.2
"""A probability, and a sigma over its impedance, near which the verdict turns."""


def _put_in_utc(struct: Struct, *names: str) -> None:
    """A document that another tool has saved again may have its times in any zone, or in none."""
    for name in names:
        force_setattr(struct, name, aware(getattr(struct, name)).astimezone(UTC))


class Span(Struct, frozen=True, kw_only=True):
    """The data behind an estimate."""

    start: datetime
    end: datetime
    samples: int

    def __post_init__(self) -> None:
        _put_in_utc(self, "start", "end")


class Admittance(Struct, frozen=True, kw_only=True):
    """Y = g + jb in siemens, in coordinate form with both triangles, indexed by the estimate's buses."""

    row: tuple[int, ...]
    col: tuple[int, ...]
    g: tuple[float, ...]
    b: tuple[float, ...]

    @classmethod
    def from_array(cls, matrix: Complexes) -> "Admittance":
        row, col = np.nonzero(matrix)
        values = matrix[row, col]
        return cls(
            row=tuple(row.tolist()),
            col=tuple(col.tolist()),
            g=tuple(values.real.tolist()),
            b=tuple(values.imag.tolist()),
        )

    def to_array(self, size: int | None = None) -> Complexes:
        """Y as a dense matrix, [buses, buses]."""
        size = size or max(self.row) + 1
        matrix = np.zeros((size, size), dtype=np.complex128)
        matrix[self.row, self.col] = np.array(self.g) + 1j * np.array(self.b)
        return matrix


class Ohms(Struct, frozen=True, kw_only=True, omit_defaults=True):
    r_ohm: float
    x_ohm: float
    ratio: float | None = None
    """For a transformer on the wrong tap, its secondary voltage over its primary voltage at no load."""

    @property
    def ohms(self) -> complex:
        return complex(self.r_ohm, self.x_ohm)


class Impedance(Ohms, frozen=True, kw_only=True):
    """The sigmas are standard deviations."""

    r_sigma: float
    x_sigma: float
    ratio_sigma: float | None = None


class Line(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A series impedance between two buses. The sigmas are standard deviations in ohms."""

    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    phases: str | None = None
    """In alphabetical order. An estimate that an earlier release has stored has none."""
    r_ohm: float
    x_ohm: float
    r_sigma: float
    x_sigma: float
    certainty: float
    """The probability that the line is there, against the nearest models without it."""
    may_be_equivalent: bool
    """It is part of a triangle, which is how a junction without a PMU appears."""
    zero: Impedance | None = None
    """Of the zero sequence, where there are three phases and such a current flows."""

    @property
    def is_doubtful(self) -> bool:
        """Whether it may not be there, or its impedance is hardly known."""
        size, sigma = math.hypot(self.r_ohm, self.x_ohm), max(self.r_sigma, self.x_sigma)
        return self.certainty < _CERTAIN or sigma > _DETERMINED * size


Standing = Literal["measured", "partly_measured", "unmeasured"]
Windings = Literal[
    "wye-wye", "delta-wye", "wye-delta", "delta-delta", "open-delta-a", "open-delta-b", "open-delta-c"
]
OPEN_DELTAS: tuple[Windings, ...] = ("open-delta-a", "open-delta-b", "open-delta-c")
"""By the phase that runs straight through."""
Matrix = tuple[tuple[float, ...], ...]


class Element(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What joins two buses of the circuit. Impedances are in ohms, at the voltage of `to_bus`."""

    kind: Literal["line", "switch", "regulator", "transformer"]
    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    phases: str
    standing: Standing
    r_ohm: float
    x_ohm: float
    """Self less mutual: for three phases, the positive sequence."""
    r_sigma: float
    x_sigma: float
    r_matrix_ohm: Matrix
    x_matrix_ohm: Matrix
    r_matrix_sigma: Matrix
    x_matrix_sigma: Matrix
    ratio: tuple[float, ...] | None = None
    """For each phase, the voltage at `to_bus` over that at `from_bus`, with no load."""
    shift: float | None = None
    """Radians, by which the first leads the second."""
    winding: Windings | None = None
    """Of a regulator or transformer of three phases. A wye that is not earthed counts as a delta."""
    in_service: bool = True
    name: str | None = None
    """On record. A bank has those of its units, with spaces between."""
    differs: bool = False
    """Whether a difference from the records speaks of it, or of a section that it is in."""
    length_m: float | None = None
    conductor: str | None = None
    """Both are on record, if the records have them."""
    recorded: Ohms | None = None
    """The impedance on record, of an element that the meters see."""

    @property
    def changes_level(self) -> bool:
        """Whether it is in the model, and more than a tap sets its two sides apart."""
        is_far = abs(math.log((self.ratio or (1,))[0] or 1)) > SAME_LEVEL or abs(self.shift or 0) > SAME_LEVEL
        return is_far and self.standing != "unmeasured"


class Shunt(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An admittance from a bus to ground; b is positive for a capacitor. The sigmas are in siemens."""

    bus: str
    g_siemens: float
    b_siemens: float
    g_sigma: float
    b_sigma: float
    phases: str | None = None
    g_matrix_siemens: Matrix | None = None
    b_matrix_siemens: Matrix | None = None
    """Over those phases, where they have been fitted one by one."""


class Reason(Struct, frozen=True, kw_only=True):
    """Why a verdict is not `good`: a stable code for programs, and a message for people."""

    code: str
    message: str


class Note(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Something to know that does not bear on the verdict, such as a record that the data contradict."""

    code: str
    subject: str
    """What it is about. Unlike the message, this stays the same from one estimate to the next."""
    message: str
    bus: str | None = None


class Solve(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """How the values were found, and why the solver stopped."""

    method: str
    solver: str
    backend: str
    stop: str
    message: str
    steps: int
    objective: float
    zones: int | None = None
    """In how many zones the feeder was fitted, if it has too many meters for one fit."""
    proposers: tuple[str, ...] = ()
    """Those that put a circuit forward. The last is the one whose circuit was chosen."""
    kernel: str | None = None
    """The linear algebra that gave the values: "tableau", or "nodal" for the paper's methods."""
    last_full_fit: datetime | None = None
    """If this estimate only updates an earlier one: the end of that estimate's samples."""


class Measurement(Struct, frozen=True, kw_only=True):
    """A line that is worth measuring by hand."""

    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    error_after: float
    """The expected error, if this line and those listed before it were known exactly."""


class Outlook(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What the Cramér-Rao bound says of the error ‖Ŷ − Y‖ / ‖Y‖, given that the topology is right."""

    expected_error: float
    target_error: float
    window_hours_needed: float | None = None
    """None where no amount of such data would do."""
    hours_to_target: float | None = None
    """None where the window is too short to hold that much."""
    worth_measuring: tuple[Measurement, ...]


class Channel(Struct, frozen=True, kw_only=True):
    """A transformer and its PMU input. It reads (1 + ratio_error) exp(j phase_error) of the truth."""

    ratio_error: float
    ratio_sigma: float
    phase_error: float
    phase_sigma: float
    transformer_class: float
    """As stated, or as learned."""
    magnitude_noise: float
    """In volts or amperes, of white noise in each frame that would make the samples as noisy as they are."""
    angle_noise: float
    """Likewise, in radians."""


class Sensor(Struct, frozen=True, kw_only=True, omit_defaults=True):
    bus: str
    phase: str | None = None
    """Where there are three."""
    voltage: Channel
    current: Channel


class Meter(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Where a PMU stands, on a feeder that has few."""

    name: str
    bus: str
    toward: str | None = None


class Group(Struct, frozen=True, kw_only=True):
    """Meters that share a phase and a transformer."""

    transformer: str
    """The bus that the transformer feeds. If none has been found, this is the first bus of the circuit."""
    phase: str
    """The phase that the meters share, or "abc" in a balanced model."""
    meters: tuple[str, ...]


class Ends(Struct, frozen=True, kw_only=True):
    from_bus: str = field(name="from")
    to_bus: str = field(name="to")


EventKind = Literal[
    "change_detected",
    "line_opened",
    "line_closed",
    "impedance_changed",
    "shunt_changed",
    "bus_silent",
    "bus_back",
    "sensor_fault",
    "sensor_recovered",
    "outage_began",
    "outage_ended",
]


class Event(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Something that happened to the grid or to a sensor."""

    id: str
    """The same whenever the same event is reported."""
    kind: EventKind
    time: datetime
    detected: datetime
    """The data time at which it was reported."""
    from_bus: str | None = field(name="from", default=None)
    to_bus: str | None = field(name="to", default=None)
    bus: str | None = None
    cause: str | None = None
    candidates: tuple[Ends, ...] = ()
    """Where the meters cannot tell which switch it was: those that it may have been, the likeliest first."""
    buses: tuple[str, ...] = ()
    """Of an outage: the metered buses that have gone dead, or that are live again."""
    message: str

    def __post_init__(self) -> None:
        _put_in_utc(self, "time", "detected")


DifferenceKind = Literal[
    "line_missing",
    "line_not_in_service",
    "impedance_differs",
    "phases_differ",
    "ratio_differs",
    "transformer_differs",
]


class Suspect(Struct, frozen=True, kw_only=True):
    """One error in the records that would explain a difference."""

    names: tuple[str, ...]
    """The elements to go and check, the likeliest first."""
    message: str
    probability: float


class Difference(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A place where the utility's model is wrong."""

    kind: DifferenceKind
    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    confirmed: bool
    """False where the estimate itself is in doubt."""
    recorded: Ohms | None = None
    measured: Impedance | None = None
    """From the data alone."""
    off_by: float | None = None
    """|recorded − measured| / |measured|, where both have the line in service."""
    phases: str | None = None
    """The true phases, where those differ."""
    load: str | None = None
    """The customer, where the difference concerns only one."""
    message: str
    suspects: tuple[Suspect, ...] = ()
    """The likeliest first."""


class Levels(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What the planner's studies give at one bus. A value is None if the records lack what it needs."""

    three_phase_fault_a: float | None = None
    earth_fault_a: float | None = None
    voltage_pu: float | None = None
    """The lowest of its phases, with the loads on record."""


class Consequence(Struct, frozen=True, kw_only=True):
    """What the differences from the records change at one bus."""

    bus: str
    recorded: Levels
    measured: Levels


class Estimate(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A model of the feeder, and how far it can be trusted."""

    format: int
    feeder: str
    nominal_kv: float
    frequency_hz: int | None = None
    verdict: Verdict
    misfit: float
    """The variance of the residuals over that which the noise explains; about 1 for a right model."""
    window: Span
    buses: tuple[str, ...]
    sources: tuple[str, ...] = ()
    admittance: Admittance
    """With three phases, of the positive sequence."""
    admittance_zero: Admittance | None = None
    admittance_negative: Admittance | None = None
    admittance_phase: Admittance | None = None
    """Row 3k + p is phase p of bus k."""
    lines: tuple[Line, ...]
    elements: tuple[Element, ...] = ()
    shunts: tuple[Shunt, ...]
    sensors: tuple[Sensor, ...]
    meters: tuple[Meter, ...] = ()
    """Only where they are few, and `lines` are the sections between them."""
    groups: tuple[Group, ...] = ()
    """The smart meters by transformer and phase. It is empty if the feeder has records."""
    positions: dict[str, tuple[float, float]] = {}
    """East and north, of the buses that the records of such a feeder place."""
    records: str | None = None
    """The file that such a feeder's `elements` are corrections of."""
    left_out: dict[str, int]
    """How many of the window's samples are no evidence for this model, by cause."""
    reasons: tuple[Reason, ...]
    notes: tuple[Note, ...]
    unmetered_load: tuple[str, ...]
    """The buses near which load has no PMU."""
    solve: Solve
    outlook: Outlook | None = None
    differences: tuple[Difference, ...] | None = None
    """From the utility's model, worst first. None if there is none, or too few samples to hold against it."""
    consequences: tuple[Consequence, ...] = ()
    """Of those differences: at each meter, and then at the other buses where they are largest."""
    events: tuple[Event, ...]

    @property
    def is_plain(self) -> bool:
        """Whether `elements` has nothing but what `lines` has too."""
        lines = {frozenset((line.from_bus, line.to_bus)) for line in self.lines}
        return all(own.kind == "line" and {own.from_bus, own.to_bus} in lines for own in self.elements)

    @property
    def has_whole_circuit(self) -> bool:
        """Whether `elements` is the whole circuit around the meters, as on record or as drawn from them."""
        return bool(self.records) or bool(self.groups)

    @property
    def has_laterals(self) -> bool:
        """Whether some bus with a PMU lacks a phase."""
        return any(own.phase for own in self.sensors) and len(self.sensors) < 3 * len(self.buses)

    def to_json(self) -> str:
        """The document that the daemon publishes."""
        return msgspec.json.encode(self).decode()
