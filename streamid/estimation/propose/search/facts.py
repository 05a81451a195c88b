"""What the engineer knows of which lines there are, as each line's penalty in the search."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Flags
from streamid.circuit.circuit import Pair
from streamid.config import schema
from streamid.errors import line_name
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.propose.recorded import placed
from streamid.estimation.propose.search.nodal.prior import Prior


class Facts:
    """The table [prior], and the utility's model where that table is silent, by the indices of the buses."""

    def __init__(self, config: schema.Config) -> None:
        self.stated = stated = config.prior
        self.buses, self._index = config.bus_names, {name: k for k, name in enumerate(config.bus_names)}
        self.named = {self._ends(pair): f"{key} {line_name(pair)}" for key, pair in stated.present[::-1]}
        """The name of a record in [prior] of each line."""
        self.absent = {
            self._ends(ends.pair): f"prior.absent {line_name(ends.pair)}" for ends in stated.absent
        }
        self.stated_ohms = {self._ends(line.pair): line.ohms for line in stated.lines if line.ohms}
        baseline = config.records.baseline
        modelled = placed(baseline, self.buses).lines() if baseline and config.records.as_prior else {}
        in_service = {ends for ends, line in modelled.items() if line.in_service}
        self.present = {*self.named, *in_service - self.absent.keys()}

    @property
    def allowed(self) -> Flags:
        """[buses, buses] The pairs that no record rules out."""
        allowed = np.full((len(self.buses), len(self.buses)), not self.stated.no_other_lines)
        for a, b in [*self.present, *self.absent]:
            allowed[a, b] = allowed[b, a] = (a, b) in self.present
        return allowed

    def informed(self, prior: Prior) -> Prior:
        """A line on record is free, and one that is ruled out is dear. Clear data overrule either."""
        line_penalty = np.where(self.allowed, prior.penalty, prior.penalty + CERTAIN)
        for a, b in self.present:
            line_penalty[a, b] = line_penalty[b, a] = 0
        symmetric = self.stated.structure == "symmetric"
        return replace(
            prior,
            line_penalty=line_penalty,
            has_shunts=prior.has_shunts and symmetric,
            has_signs=self.stated.signs,
        )

    def name_of(self, line: Pair) -> str:
        return line_name([self.buses[bus] for bus in line])

    def _ends(self, pair: schema.Pair) -> Pair:
        a, b = sorted(self._index[name] for name in pair)
        return a, b
