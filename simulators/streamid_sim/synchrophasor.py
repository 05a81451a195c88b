"""Writes the frames of IEEE C37.118.2, as a concentrator does. It shares no code with the reader."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.config import schema
from streamid_sim.feeder import Feeder

_TIME_BASE = 1_000_000


@dataclass(frozen=True)
class Concentrator:
    """A station for each bus: its voltages, its currents, one analog value and one digital word."""

    stations: tuple[str, ...]
    phases: int
    rate: int
    full_scale: Floats
    """[stations, 2] The most volts and amperes that integers can hold."""
    id: int = 1
    integer: bool = False
    rectangular: bool = False
    hertz: int = 50
    revision: int = 0

    @classmethod
    def of(cls, feeder: Feeder, rate: int, **options: Any) -> "Concentrator":
        volts = np.full(len(feeder.buses), 1.2 * feeder.nominal_volts)
        full_scale = np.column_stack([volts, 4 * feeder.rated_current])
        hertz = schema.Feeder(frames_per_second=rate).hertz
        return cls(feeder.buses, feeder.phases, rate, full_scale, hertz=hertz, **options)

    def configuration(self, time: float) -> bytes:
        letters = ["1"] if self.phases == 1 else "ABC"
        names = [
            *(f"{kind}{letter}" for kind in "VI" for letter in letters),
            "TEMP",
            *(f"D{k}" for k in range(16)),
        ]
        form = (not self.rectangular) | (0 if self.integer else 0b1110)
        body = struct.pack(">IH", _TIME_BASE, len(self.stations))
        for number, (station, steps) in enumerate(zip(self.stations, self._steps.tolist(), strict=True), 101):
            body += _padded(station) + struct.pack(">5H", number, form, 2 * self.phases, 1, 1)
            body += b"".join(map(_padded, names))
            body += b"".join(
                struct.pack(">I", kind << 24 | step) * self.phases for kind, step in enumerate(steps)
            )
            body += struct.pack(">IIHH", 1, 0xFFFF, self.hertz == 50, self.revision)
        return self._frame(3, time, body + struct.pack(">h", self.rate))

    def data(self, time: Floats, polar: Floats, status: Integers | int = 0) -> list[bytes]:
        """From values [rows, stations, 4 phases] as `Rows` has them, where NaN is absent."""
        # [rows, stations, V or I, phases, magnitude or angle]
        values = polar.reshape(*polar.shape[:2], self.phases, 2, 2).swapaxes(2, 3).copy()
        phasor = values[..., 0] * np.exp(1j * values[..., 1])
        parts = (phasor.real, phasor.imag) if self.rectangular else (np.abs(phasor), np.angle(phasor))
        values = np.stack(parts, axis=-1)
        if self.integer:
            step = 1e-5 * self._steps[:, :, None]
            values /= np.stack([step, step if self.rectangular else np.full(step.shape, 1e-4)], axis=-1)
            values = np.nan_to_num(np.clip(values.round(), -0x7FFF, 0x7FFF), nan=-0x8000)
        number = ">i2" if self.integer else ">f4"
        fields = [
            ("status", ">u2"),
            ("phasors", number, values.shape[2:]),
            ("others", number, 3),
            ("word", ">u2"),
        ]
        blocks = np.zeros(polar.shape[:2], fields)
        blocks["status"], blocks["phasors"], blocks["others"], blocks["word"] = status, values, (20, 0, 25), 5
        return [self._frame(0, own, row.tobytes()) for own, row in zip(time.tolist(), blocks, strict=True)]

    @property
    def _steps(self) -> Integers:
        return np.ceil(self.full_scale / 0x7FFF * 1e5).astype(np.int64)

    def _frame(self, kind: int, time: float, body: bytes) -> bytes:
        stamp = divmod(round(time * _TIME_BASE), _TIME_BASE)
        frame = struct.pack(">BBHHII", 0xAA, kind << 4 | 2, len(body) + 16, self.id, *stamp) + body
        return frame + struct.pack(">H", crc_hqx(frame, 0xFFFF))


def _padded(name: str) -> bytes:
    return name.encode()[:16].ljust(16)
