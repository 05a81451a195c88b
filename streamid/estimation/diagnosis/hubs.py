"""Whether a meter that other lines hang on may really be at the end of a spur.

A meter with little load reads nearly the voltage of the junction that feeds it. If that junction has no
meter, a star around the meter fits, and the spur is missing from its path. Only the meter's own load can show
the spur. So a meter that is nearly idle has to disprove a spur, any other is doubted only on
evidence, and one with no load at all has to be taken at its word.
"""

import numpy as np

from streamid.arrays import Flags, Floats
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.search.anchoring import Topology
from streamid.estimation.solver.algebra import real_form

_SIGMAS = 3
_NEARLY_IDLE = 0.2
"""Of the median load, in its size or in its variation."""


def hidden_spurs(model: Model, topology: Topology) -> Floats:
    """[meters] How long a spur each may be on, over its path from the source. 0 where that is no question."""
    fitted, circuit, measurements = model.fitted, model.circuit, topology.measurements
    meters, squares = (
        fitted.metering.meters,
        np.abs(circuit.no_load_voltages(source := int(measurements.sources[0]))) ** 2,
    )
    paths, is_hub = np.zeros(len(circuit.buses), dtype=np.complex128), np.zeros(len(circuit.buses), np.bool_)
    for part, near, far in circuit.walk([source]):
        branch = circuit.branches[part]
        paths[far] = paths[near] + branch.ohms / squares[branch.ends[1]]
        is_hub[near] |= fitted.proposal.parts[part].section is None
    is_hub[measurements.sources] = False
    hubs = np.flatnonzero(is_hub[:meters] & ~measurements.levels.idle)

    slope, information = np.zeros((len(hubs), 2)), np.zeros((len(hubs), 2, 2))
    for likelihood in filter(None, (fitted.point.likelihoods[0], fitted.steps)):
        # The first row holds the means, in which a spur looks like a sensor's gain.
        currents, left = np.hsplit(likelihood.denoised[1:], 2)[1], likelihood.whitened[1:]
        root = real_form(likelihood.solved.relations) @ likelihood.weighting.whitener
        ways = root.reshape(2, 2, -1, meters, root.shape[1])[:, VOLTAGE][:, :, hubs].transpose(2, 0, 1, 3)
        ways = ways.reshape(len(hubs), 2 * ways.shape[2], root.shape[1])
        own = currents.reshape(len(currents), currents.shape[1] // meters, meters)[..., hubs].transpose(
            2, 0, 1
        )
        # [hubs, R or X, rows, 2 phases]
        drops = np.stack([np.concatenate([drop.real, drop.imag], axis=2) for drop in (own, 1j * own)], axis=1)
        pulls = (ways.reshape(-1, root.shape[1]) @ left.T).reshape(*ways.shape[:2], len(left))
        slope += np.einsum("harc,hcr->ha", drops, pulls)
        information += np.einsum("harc,hbrc->hab", drops @ (ways @ ways.mT)[:, None], drops)
    covariance = np.linalg.pinv(information + 1e-100 * np.eye(2))
    sigma = model.widening * np.sqrt(fitted.point.dispersion * np.trace(covariance, axis1=1, axis2=2) / 2)
    ohms = np.linalg.norm(covariance @ slope[..., None], axis=(1, 2))
    ohms = np.maximum(ohms + np.where(_is_nearly_idle(topology)[hubs], _SIGMAS, -_SIGMAS) * sigma, 0)
    shares = np.zeros(meters)
    shares[hubs] = ohms * abs(measurements.adjustments.referral[source]) ** 2 / np.abs(paths[hubs])
    return shares


def _is_nearly_idle(topology: Topology) -> Flags:
    levels, sources = topology.measurements.levels, topology.measurements.sources
    variation = np.sqrt(np.maximum(levels.rms_current**2 - np.abs(levels.mean[CURRENT]) ** 2, 0))
    sizes, loads = (
        np.stack([levels.rms_current, variation]),
        np.setdiff1d(np.flatnonzero(~levels.idle), sources),
    )
    usual = np.median(sizes[:, loads], axis=1, keepdims=True) if len(loads) else 0
    return np.asarray(np.any(sizes < _NEARLY_IDLE * usual, axis=0))
