"""The public functions. See docs/python.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from streamid import arguments
from streamid.arguments import Settings
from streamid.arrays import Complexes, Floats
from streamid.config.loading import for_recording, with_laterals, with_method, with_voltages_alone
from streamid.config.schema import Method, Solver
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.ingest.frame_rate import with_frame_rate
from streamid.ingest.frames import Rows

if TYPE_CHECKING:
    from streamid.estimation.estimator import Outcome

_FRAMES_AT_ONCE = 250_000


def identify(
    time: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike,
    *,
    frames: ArrayLike = 1,
    buses: Sequence[str] | None = None,
    config: Settings = None,
    method: Method | None = None,
    solver: Solver | None = None,
) -> Estimate:
    """Estimate a feeder's lines from its phasors, as `streamid identify` does from a recording.

    Args:
        time: [instants] Unix seconds or `datetime64`, in UTC and in any order.
        voltage: [instants, buses] or [instants, buses, 3] Complex volts, line to neutral. NaN is missing.
            A phase that is NaN or 0 throughout is one that the bus lacks.
        current: Likewise. Complex amperes, positive into the grid.
        frames: How many frames each row is the mean of: one number, or one for each instant.
        buses: The columns' names. By default those of `config`, or else "0", "1" and so on.
        config: The path of a configuration file, or the same tables as a mapping.
        method: In place of the configured one.
        solver: Likewise.

    Returns:
        The estimate over the last window. Look at its `verdict` before you use it.

    Raises:
        InputError: An argument or the configuration is at fault, or the data cannot support the method.
    """
    return _outcome(time, voltage, current, frames, buses, config, method, solver).estimate


def identify_readings(time: ArrayLike, readings: Mapping[str, ArrayLike], *, config: Settings) -> Estimate:
    """Estimate a feeder from meters without angles, such as smart meters, as `streamid identify` does.

    Args:
        time: [instants] The start of each interval, as Unix seconds or `datetime64`, in UTC and in any order.
        readings: [instants] volts, watts or vars under each heading, such as "home1.v_mag" or "home1.p". NaN
            is missing. A pandas DataFrame will do.
        config: The path of a configuration file, or the same tables as a mapping. It must name the records.

    Returns:
        The estimate over the last window. Look at its `verdict` before you use it.

    Raises:
        InputError: An argument, the configuration or the records are at fault.
    """
    from streamid.ingest.layout import with_meters_of
    from streamid.ingest.meters.readings import meters_in_arrays
    from streamid.ingest.recording import Recording
    from streamid.offline import estimate_from_recording
    from streamid.records.loading import with_records

    seconds, settings = arguments.seconds(time), arguments.settings(config)
    meters = meters_in_arrays(seconds, arguments.readings(readings, len(seconds)), "readings")
    recording = Recording((), settings, meters)
    return estimate_from_recording(recording, with_records(with_meters_of(recording, settings, None)))[0]


@dataclass(frozen=True)
class Information:
    """What the data and the priors say of the branches. Rows 2k and 2k + 1 are g and b of branch k."""

    estimate: Estimate
    branches: tuple[tuple[str, str | None], ...]
    """The two buses of each; a shunt's second is None."""
    admittance: Complexes
    """[branches] Siemens."""
    matrix: Floats
    """The Fisher information, in 1/S²."""
    bound: Floats
    """Its inverse: the Cramér-Rao bound on the covariance."""
    expected_error: float
    """The root mean square of ‖Ŷ − Y‖ / ‖Y‖ at that bound."""


def fisher_information(
    time: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike,
    *,
    frames: ArrayLike = 1,
    buses: Sequence[str] | None = None,
    config: Settings = None,
    method: Method | None = None,
    solver: Solver | None = None,
) -> Information:
    """Make an estimate as `identify` does, and return it with its Fisher information and Cramér-Rao bound.

    With three phases they are those of the positive sequence.
    """
    from streamid.estimation.report.outlook import expected_error
    from streamid.estimation.solver.algebra import invert

    outcome = _outcome(time, voltage, current, frames, buses, config, method, solver)
    estimate, network, matrix = outcome.estimate, outcome.positive.network, outcome.positive.information
    if matrix is None:
        raise InputError(f"method: {estimate.solve.method!r} has no Fisher information; use 'mle' or 'map'")
    nodes, bound = (*estimate.buses, None), invert(matrix)
    branches = tuple((estimate.buses[a], nodes[b]) for a, b in network.ends.tolist())
    return Information(estimate, branches, network.admittance, matrix, bound, expected_error(network, bound))


def denoise(
    estimate: Estimate, voltage: ArrayLike, current: ArrayLike, *, config: Settings = None
) -> tuple[Complexes, Complexes]:
    """The likeliest true voltages and currents: the nearest to these that obey the estimate's I = Y V.

    Args:
        estimate: Of the feeder, from these data or from others.
        voltage: As for `identify`, with the columns in the order of `estimate.buses`.
        current: Likewise.
        config: It gives the sensors' noise and the currents' directions.

    Returns:
        The voltages and currents, in the same shape and directions. A row with a missing value is all NaN.

    Raises:
        InputError: An argument is at fault, or the estimate does not account for all currents.
    """
    from streamid.estimation.paper.denoising import denoised

    volts, amperes = arguments.phasors(voltage, current)
    if volts.shape[1] != len(estimate.buses):
        raise InputError(f"voltage: expected a column for each of the estimate's {len(estimate.buses)} buses")
    if estimate.unmetered_load or estimate.meters:
        raise InputError(
            "estimate: it found load without a PMU, so the measured currents do not obey I = Y V"
        )
    if any(element.changes_level for element in estimate.elements):
        raise InputError("estimate: its buses are at several voltage levels; denoise takes one")
    admittance = estimate.admittance if volts.ndim == 2 else estimate.admittance_phase
    if admittance is None:
        raise InputError("estimate: it has no phase matrix; pass the positive sequence alone")
    return denoised(admittance.to_array(), volts, amperes, arguments.settings(config).among(estimate.buses))


def _outcome(
    time: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike,
    frames: ArrayLike,
    buses: Sequence[str] | None,
    config: Settings,
    method: Method | None,
    solver: Solver | None,
) -> "Outcome":
    # Importing Numba takes a second, which programs that only read estimates need not spend.
    from streamid.offline import estimate_from_rows
    from streamid.records.loading import with_records

    seconds = arguments.seconds(time)
    volts, amperes = arguments.phasors(voltage, current, len(seconds))
    weight = arguments.weights(frames, len(seconds))

    settings = with_method(arguments.settings(config), method, solver, "arguments")
    names = arguments.names(buses, settings, volts.shape[1])
    settings = with_frame_rate(for_recording(settings, names, 3 if volts.ndim == 3 else 1, "buses"), seconds)
    alone = arguments.without_current(amperes, names) if settings.meters else ()
    settings = with_voltages_alone(settings, set(alone) - {meter.name for meter in settings.meters})
    settings = with_records(with_laterals(settings, arguments.laterals(volts, names)))
    columns = [names.index(name) for name in settings.bus_names]
    pieces = (
        Rows.of_phasors(seconds[rows], volts[rows][:, columns], amperes[rows][:, columns], weight[rows])
        for rows in np.array_split(np.argsort(seconds, kind="stable"), volts.size // _FRAMES_AT_ONCE + 1)
    )
    return estimate_from_rows(pieces, settings, "voltage and current")
