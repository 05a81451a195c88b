"""Each shunt by phase, since a capacitor may be on one phase alone."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from streamid.circuit import elements
from streamid.config.schema import Config
from streamid.estimate import Shunt
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.report.elements import as_rows, label_order


def with_matrices(
    listed: Sequence[Shunt], model: Model, labels: Sequence[int], config: Config
) -> tuple[Shunt, ...]:
    """Not where the listed ones stand for more, as they do for junctions or for another method's fit."""
    circuit = model.circuit
    if config.feeder.phases == 1 or config.estimator.is_dense or len(circuit.buses) > len(config.buses):
        return tuple(listed)

    def by_phase(shunt: Shunt) -> Shunt:
        bus = config.bus_names.index(shunt.bus)
        phases = circuit.buses[bus].phases
        own = (e for e in circuit.elements if isinstance(e, elements.Shunt) and e.closed and e.ends == (bus,))
        order = label_order(labels, len(phases))
        siemens = sum((e.matrix for e in own), np.zeros((len(phases), len(phases))))[order][:, order]
        return replace(
            shunt,
            phases=phases,
            g_matrix_siemens=as_rows(siemens.real),
            b_matrix_siemens=as_rows(siemens.imag),
        )

    return tuple(map(by_phase, listed))
