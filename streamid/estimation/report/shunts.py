"""The estimate's list of shunts, by phase where known, since a capacitor may be on one phase alone."""

import numpy as np
from msgspec.structs import replace

from streamid.circuit.modes import POSITIVE
from streamid.estimate import Shunt
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.report.listing import as_rows, label_order
from streamid.estimation.report.seen import Seen

_NEGLIGIBLE_SHARE, _NEGLIGIBLE_SHARE_BY_PHASE = 0.01, 5e-4
"""Shares of the largest shunt. A smaller shunt that might be zero stays in Y but is not listed. The share is
lower by phase, since an export by phase has only the listed shunts, and the charging of long lines adds
up."""


def shunts(seen: Seen, evidence: Evidence) -> tuple[Shunt, ...]:
    equivalent, provenance, listed = seen.equivalents[POSITIVE], evidence.proposal.provenance, []
    network = equivalent.network
    sizes = np.abs(equivalent.network.admittance)
    names = evidence.proposal.site_names(evidence.config)
    negligible_share = (
        _NEGLIGIBLE_SHARE
        if provenance.saw_one_sequence or provenance.has_sections
        else _NEGLIGIBLE_SHARE_BY_PHASE
    )
    is_negligible = (sizes <= negligible_share * sizes[network.shunts].max(initial=0)) & (
        equivalent.wald < CERTAIN
    )
    shown = network.shunts[~is_negligible[network.shunts]]
    for place, branch in sorted(zip(network.ends[shown, 0], shown, strict=True)):
        level, bus = equivalent.levels[place] ** 2, seen.buses[place]
        siemens = complex(network.admittance[branch] / level)
        g, b = (np.sqrt(np.abs(equivalent.covariance[branch].diagonal())) / level).tolist()
        shunt = Shunt(bus=names[bus], g_siemens=siemens.real, b_siemens=siemens.imag, g_sigma=g, b_sigma=b)
        listed.append(_with_matrices(shunt, bus, evidence))
    return tuple(listed)


def _with_matrices(shunt: Shunt, bus: int, evidence: Evidence) -> Shunt:
    """Return the shunt with its matrices by phase, where those are known.

    The shunt gets none if it stands for more than its bus, as with junctions or another method's fit.
    """
    circuit, config = evidence.model.with_finite_admittances, evidence.config
    if (
        config.feeder.phases == 1
        or config.estimator.is_dense
        or len(circuit.buses) > len(evidence.proposal.metered_buses)
    ):
        return shunt
    phases = circuit.buses[bus].phases
    order = label_order(evidence.proposal.metering.labels, len(phases))
    matrices = (element.matrix for element in circuit.elements if element.closed and element.ends == (bus,))
    siemens = sum(matrices, np.zeros((len(phases),) * 2))[order][:, order]
    return replace(
        shunt, phases=phases, g_matrix_siemens=as_rows(siemens.real), b_matrix_siemens=as_rows(siemens.imag)
    )
