"""Looks for a time from which some line has had another impedance, where tracking could not
have seen that."""

import numpy as np

from streamid.arrays import Floats, to_host
from streamid.circuit.modes import POSITIVE_MODE
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.tables import SampleTable
from streamid.estimation.solver.algebra import as_real

_LEAST_CHANGE, _SIGMAS, _LEAST_ROWS = 0.08, 8, 8
"""Of an impedance, for a change to be one of the grid; and how surely, and for how long, it has to show."""
_DETERMINED = 0.25
"""Of a section's impedance. Where it is known less well, a shift of load from day to night
would pass for a change."""


def last_change(evidence: Evidence) -> float | None:
    """Return the time from which some section's drop has been another multiple of its current,
    if there is one."""
    fit, times = evidence.fit, list[float]()
    ways = [own.way for own in evidence.sections if own.sigma(POSITIVE_MODE) < _DETERMINED * abs(own.ohms)]
    for epoch, bands in zip(fit.epochs, fit.rows, strict=True):
        band = epoch.bands.get(Scale.FAST)
        if (
            not (ways and band and band.place is not None and isinstance(epoch.table, SampleTable))
            or band.freedom < 4 * _LEAST_ROWS
        ):
            continue
        order, rows, tableau = np.argsort(band.place), bands[Scale.FAST], epoch.tableau
        laws = np.arange(tableau.nodes, tableau.conductors[len(evidence.model.circuit.branches)])
        effects, root = epoch.predictor.response.residuals[laws], to_host(rows.weight.root)
        currents = to_host(rows.inputs)[order] @ epoch.predictor.to_states[:, laws]
        ways_of_volts = np.stack([as_real(effects) @ root, as_real(1j * effects) @ root])
        pulls = ways_of_volts @ to_host(rows.whitened)[order].T
        for way in ways:
            own = np.concatenate([tableau.conductors_of(k) for k in way.parts]) - tableau.nodes
            drops = [
                currents[:, tableau.conductors_of(k) - tableau.nodes]
                @ evidence.model.circuit.elements[k].matrix
                for k in way.parts
            ]
            drops, effect = as_real(np.hstack(drops)), ways_of_volts[:, own].reshape(2 * len(own), -1)
            score = np.sum(drops * pulls[:, own].reshape(2 * len(own), -1).T, axis=1)
            if (row := _changed_row(score, np.sum(drops @ (effect @ effect.T) * drops, axis=1))) is not None:
                times.append(float(epoch.table.span[epoch.is_kept, 0][int(band.place[order][row])]))
    return max(times, default=None)


def _changed_row(score: Floats, information: Floats) -> int | None:
    """Return the first row after a step in the ratio of these two."""
    sums = np.cumsum([score, information + 1e-9], axis=1)
    early, late = (own[:, _LEAST_ROWS - 1 : -_LEAST_ROWS] for own in (sums, sums[:, -1:] - sums))
    apart = late[0] / late[1] - early[0] / early[1]
    sigmas = np.abs(apart) / np.sqrt(1 / late[1] + 1 / early[1]) * (np.abs(apart) > _LEAST_CHANGE)
    return int(sigmas.argmax()) + _LEAST_ROWS if sigmas.max() > _SIGMAS else None
