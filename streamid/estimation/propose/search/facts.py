"""Turns what the engineer knows of which lines exist into each line's penalty in the search."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Flags
from streamid.circuit.circuit import Pair
from streamid.config import schema
from streamid.errors import line_name
from streamid.estimation.check.significance import CERTAIN
from streamid.estimation.propose.recorded import placed
from streamid.estimation.propose.search.nodal.prior import Prior


class LineRecords:
    """What the configuration's table [prior] says of the lines, or else the utility's model, by bus index."""

    def __init__(self, config: schema.Config) -> None:
        self.stated = stated = config.prior
        self.buses, self._index = config.bus_names, {name: k for k, name in enumerate(config.bus_names)}
        self.named = {self._ends(pair): f"{key} {line_name(pair)}" for key, pair in stated.present[::-1]}
        """For each line that [prior] lists as present, the name of an entry that lists it."""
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
        """[buses, buses] Whether the records allow a line between each pair of buses."""
        allowed = np.full((len(self.buses), len(self.buses)), not self.stated.no_other_lines)
        for a, b in [*self.present, *self.absent]:
            allowed[a, b] = allowed[b, a] = (a, b) in self.present
        return allowed

    def informed(self, prior: Prior) -> Prior:
        """Return the prior with the records' penalties for lines.

        A line on record has no penalty, and a line that is ruled out has a higher penalty than usual. Clear
        data overrule the records in both cases.
        """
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

    def _ends(self, pair: schema.Pair) -> Pair:
        a, b = sorted(self._index[name] for name in pair)
        return a, b
