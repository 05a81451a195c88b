"""The true feeder, and its power flow."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complexes, Floats, Integers
from streamid.errors import InputError
from streamid.estimation.propose.search.nodal.network import kron_reduced

_TOLERANCE = 1e-11  # of nominal voltage
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Feeder:
    """A network at one voltage level: one phase of it, unless it has a `phase_admittance`."""

    name: str
    buses: tuple[str, ...]
    nominal_kv: float
    admittance: Complexes
    """[buses, buses] Siemens, of the positive sequence."""
    demand: Complexes
    """[buses] Nominal volt-amperes drawn from one phase; negative where the bus generates."""
    sources: Integers
    """The buses whose voltage is held from outside."""
    source_voltage: Complexes
    """[sources] Volts."""
    zero_admittance: Complexes | None = None
    phase_admittance: Complexes | None = None
    """[3 buses, 3 buses] Phases a, b and c of each bus in turn."""

    @property
    def phases(self) -> int:
        return 1 if self.phase_admittance is None else 3

    def by_phase(self, shares: Floats) -> "Feeder":
        """With each phase of each bus as a bus of its own. `shares` [buses, phases] unbalances the loads."""
        if self.phase_admittance is None:
            return self
        return Feeder(
            name=self.name,
            buses=tuple(f"{bus}.{phase}" for bus in self.buses for phase in "abc"),
            nominal_kv=self.nominal_kv,
            admittance=self.phase_admittance,
            demand=(self.demand[:, None] * shares).ravel(),
            sources=(3 * self.sources[:, None] + np.arange(3)).ravel(),
            source_voltage=np.outer(self.source_voltage, np.exp(-2j * np.pi / 3 * np.arange(3))).ravel(),
        )

    def seen_from(self, metered: Integers) -> "Feeder":
        """The equivalent between these buses, which must include the sources."""
        zero, phases = self.zero_admittance, self.phase_admittance
        nodes = (3 * metered[:, None] + np.arange(3)).ravel()
        return replace(
            self,
            buses=tuple(self.buses[bus] for bus in metered),
            admittance=kron_reduced(self.admittance, metered),
            demand=self.demand[metered],
            sources=np.searchsorted(metered, self.sources),
            zero_admittance=None if zero is None else kron_reduced(zero, metered),
            phase_admittance=None if phases is None else kron_reduced(phases, nodes),
        )

    @property
    def is_connected(self) -> bool:
        return bool(connected_components(self.admittance != 0)[0] == 1)

    @property
    def nominal_volts(self) -> float:
        return self.nominal_kv * 1000 / 3**0.5

    @property
    def lines(self) -> dict[tuple[int, int], complex]:
        """The impedance in ohms between each pair of joined buses, the lower index first."""
        pairs = np.argwhere(np.triu(self.admittance, 1)).tolist()
        return {(a, b): complex(-1 / self.admittance[a, b]) for a, b in pairs}

    @property
    def shunts(self) -> dict[int, complex]:
        """Siemens to ground, wherever there is more than the rounding of the row's sum."""
        total = self.admittance.sum(axis=1)
        real = np.abs(total) > 1e-13 * np.abs(self.admittance.diagonal())
        return {bus: complex(total[bus]) for bus in np.flatnonzero(real).tolist()}

    @property
    def rated_current(self) -> Floats:
        """[buses] Four times nominal, as in the paper. An unloaded bus gets the smallest sensor."""
        nominal = np.abs(self.demand) / self.nominal_volts
        nominal[self.sources] = nominal.sum() / len(self.sources)
        return np.asarray(4 * np.maximum(nominal, nominal[nominal > 0].min()))

    def power_flow(self, demand: Complexes, source_voltage: Complexes) -> tuple[Complexes, Complexes]:
        """Voltages and injected currents, [cases, buses], for constant-power loads.

        A fixed-point iteration on the impedance matrix solves all cases together, where pandapower's
        Newton method would take minutes for a week.
        """
        free = np.setdiff1d(np.arange(len(self.buses)), self.sources)
        impedance = np.linalg.inv(self.admittance[np.ix_(free, free)])
        no_load = -source_voltage @ (impedance @ self.admittance[np.ix_(free, self.sources)]).T
        power, solved = -demand[:, free], no_load
        for _ in range(_MOST_ITERATIONS):
            injected = np.conj(power / solved)
            previous, solved = solved, no_load + injected @ impedance.T
            if np.abs(solved - previous).max() < _TOLERANCE * self.nominal_volts:
                break
        else:
            raise InputError(f"{self.name}: the power flow does not converge; the loads are too heavy")

        voltage, current = np.empty_like(demand), np.empty_like(demand)
        voltage[:, free], voltage[:, self.sources] = solved, source_voltage
        current[:, free], current[:, self.sources] = injected, voltage @ self.admittance[self.sources].T
        return voltage, current
