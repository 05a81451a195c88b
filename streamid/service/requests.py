"""What passes between the daemon and the solver's process, after the configuration."""

from typing import NamedTuple

from streamid.averaging.samples import Samples
from streamid.config.schema import Window
from streamid.estimate import Estimate, Event
from streamid.feeder_state import FeederState
from streamid.ingest.meters.batch import Batch


class Past(NamedTuple):
    """For a new process: samples that an earlier one has checked, and what came of them."""

    samples: Samples
    events: tuple[Event, ...]
    estimate: Estimate | None


class OfMeters(NamedTuple):
    """Samples or readings that are sent to the solver's process for one estimate with smart meters."""

    part: Batch | Samples


class Done(NamedTuple):
    """Ends a request: `Past`s, `Doubt`s, `Samples` and `OfMeters`. Each is small, to save memory."""

    estimate: bool
    on_events: bool
    """Whether events call for an estimate too."""


class Answer(NamedTuple):
    estimate: Estimate | None = None
    """None without a failure, if none was due."""
    seconds: float = 0.0
    failure: str = ""
    events: tuple[Event, ...] = ()
    state: FeederState | None = None
    """The voltages and currents of the last sample, if the last estimate applies to it."""
    dead_buses: int = 0
    """How many metered buses are dead in the last sample that has been checked."""
    checked: int | None = None
    """The number of the first sample that has not been checked. None where the process was lost."""
    on_gpu: bool = False
    """Where the next solve will run."""
    gpu_failures: int = 0
    """In the life of the process."""
    repeat: bool = False
    """Whether a failed solve is worth another try at once."""
    meters_window: Window | None = None
    """The sample length and the window length that were used, if the estimate is from smart meters."""
