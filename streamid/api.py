"""The public functions. See docs/reference/python.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamid import arguments
from streamid.arguments import Settings
from streamid.arrays import Complexes, Floats
from streamid.config.loading import with_laterals, with_method, with_voltages_alone
from streamid.config.schema import Config, Method, Solver
from streamid.errors import InputError
from streamid.estimate import Estimate
from streamid.ingest.frame_rate import with_frame_rate
from streamid.ingest.frames import Rows
from streamid.ingest.layout import Pmus, with_meters
from streamid.ingest.meters.readings import Found, meters_in_columns

_FRAMES_AT_ONCE = 250_000
_ORIGIN = "voltage and current"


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
    readings: tuple[ArrayLike, Mapping[str, ArrayLike]] | None = None,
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
        readings: The times and the readings of meters without angles, as `identify_readings` takes them.

    Returns:
        The estimate over the last window. Look at its `verdict` before you use it.

    Raises:
        InputError: An argument or the configuration is at fault, or the data cannot support the method.
    """
    from streamid.offline import estimate_from_meters

    settings = with_method(arguments.settings(config), method, solver, "arguments")
    meters = _meters(*readings, has_pmus=True) if readings else Found({}, [], [])
    return estimate_from_meters(*_prepared(time, voltage, current, frames, buses, settings, meters), _ORIGIN)[
        0
    ]


def identify_readings(
    time: ArrayLike, readings: Mapping[str, ArrayLike], *, config: Settings = None
) -> Estimate:
    """Estimate a feeder from meters without angles, such as smart meters, as `streamid identify` does.

    Args:
        time: [instants] The start of each interval, as Unix seconds or `datetime64`, in UTC and in any order.
        readings: [instants] volts, watts or vars under each heading, such as "home1.v_mag" or "home1.p". NaN
            is missing. A pandas DataFrame will do.
        config: The path of a configuration file, or the same tables as a mapping.

    Returns:
        The estimate over the last window. Look at its `verdict` before you use it.

    Raises:
        InputError: An argument, the configuration or the records are at fault.
    """
    from streamid.offline import estimate_from_meters
    from streamid.records.loading import with_records

    meters = _meters(time, readings, has_pmus=False)
    stated = arguments.settings(config)
    settings, meters = with_meters(stated, Pmus((), 1), meters, "readings")
    return estimate_from_meters((), meters, with_records(settings, listed=set(stated.bus_names)), "readings")[
        0
    ]


def _meters(time: ArrayLike, readings: Mapping[str, ArrayLike], *, has_pmus: bool) -> Found:
    return meters_in_columns(
        arguments.readings(readings, arguments.seconds(time)), "readings", has_pmus=has_pmus
    )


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
    from streamid.offline import estimate_from_rows

    settings = with_method(arguments.settings(config), method, solver, "arguments")
    pieces, _, settings = _prepared(time, voltage, current, frames, buses, settings, Found({}, [], []))
    outcome = estimate_from_rows(pieces, settings, _ORIGIN)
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


def _prepared(
    time: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike,
    frames: ArrayLike,
    buses: Sequence[str] | None,
    settings: Config,
    meters: Found,
) -> tuple[Iterator[Rows], Found, Config]:
    """Check the phasors, and return their rows, the other meters, and a configuration for all of them."""
    # Importing Numba takes a second, which programs that only read estimates need not spend.
    from streamid.records.loading import with_records

    seconds = arguments.seconds(time)
    volts, amperes = arguments.phasors(voltage, current, len(seconds), min_buses=1 if meters.readings else 2)
    weight = arguments.weights(frames, len(seconds))

    names = arguments.names(buses, settings.without({*meters.readings, *meters.left_out}), volts.shape[1])
    listed = set(settings.bus_names)
    settings, meters = with_meters(settings, Pmus(names, 3 if volts.ndim == 3 else 1), meters, "buses")
    settings = with_frame_rate(settings, seconds)
    alone = arguments.without_current(amperes, names) if settings.meters or meters.readings else ()
    settings = with_voltages_alone(settings, set(alone) - {meter.name for meter in settings.meters})
    settings = with_records(with_laterals(settings, arguments.laterals(volts, names)), listed=listed)
    columns = [names.index(name) for name in settings.pmus.bus_names]
    pieces = (
        Rows.of_phasors(seconds[rows], volts[rows][:, columns], amperes[rows][:, columns], weight[rows])
        for rows in np.array_split(np.argsort(seconds, kind="stable"), volts.size // _FRAMES_AT_ONCE + 1)
    )
    return pieces, meters, settings
