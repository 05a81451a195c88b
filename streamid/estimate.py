"""The estimate: one value for Python programs, MQTT, HTTP and files. See docs/estimate.md."""

from datetime import datetime
from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct, field

from streamid.arrays import Complexes

Verdict = Literal["good", "provisional", "poor_fit"]


class Span(Struct, frozen=True, kw_only=True):
    """The data behind an estimate."""

    start: datetime
    end: datetime
    samples: int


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

    def to_array(self) -> Complexes:
        """Y as a dense matrix, [buses, buses]."""
        size = max(self.row) + 1
        matrix = np.zeros((size, size), dtype=np.complex128)
        matrix[self.row, self.col] = np.array(self.g) + 1j * np.array(self.b)
        return matrix


class Line(Struct, frozen=True, kw_only=True):
    """A series impedance between two buses. The sigmas are standard deviations in ohms."""

    from_bus: str = field(name="from")
    to_bus: str = field(name="to")
    r_ohm: float
    x_ohm: float
    r_sigma: float
    x_sigma: float
    certainty: float
    """The probability that the line is there, against the nearest models without it."""
    may_be_equivalent: bool
    """It is part of a triangle, which is how a junction without a PMU appears."""


class Shunt(Struct, frozen=True, kw_only=True):
    """An admittance from a bus to ground; b is positive for a capacitor. The sigmas are in siemens."""

    bus: str
    g_siemens: float
    b_siemens: float
    g_sigma: float
    b_sigma: float


class Reason(Struct, frozen=True, kw_only=True):
    """Why a verdict is not `good`: a stable code for programs, and a message for people."""

    code: str
    message: str


class Estimate(Struct, frozen=True, kw_only=True):
    """A model of the feeder, and how far it can be trusted."""

    format: int = 1
    feeder: str
    nominal_kv: float
    verdict: Verdict
    misfit: float
    """The variance of the residuals over that which the noise explains; about 1 for a right model."""
    window: Span
    buses: tuple[str, ...]
    admittance: Admittance
    lines: tuple[Line, ...]
    shunts: tuple[Shunt, ...]
    reasons: tuple[Reason, ...]
    events: tuple[dict[str, str], ...] = ()

    def to_json(self) -> str:
        """The document that the daemon publishes."""
        return msgspec.json.encode(self).decode()
