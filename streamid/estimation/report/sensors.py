"""Each sensor's errors and noise, as the estimate lists them."""

from itertools import compress

import numpy as np

from streamid.config.schema import Config
from streamid.estimate import Channel, Sensor
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.report.setting import Setting


def sensors(model: Model, setting: Setting, config: Config) -> tuple[Sensor, ...]:
    fitted, order = model.fitted, np.argsort(setting.labels or [0])
    gain = 1 + fitted.by_channel(fitted.point.parameters)[:, order] @ np.array([1, 1j])
    sigma = fitted.by_channel(model.sigmas)[:, order]
    columns = {
        "ratio_error": np.abs(gain) - 1,
        "ratio_sigma": sigma[..., 0],
        "phase_error": np.angle(gain),
        "phase_sigma": sigma[..., 1],
        "transformer_class": fitted.classes[:, None],
        "magnitude_noise": setting.noise[..., 0],
        "angle_noise": setting.noise[..., 1],
    }
    table = np.stack(np.broadcast_arrays(*columns.values()), axis=-1).transpose(2, 1, 0, 3).tolist()
    phases = ("a", "b", "c") if config.feeder.phases == 3 else (None,)

    def channel(values: list[float]) -> Channel:
        return Channel(**dict(zip(columns, values, strict=True)))

    return tuple(
        Sensor(bus=name, phase=phase, voltage=channel(voltage), current=channel(current))
        for name, by_phase, present in zip(config.bus_names, table, fitted.metering.present.T, strict=True)
        for phase, (voltage, current) in compress(zip(phases, by_phase, strict=True), present)
    )
