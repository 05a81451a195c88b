"""What each meter reads of each group of loads on record, in one state of the switches."""

import numpy as np

from streamid.arrays import Complexes, Flags, Floats
from streamid.circuit.elements import Transformer
from streamid.compute.linalg import sparse_factors
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.propose.proposal import Proposal


class LoadResponse:
    """Every source holds its nominal voltage. A channel that no source reaches reads nothing."""

    def __init__(self, proposal: Proposal, service: Floats, is_own: Flags) -> None:
        """`is_own` [loads] says which of the proposal's loads an injection meter at their bus would read."""
        metering = proposal.metering
        self.tableau = tableau = Tableau(
            proposal, service, np.ones(len(metering), dtype=np.bool_), has_stiff_sources=True
        )
        matrix, size = tableau.matrix(proposal.circuit.values), tableau.states
        factors = sparse_factors(matrix[:size])
        of_rows = np.zeros((len(metering), size), dtype=np.complex128)
        of_rows[tableau.predicted] = factors.solve(
            matrix[size : size + len(tableau.predicted)].toarray().T, "T"
        ).T
        self._of_rows = of_rows
        self.no_load: Complexes = factors.solve(tableau.nominal_forcing()[:size])[: tableau.nodes]
        """[nodes] The voltages with no load, which are 0 where no source reaches."""
        self.of_loads: Complexes = np.zeros((len(metering), len(proposal.loads)), dtype=np.complex128)
        """[channels, loads] For an ampere of each."""
        self.of_loads[:, tableau.load_numbers] = of_rows[:, tableau.load_rows]
        nodes = np.array([*map(tableau.node_of_load, proposal.loads)], dtype=np.int64)
        self.of_loads[tableau.injections] -= (
            tableau.node_of_channel[tableau.injections, None] == nodes
        ) & is_own
        self.load_volts: Complexes = self.no_load[nodes]
        self.channel_volts: Complexes = self.no_load[tableau.node_of_channel]

    def of_series_volts(self, part: int) -> Complexes:
        """Return [channels, conductors] what a drop of one volt in each conductor of that part does."""
        found = self._of_rows[:, self.tableau.conductors_of(part)]
        element = self.tableau.proposal.circuit.elements[part]
        # The zero sequence of a winding without an earth is no drop.
        is_floating = isinstance(element, Transformer) and not element.winding.grounded[1]
        return np.asarray(
            (found - found.mean(axis=1, keepdims=True) * is_floating) * bool(self.tableau.service[part])
        )
