"""What an estimate says of the data behind it, whichever search has found its circuit."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from streamid.arrays import Floats, Integers
from streamid.estimate import Span
from streamid.estimation.search.anchoring import Topology


@dataclass(frozen=True)
class Setting:
    span: Span
    sources: Integers
    volts: float
    """Nominal, line to neutral, at the first source."""
    backend: str
    noise: Floats
    """[2, phases or 1, meters, 2] Of one frame: in volts or amperes, and in radians."""
    labels: tuple[int, ...]
    """The meters' phases in the circuit's order."""
    swing: float = 0.0
    """Of the resistances, as a share."""

    @classmethod
    def of(cls, topology: Topology) -> "Setting":
        measurements = topology.measurements
        levels, adjustments, channels = measurements.levels, measurements.adjustments, measurements.channels
        source, summary = measurements.sources[0], measurements.summary
        at_source = levels.rms_voltage[source] * abs(adjustments.referral[source])
        level = np.abs(adjustments.referral) ** np.array([[1], [-1]])
        noise = np.sqrt(channels.weights(levels.rating)) * np.stack([level, channels.angle_sigma], axis=-1)
        return cls(
            span=span_of(summary.start, summary.end, summary.samples),
            sources=measurements.sources,
            volts=float(levels.nominal_volts if adjustments.is_one_level else at_source),
            backend=measurements.device.name,
            noise=noise[:, None],
            labels=tuple(measurements.labels),
            swing=topology.swing,
        )


def span_of(start: float, end: float, samples: int) -> Span:
    """From Unix seconds."""
    return Span(
        start=datetime.fromtimestamp(start, UTC), end=datetime.fromtimestamp(end, UTC), samples=samples
    )
