"""Checks whether a metered bus at which lines branch (a hub) may really be at the end of a spur.

A meter with little load reads nearly the voltage of the junction that feeds it. If that junction has no
meter, a star around the meter fits, and the spur is missing from its path. Only the meter's own load can show
the spur. So a nearly idle meter has to disprove a spur, any other meter is doubted only on evidence, and a
meter with no load at all cannot be tested.
"""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Flags, Floats, Integers, to_host
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.errors import listing
from streamid.estimate import Reason
from streamid.estimation.check.determined import idle_buses
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.solver.algebra import real_form

_SIGMAS = 3
_NEARLY_IDLE_SHARE = 0.2
"""A load is nearly idle if its size or its variation is below this share of the median load's."""


def findings(evidence: Evidence) -> Iterator[Reason]:
    if hubs := [
        evidence.proposal.buses[bus].name for bus in np.flatnonzero(hidden_spurs(evidence) > 1).tolist()
    ]:
        yield Code.TOPOLOGY_UNCERTAIN.because(
            f"Bus {listing(hubs)} draws too little to show whether the lines meet there, or at a junction "
            "without a PMU that feeds it. Records of the circuit would tell."
        )


def hidden_spurs(evidence: Evidence) -> Floats:
    """Return [buses] the impedance of the spur that each bus may be on, or 0 if no spur is suspected.

    The impedance is given as a share of the impedance of the bus's path from the source.
    """
    proposal, circuit = evidence.proposal, evidence.unaided.circuit
    shares = np.zeros(len(circuit.buses))
    if not proposal.provenance.saw_one_sequence or evidence.fit.is_sketch:
        return shares
    squares = np.array([bus.volts for bus in circuit.buses]) ** 2
    paths, is_hub = np.zeros(len(shares), dtype=np.complex128), np.zeros(len(shares), np.bool_)
    for part, near, far in circuit.walk(circuit.sources[:1]):
        branch = circuit.branches[part]
        paths[far] = paths[near] + branch.ohms / squares[branch.ends[1]]
        is_hub[near] |= proposal.parts[part].section is None
    loads = np.setdiff1d(proposal.metered_buses, [*idle_buses(evidence), *circuit.sources])
    if not len(hubs := loads[is_hub[loads]]):
        return shares
    slope, information = _spur_slope_and_information(evidence.fit, hubs)
    covariance = np.linalg.pinv(information + 1e-100 * np.eye(2))
    sigma = evidence.widening * np.sqrt(evidence.fit.dispersion * np.trace(covariance, axis1=1, axis2=2) / 2)
    margin = np.where(_is_nearly_idle(evidence.fit, loads)[is_hub[loads]], _SIGMAS, -_SIGMAS) * sigma
    ohms = np.maximum(np.linalg.norm(covariance @ slope[..., None], axis=(1, 2)) + margin, 0)
    shares[hubs] = ohms / squares[hubs] / np.abs(paths[hubs])
    return shares


def _spur_slope_and_information(fit: Fit, hubs: Integers) -> tuple[Floats, Floats]:
    """Return the slope [hubs, 2] and the information [hubs, 2, 2] of R and X of a spur at each hub."""
    metering, predictor = fit.proposal.metering, fit.anchor.predictor
    voltages, currents = (
        np.flatnonzero(metering.kind == kind).reshape(len(metering.meters), -1)[hubs]
        for kind in (VOLTAGE, CURRENT)
    )
    columns = np.zeros(len(metering), dtype=np.int64)
    columns[predictor.input_channels] = np.arange(len(predictor.input_channels))
    slope, information = np.zeros((len(hubs), 2)), np.zeros((len(hubs), 2, 2))
    # In the mean, a spur looks like a sensor's gain.
    for rows in (rows for scale, rows in fit.rows[0].items() if scale != Scale.MEAN):
        ways = real_form(predictor.to_residuals[voltages.ravel()]) @ to_host(rows.weight.root)
        ways = (
            ways.reshape(2, *voltages.shape, -1).swapaxes(0, 1).reshape(len(hubs), 2 * voltages.shape[1], -1)
        )
        hub_currents = to_host(rows.inputs)[:, columns[currents]].swapaxes(0, 1)
        # [hubs, R or X, rows, 2 phases]
        drops = np.stack(
            [np.concatenate([drop.real, drop.imag], axis=2) for drop in (hub_currents, 1j * hub_currents)],
            axis=1,
        )
        pulls = (ways.reshape(-1, ways.shape[2]) @ to_host(rows.whitened).T).reshape(*ways.shape[:2], -1)
        slope += np.einsum("harc,hcr->ha", drops, pulls)
        information += np.einsum("harc,hbrc->hab", drops @ (ways @ ways.mT)[:, None], drops)
    return slope, information


def _is_nearly_idle(fit: Fit, loads: Integers) -> Flags:
    anchor, metering = fit.anchor, fit.proposal.metering
    volts = anchor.tableau.volts[anchor.tableau.row_of_channel] * (metering.kind == CURRENT)
    squares = anchor.rms**2, np.maximum(anchor.rms**2 - np.abs(anchor.mean) ** 2, 0)
    sizes = np.sqrt([np.bincount(metering.bus, square * volts**2)[loads] for square in squares])
    return np.asarray(np.any(sizes < _NEARLY_IDLE_SHARE * np.median(sizes, axis=1, keepdims=True), axis=0))
