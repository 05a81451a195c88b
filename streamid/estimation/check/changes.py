"""Looks for a change in a line's impedance within the window, where tracking could not have seen it."""

import numpy as np

from streamid.arrays import Floats, to_host
from streamid.circuit.modes import POSITIVE_MODE
from streamid.estimation.check.evidence import Evidence
from streamid.estimation.prepare.bands import Scale
from streamid.estimation.prepare.tables import SampleTable
from streamid.estimation.solver.algebra import as_real

_MIN_CHANGE, _MIN_SIGMAS, _MIN_ROWS = 0.08, 8, 8
"""To count as a change of the grid, a step must exceed this share of the impedance and this many standard
deviations, and have this many rows on each side."""
_MAX_RELATIVE_SIGMA = 0.25
"""A section is tested only if its standard deviation is below this share of its impedance. Otherwise a shift
of load from day to night would pass for a change."""


def last_change(evidence: Evidence) -> float | None:
    """Return the latest time at which a section's ratio of voltage drop to current stepped, or None."""
    fit, times = evidence.fit, list[float]()
    ways = [
        section.path
        for section in evidence.sections
        if section.sigma(POSITIVE_MODE) < _MAX_RELATIVE_SIGMA * abs(section.ohms)
    ]
    for epoch, bands in zip(fit.epochs, fit.rows, strict=True):
        band = epoch.bands.get(Scale.FAST)
        if (
            not (ways and band and band.place is not None and isinstance(epoch.table, SampleTable))
            or band.freedom < 4 * _MIN_ROWS
        ):
            continue
        order, rows, tableau = np.argsort(band.place), bands[Scale.FAST], epoch.tableau
        laws = np.arange(tableau.nodes, tableau.conductors[len(evidence.model.circuit.branches)])
        effects, root = epoch.predictor.response.residuals[laws], to_host(rows.weight.root)
        currents = to_host(rows.inputs)[order] @ epoch.predictor.to_states[:, laws]
        whitened_effects = np.stack([as_real(effects) @ root, as_real(1j * effects) @ root])
        pulls = whitened_effects @ to_host(rows.whitened)[order].T
        for way in ways:
            conductors = np.concatenate([tableau.conductors_of(k) for k in way.parts]) - tableau.nodes
            drops = [
                currents[:, tableau.conductors_of(k) - tableau.nodes]
                @ evidence.model.circuit.elements[k].matrix
                for k in way.parts
            ]
            drops, effect = (
                as_real(np.hstack(drops)),
                whitened_effects[:, conductors].reshape(2 * len(conductors), -1),
            )
            score = np.sum(drops * pulls[:, conductors].reshape(2 * len(conductors), -1).T, axis=1)
            if (row := _changed_row(score, np.sum(drops @ (effect @ effect.T) * drops, axis=1))) is not None:
                times.append(float(epoch.table.span[epoch.is_kept, 0][int(band.place[order][row])]))
    return max(times, default=None)


def _changed_row(score: Floats, information: Floats) -> int | None:
    """Return the first row after a step in the ratio of `score` to `information`, or None."""
    sums = np.cumsum([score, information + 1e-9], axis=1)
    early, late = (side[:, _MIN_ROWS - 1 : -_MIN_ROWS] for side in (sums, sums[:, -1:] - sums))
    step = late[0] / late[1] - early[0] / early[1]
    sigmas = np.abs(step) / np.sqrt(1 / late[1] + 1 / early[1]) * (np.abs(step) > _MIN_CHANGE)
    return int(sigmas.argmax()) + _MIN_ROWS if sigmas.max() > _MIN_SIGMAS else None
