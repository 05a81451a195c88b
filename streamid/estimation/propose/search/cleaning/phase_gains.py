"""Evens out the gains of a bus's three phases, whose differences would couple the sequences.

Each phase obeys Kirchhoff's laws by itself, so `response` gives its gains with no topology. Their mean over
the phases is then fitted with the lines, as the gain of the positive sequence.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complexes, Device, Floats, to_host
from streamid.averaging.samples import Samples
from streamid.estimation.propose.search.cleaning.gains import SensorGains, shows_gain_errors
from streamid.estimation.propose.search.cleaning.response import MIN_DEGREES_OF_FREEDOM, Response
from streamid.estimation.solver.algebra import as_complex, as_real
from streamid.metering.transformers import USUAL_CLASS
from streamid.window.summary import Summary


@dataclass(frozen=True)
class PhaseGains:
    factors: Complexes
    """[3, 2, buses] What each channel is multiplied by. The product over a bus's phases is 1."""

    @classmethod
    def of(cls, summary: Summary, stated: Floats, source: int) -> "PhaseGains | None":
        """Return the factors, or None if the instrument transformers are ideal or the samples are too few.

        `stated` [2, buses] holds the transformers' accuracy classes, with NaN for an unknown class.
        """
        buses = stated.shape[1]
        if summary.samples < buses + MIN_DEGREES_OF_FREEDOM or not stated.any():
            return None
        phasors = as_complex(to_host(summary.rows)[:, 1:].reshape(-1, 2 * buses)).reshape(-1, 3, 2 * buses)
        guesses = [Response.of(phasors[:, phase], summary.samples, source).gains for phase in range(3)]
        if np.isnan(stated).all() and not any(map(shows_gain_errors, guesses)):
            return None
        by_phase = [SensorGains(np.nan_to_num(stated, nan=USUAL_CLASS), guess) for guess in guesses]
        logs = np.log([gains.start for gains in by_phase])
        return cls(np.exp(logs - logs.mean(axis=0)))

    def of_summary(self, summary: Summary) -> Summary:
        rows, device = summary.rows, Device.of(summary.rows)
        xp, count, buses = device.xp, rows.shape[0], self.factors.shape[2]
        phasors = xp.reshape(as_complex(xp.reshape(rows[:, 1:], (-1, 2 * buses))), (count, 3, 2, buses))
        evened = as_real(xp.reshape(phasors * device.put(self.factors), (-1, buses)))
        return replace(summary, rows=xp.concat([rows[:, :1], xp.reshape(evened, (count, -1))], axis=1))

    def of_samples(self, samples: Samples) -> Samples:
        return replace(samples, phasor=samples.phasor * self.factors.reshape(6, -1))
