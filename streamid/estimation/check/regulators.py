"""Checks for a voltage regulator that the circuit lacks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes, to_host
from streamid.averaging.samples import VOLTAGE
from streamid.circuit.circuit import Pair
from streamid.errors import line_name
from streamid.estimate import Reason
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.verdict import Code
from streamid.estimation.fit.fitting import Fit
from streamid.estimation.prepare.bands import TIME_SCALES
from streamid.estimation.propose.parts import Group
from streamid.estimation.propose.search.cleaning.regulators import regulated_line
from streamid.estimation.solver.algebra import as_complex

WORST_CLASS = 1.6
"""The worst accuracy class that voltage transformers for metering may plausibly seem to have."""
_MAX_PATTERNS = 3


def findings(evidence: Evidence) -> Iterator[Reason]:
    voltage_class = evidence.fit.widths.spreads.get(Group.VOLTAGE_CLASS, 0)
    if line := hidden_regulator(evidence):
        names = [evidence.proposal.buses[bus].name for bus in line]
        yield Code.REGULATOR.because(
            f"The voltage steps across {line_name(names)}, as at a regulator, which the model lacks. Do not "
            "trust that line, or watch each side as a feeder."
        )
    elif voltage_class > WORST_CLASS and not evidence.proposal.provenance.saw_one_sequence:
        yield Code.REGULATOR.because(
            f"The voltages differ as if their transformers were of class {voltage_class:.2g}. A regulator "
            "that has not moved may be hidden in that. If the class is that poor, set transformer_class."
        )


def hidden_regulator(evidence: Evidence) -> Pair | None:
    """Return the line across which the residuals, the shunts or the sensors' gains make a step."""
    fit, metering = evidence.fit, evidence.proposal.metering
    if evidence.proposal.provenance.has_sections:
        return None
    calibration = np.ones((2, len(metering.meters)), dtype=np.complex128)
    np.multiply.at(
        calibration, (metering.kind, metering.meter), evidence.model.gains ** (-1 / metering.factors.shape[1])
    )
    network = replace(
        evidence.positive.network, calibration=calibration if len(fit.parameters.channels_with_gain) else None
    )
    is_moving = fit.drifts and not fit.anchor.has_loads
    patterns = _largest_patterns(fit) if is_moving else np.zeros((0, network.buses), dtype=np.complex128)
    only_moving = evidence.proposal.provenance.saw_one_sequence and evidence.proposal.circuit.has_ratios
    return regulated_line(network, patterns, only_moving=only_moving)


def _largest_patterns(fit: Fit) -> Complexes:
    """Return [patterns, meters] the largest principal components of the voltages' residuals, per unit.

    Each component is scaled as if a single sample held all of it.
    """
    anchor, metering = fit.anchor, fit.proposal.metering
    is_voltage = (metering.kind == VOLTAGE) & anchor.tableau.is_used
    to_meters = (metering.meter[:, None] == np.arange(len(metering.meters))) * is_voltage[:, None]
    to_meters = (
        to_meters
        / np.maximum(to_meters.sum(axis=0), 1)
        / np.where(is_voltage, anchor.predictor.mean, 1)[:, None]
    )
    rows = np.vstack(
        [to_host(anchor.bands[scale].residuals) for scale in TIME_SCALES if scale in anchor.bands]
    )
    rows = anchor.predictor.in_channels(as_complex(rows)) @ to_meters
    real = np.hstack([rows.real, rows.imag])
    sizes, patterns = np.linalg.eigh(real.T @ real / anchor.frames)
    return np.asarray(as_complex((np.sqrt(np.abs(sizes)) * patterns).T[::-1][:_MAX_PATTERNS]))
