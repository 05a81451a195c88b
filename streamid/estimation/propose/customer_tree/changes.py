"""The changes of voltage and of load from each sample to the next, from which the circuit is drawn."""

from collections.abc import Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Flags, Floats, Integers
from streamid.config.schema import Config, Meter
from streamid.estimation.prepare.readings import Readings, spread

_MAX_STEPS, _CLIPPED_SIGMAS = 3000, 6
_CONTAINED_RANGE, _CONTAINED_SIGMAS = (0.6, 1.4), 5
"""A load is downstream of a line meter if its changes clearly appear there, by a factor in this range."""
_SUPPLY_SHARE = 0.5
"""A meter at a bus reads the feeder's supply if the others' loads explain this share of its variance."""
_NEGLIGIBLE_SHARE = 0.05
"""A line meter feeds no unmetered load if only this share of its changes is left unexplained."""
_MAX_LOADS_FOR_ANGLE = 100
_TYPICAL_ANGLE, _ANGLE_SIGMA = 0.5, 0.4
"""The typical angle of a line's impedance and its standard deviation, in radians."""


@dataclass(frozen=True, eq=False)
class Changes:
    """Arrays are [steps, channels], with 0 for an unknown value. A channel is one phase of one meter."""

    meter: Integers
    """[channels] The place of each channel's meter in the configuration."""
    label: Integers
    """[channels] The phase with which the meter labels each channel: 0, 1 or 2."""
    voltage: Floats
    """Per unit."""
    is_known: Flags
    """Where the voltage's step is known, and can be trusted."""
    power: Complexes
    """The change of the power drawn. For a line meter, the loads of meters downstream are subtracted."""
    supply: int | None = None
    """The meter that reads all the current of the feeder, if there is one."""

    @classmethod
    def of(cls, readings: Readings, config: Config, unfit: Set[int]) -> "Changes":
        """Return the changes of the meters that were heard. The voltages of the `unfit` ones are left out."""
        readings = readings[-_MAX_STEPS:]
        meter, label = np.nonzero(readings.volts)
        voltage, is_there = readings.voltage[:, meter, label], readings.is_known[:, meter]
        sizes = np.abs(voltage) / readings.volts[meter, label]
        is_there &= sizes > 0
        is_known = is_there[readings.followed] & is_there[readings.followed + 1]
        # Over the voltage, since it is a current that makes a drop.
        power = -voltage * readings.current[:, meter, label].conj() / np.where(is_there, sizes, 1)
        is_fit = is_known & ~np.isin(meter, [*unfit])
        steps = readings.steps(sizes) * is_fit
        limit = _CLIPPED_SIGMAS * spread(steps, 0.99).max(initial=0)
        changes = cls(meter, label, steps.clip(-limit, limit), is_fit, readings.steps(power) * is_known)
        return changes._without_flows(config)

    def __len__(self) -> int:
        return len(self.voltage)

    def among(self, channels: Integers) -> "Changes":
        """Return the changes of these channels only, keeping the impedance angle found from all."""
        voltage, is_known, power = (
            self.voltage[:, channels],
            self.is_known[:, channels],
            self.power[:, channels],
        )
        some = Changes(self.meter[channels], self.label[channels], voltage, is_known, power)
        vars(some)["angle"] = self.angle
        return some

    @cached_property
    def common(self) -> Floats:
        """[steps] The mean step of all the voltages, which is mostly the source's."""
        return np.asarray(self.voltage.sum(axis=1) / np.maximum(self.is_known.sum(axis=1), 1))

    @cached_property
    def apart(self) -> Floats:
        """Each voltage's changes, minus the mean change of all voltages."""
        return np.asarray((self.voltage - self.common[:, None]) * self.is_known)

    @cached_property
    def angle(self) -> float:
        """The usual angle of the impedances in radians: that with which the loads explain the voltages best.

        Where P and Q move together, all angles do alike, and the typical one is taken.
        """
        chosen = np.argsort(-np.linalg.norm(self.power, axis=0))[: min(len(self) // 4, _MAX_LOADS_FOR_ANGLE)]
        power, voltages = self.power[:, chosen], self.apart[:, chosen]

        def misfit(angle: float) -> float:
            loads = (power * np.exp(-1j * angle)).real
            left = np.sum((voltages - loads @ np.linalg.lstsq(loads, voltages, rcond=1e-8)[0]) ** 2, axis=0)
            return float(
                len(self) * np.log(left + 1e-300).mean() + ((angle - _TYPICAL_ANGLE) / _ANGLE_SIGMA) ** 2
            )

        return min(np.arange(0.05, 1.4, 0.1).tolist(), key=misfit) if len(chosen) else _TYPICAL_ANGLE

    @cached_property
    def load(self) -> Floats:
        """The part of each power that lowers a voltage across an impedance of the usual angle."""
        return np.asarray((self.power * np.exp(-1j * self.angle)).real)

    def _without_flows(self, config: Config) -> "Changes":
        """Subtract the loads of downstream meters from each meter on a line or at the supply."""
        watts = np.zeros((len(self), len(config.buses)))
        np.add.at(watts.T, self.meter, self.power.real.T)
        sizes, power, supply = np.linalg.norm(watts, axis=0), self.power.copy(), None
        is_flow = np.array(
            [isinstance(bus, Meter) or bus.name in config.feeder.sources for bus in config.buses]
        )
        largest = int(sizes.argmax())
        others = watts.sum(axis=1) - watts[:, largest]
        share = (watts[:, largest] @ others) ** 2 / ((sizes[largest] * np.linalg.norm(others)) ** 2 + 1e-300)
        is_supply = (
            share > _SUPPLY_SHARE
            and np.count_nonzero(sizes) > 2
            and sizes[largest] ** 2 > (others @ others) / 2
        )
        if is_supply or config.buses[largest].site in config.feeder.sources:
            supply, is_flow[largest] = largest, True
            power[:, self.meter == largest] = 0
        for meter in (m for m in np.argsort(sizes).tolist() if is_flow[m] and sizes[m] and m != supply):
            smaller = np.flatnonzero((sizes < sizes[meter]) & (np.linalg.norm(watts, axis=0) > 0))
            sign, contained = _contained(watts[:, meter], watts[:, smaller])
            watts[:, meter] = sign * watts[:, meter] - watts[:, smaller[contained]].sum(axis=1)
            is_left = np.linalg.norm(watts[:, meter]) > _NEGLIGIBLE_SHARE * sizes[meter]
            own = self.meter == meter
            rest = power[:, np.isin(self.meter, smaller[contained])].sum(axis=1, keepdims=True) / own.sum()
            power[:, own], watts[:, meter] = (
                (sign * power[:, own] - rest) * is_left,
                watts[:, meter] * is_left,
            )
        return replace(self, power=power, supply=supply)


def _contained(flow: Floats, loads: Floats) -> tuple[int, Flags]:
    """Return a line meter's sign as a load, and which of the `loads` [steps, any] are downstream of it."""
    inverse = np.linalg.pinv(loads.T @ loads, hermitian=True)
    shares = inverse @ (loads.T @ flow)
    is_clear = np.abs(shares) > _CONTAINED_SIGMAS * np.std(flow - loads @ shares) * np.sqrt(
        inverse.diagonal()
    )
    sign = 1 if shares[is_clear].sum() > 0 else -1  # a meter on a line counts what it carries as fed in
    return sign, np.asarray(
        is_clear & (_CONTAINED_RANGE[0] < sign * shares) & (sign * shares < _CONTAINED_RANGE[1])
    )
