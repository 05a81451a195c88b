"""Each sensor's errors and noise, as the estimate lists them."""

import numpy as np

from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.elements import THREE_PHASES
from streamid.estimate import Channel, Sensor
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.prepare.bands import Scale
from streamid.metering.transformers import SIGMA_OF_CLASS


def sensors(evidence: Evidence) -> tuple[Sensor, ...]:
    """Return the errors and the noise of each meter's sensors, phase by phase.

    A current that is idle or absent is listed with the errors that its class allows, and with no noise.
    """
    fit, model, metering, config = evidence.fit, evidence.model, evidence.proposal.metering, evidence.config
    noise, classes = np.sqrt(fit.noise[Scale.FAST].sensors), fit.classes
    columns = {
        "ratio_error": np.abs(model.gains) - 1,
        "ratio_sigma": model.gain_sigmas[:, 0],
        "phase_error": np.angle(model.gains),
        "phase_sigma": model.gain_sigmas[:, 1],
        "transformer_class": classes,
        "magnitude_noise": noise[:, 0],
        "angle_noise": noise[:, 1] / np.maximum(fit.anchor.rms, noise[:, 1] + 1e-100),
    }
    places = zip(metering.kind.tolist(), metering.meter.tolist(), metering.phase.tolist(), strict=True)
    rows = np.column_stack([*columns.values()]).tolist()
    channels = {
        place: Channel(**dict(zip(columns, row, strict=True)))
        for place, row in zip(places, rows, strict=True)
    }
    median_class = float(np.median(classes[metering.kind == metering.kind.max()]))
    ratio_sigma, phase_sigma = (median_class * SIGMA_OF_CLASS[CURRENT]).tolist()
    idle = Channel(
        **dict(zip(columns, [0.0, ratio_sigma, 0.0, phase_sigma, median_class, 0.0, 0.0], strict=True))
    )
    return tuple(
        Sensor(
            bus=config.bus_names[meter.pmu],
            phase=THREE_PHASES[metering.labels[phase]] if config.feeder.phases == 3 else None,
            voltage=channels[VOLTAGE, k, phase],
            current=channels.get((CURRENT, k, phase), idle),
        )
        for k, meter in enumerate(metering.meters)
        for phase in sorted(map(THREE_PHASES.index, meter.phases), key=lambda index: metering.labels[index])
    )
