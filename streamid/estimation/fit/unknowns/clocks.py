"""Meters that keep their own time. If a clock errs, all phasors of its meter turn together."""

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complexes, Flags, Floats
from streamid.averaging.samples import VOLTAGE
from streamid.estimation.fit.response import Response
from streamid.metering.meters import Metering


def clock_members(metering: Metering) -> Flags:
    """Return [clocks, channels] which channels each clock times.

    Synchronised meters share the first clock.
    """
    is_own = metering.own_clocks[metering.pmu]
    members = np.vstack([~is_own, metering.meter == np.unique(metering.meter[is_own])[:, None]])
    return np.asarray(members[members.any(axis=1)])


def nominal_voltages(response: Response, values: Complexes) -> Complexes:
    """Return [channels] the voltages with no load, if the input voltages are as usual in these samples."""
    tableau = response.tableau
    inputs = tableau.predicted[response.inputs[tableau.is_voltage[response.inputs]]]
    if np.count_nonzero(clock_members(tableau.proposal.metering)[:, inputs].any(axis=1)) > 1:
        # The angles between these voltages are not measured, so the source is taken to be balanced.
        return np.asarray(
            response.power_flow(tableau.nominal_forcing())[tableau.node_of_channel] * tableau.is_used
        )
    voltages = values[:, inputs][np.all(values[:, inputs] != 0, axis=1)]
    usual = np.sum(voltages * np.exp(-1j * np.angle(voltages[:, :1])), axis=0) / max(len(voltages), 1)
    forcing = csr_array((usual, tableau.row_of_channel[inputs], [0, len(inputs)]), (1, tableau.rows))
    return np.asarray(response.states(forcing)[0, tableau.node_of_channel] * tableau.is_used)


def aligned(values: Complexes, metering: Metering, nominal: Complexes) -> Complexes:
    """Return the values [samples, channels], turned so that each clock's voltages have their nominal angles.

    `nominal` [channels] are the voltages with no load. Only the small angle of the voltage drops is then left
    to be estimated.
    """
    members = clock_members(metering)
    weights = np.exp(-1j * np.angle(nominal)) * (metering.kind == VOLTAGE) / np.maximum(np.abs(nominal), 1e-9)
    angles: Floats = np.angle(values @ (members * weights * (nominal != 0)).T)
    return np.asarray(values * np.exp(-1j * angles)[:, members.argmax(axis=0)])
