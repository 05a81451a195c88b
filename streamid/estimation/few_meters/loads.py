"""The unmetered loads as random currents, and what the metered currents then say of everything else.

Each lump changes from one sample to the next independently of the others, with a variance in proportion to
its size on record, as a sum of many small customers does. The meters show how much their groups really
change, and the records only share that out. Given the metered currents, any other quantity has the usual
Gaussian mean, which is linear in them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complexes, Floats
from streamid.estimation.few_meters.response import Response

_CUSTOMER = 200.0
"""Volt-amperes. A load of S changes in a minute by √(S × this): a house of 1 kVA by 0.45 kVA."""
_ELSEWHERE, _ANYWHERE = 0.1, 1e-3
"""The share of a load that may be elsewhere on the chains beside it, and anywhere at all."""
_USUAL_LOAD = 1e5
"""Volt-amperes of a feeder that has no loads on record."""
_BROAD = 0.1
"""Of nominal: a source's voltage is left so free that no voltage says anything of the loads."""
_EXACT = 1e-3
"""Of a current's spread: the noise that keeps meters which read the same from contradicting each other."""
_ROUNDS = 4


def sizes(response: Response) -> Floats:
    """[lumps] Volt-amperes on record, with a little everywhere, since records miss and misplace loads."""
    lumps, circuit = response.skeleton.lumps, response.skeleton.circuit
    own = np.abs([lump.power for lump in lumps])
    at_bus, on_chain = np.zeros(len(circuit.buses)), np.zeros(len(circuit.elements))
    for lump, size in zip(lumps, own, strict=True):
        if lump.chain is None:
            at_bus[lump.bus] += size
        else:
            on_chain[lump.chain] += size
    near = [
        (on_chain[k] + at_bus[list(e.ends)].sum()) / len(e.phases) for k, e in enumerate(circuit.elements)
    ]
    spread = [at_bus[lump.bus] / 3 if lump.chain is None else near[lump.chain] for lump in lumps]
    anywhere = _ANYWHERE * own.sum() or _USUAL_LOAD
    return np.asarray(own + _ELSEWHERE / 3 * np.array(spread) + anywhere / len(lumps))


def restlessness(response: Response, power: Floats) -> Floats:
    """[lumps] The amperes by which lumps of so many volt-amperes change in a minute."""
    volts = np.abs(response.lump_volts)
    return np.asarray(np.sqrt(_CUSTOMER * power) / np.where(volts > 0, volts, np.inf))


@dataclass(frozen=True, eq=False)
class Loads:
    response: Response
    sigma: Floats
    """[causes] Of their changes."""

    @classmethod
    def on_record(cls, response: Response) -> "Loads":
        amperes = restlessness(response, sizes(response))
        return cls(response, np.r_[amperes, _BROAD * np.abs(response.source_volts)])

    def scaled_to(self, moments: Complexes) -> "Loads":
        """To the mean products [currents, currents] of the metered changes, by MacKay's iteration."""
        loads, count = self, len(self.response.lump_volts)
        for _ in range(_ROUNDS):
            gain, share = loads.gain[:count], loads.shares
            found = np.sum((gain @ moments * gain.conj()).real, axis=1)
            if not (is_seen := share > _EXACT**2).any():
                break
            factor = np.clip(found / np.where(is_seen, share, 1), 1e-4, 1e4)
            factor[~is_seen] = np.average(factor[is_seen], weights=loads.sigma[:count][is_seen] ** 2)
            loads = Loads(self.response, np.r_[loads.sigma[:count] * np.sqrt(factor), loads.sigma[count:]])
        return loads

    @cached_property
    def of_currents(self) -> Complexes:
        """[currents, causes] For one sigma of each cause."""
        return np.asarray(self.response.of_channels[self.response.is_current] * self.sigma)

    @cached_property
    def gain(self) -> Complexes:
        """[causes, currents] The mean of each cause, in its sigmas, for an ampere at each channel."""
        spread = np.linalg.norm(self.of_currents, axis=1)
        spread = np.maximum(spread, _EXACT**2 * spread.max(initial=0)) + 1e-300
        left, values, right = np.linalg.svd(self.of_currents / spread[:, None], full_matrices=False)
        return np.asarray(right.conj().T * (values / (values**2 + _EXACT**2)) @ left.conj().T / spread)

    @cached_property
    def shares(self) -> Floats:
        """[lumps] Each one's share of the variance of the group that the meters read it with."""
        return np.asarray(
            np.sum(self.gain * self.of_currents.T, axis=1).real[: len(self.response.lump_volts)]
        )

    def given(self, rows: Complexes, voltages: list[int]) -> Complexes:
        """[rows, channels] The means of quantities [rows, causes], given the currents and these voltages."""
        response, both = self.response, np.vstack([rows, self.response.of_channels[voltages]]) * self.sigma
        by_currents = both @ self.gain
        rest = both - by_currents @ self.of_currents
        by_voltages = np.linalg.lstsq(rest[len(rows) :].T, rest[: len(rows)].T)[0].T
        means = np.zeros((len(rows), len(response.channels)), dtype=np.complex128)
        means[:, voltages] = by_voltages
        means[:, response.is_current] = by_currents[: len(rows)] - by_voltages @ by_currents[len(rows) :]
        return means
