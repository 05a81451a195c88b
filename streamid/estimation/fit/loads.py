"""What the metered currents say of the unmetered loads: how much they vary, and what they have in common.

The loads that the same meters read make a zone. The currents give each zone's total, which is shared out by
size. Three things keep that guess from biasing the impedances.

- Each load also changes by itself. That is noise, with a variance in proportion to its size.
- The sizes are wrong, and a line is not the same all along. So the drop that a zone's total makes is free to
  differ from the guess, by parameters of its own.
- Loads share clouds and habits. What they share goes with the current that passes through, and would be put
  down to the line. So those changes are taken out of each band, into rows that count only as much as the
  sizes are known.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from streamid.arrays import Array, Complexes, Flags, Floats, Integers, to_host
from streamid.averaging.samples import CURRENT
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.fit.response import Misplacement
from streamid.estimation.solver.algebra import as_complex, real_form

ALONG_AND_ACROSS = 0.7, 0.3
"""The shares of a load's variance that lie along its usual current, and across it."""
SIZE_SIGMA = 0.4
"""Of a load, as a share of its size on record."""
_ELSEWHERE = {True: 0.15, False: 1.0}
"""The share of a zone's load that may be anywhere in it: with records of the loads, and without."""
_UNEVEN = {True: 0.1, False: 0.2}
"""The share of a line's impedance by which the way to its loads may differ from a share of the whole."""
_SHARED = 0.4
"""Where the junctions are a guess, two paths may share more impedance, by about this share of
the longest line."""
_MUTUAL = 1 / 3
"""A usual line's mutual impedance over its self impedance."""
_MOST_HOPS = 2
"""How many lines beyond a guessed junction may be shared in that way."""
_READ = 0.1
"""The least share of a load's power that a meter must read. Less may reach it through shunts
or around a loop."""
_NEGLIGIBLE_DROP_PU, _USUAL_DROP_PU = 1e-5, 0.06
_USUAL_LOADING = 0.5
_FAINT_ZONE = 0.02
"""Of the current that is metered there. A smaller total may be only the error of the transformers."""
_LINKED, _OF_LINKED = 0.1, 3.0
"""The least correlation of two phases' totals that shows loads between phases, and the misplacement that
those add for each unit of it. Where such a load is, one phase's share depends on the totals of the others
too."""
_MOST_FACTORS = 8
_COMMON = 2.0
"""The variance of a change that the loads share, over the largest that chance would give."""


class CommonChanges(NamedTuple):
    """The changes in a band that several places share."""

    basis: Floats
    """[rows, changes] Orthonormal columns."""
    reliability: Floats
    """[changes] The share of each that is truly common."""
    own_share: float
    """The share of its variance that a usual place has to itself."""


class LoadModel:
    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._response, self._tableau = predictor, predictor.response, predictor.tableau
        self._proposal, self._put = self._tableau.proposal, predictor.device.put
        self._shares = self._response.load_shares
        self._to_imbalances = self._response.at_inputs(predictor.forcing)
        self._volts = self._tableau.volts[self._tableau.load_rows]
        self._sizes = np.array([load.size for load in self._tableau.loads])
        self._leverage = np.sum(self._shares * self._response.read_of_loads, axis=1).real
        """[loads] Each one's share of the variance of its zone."""
        self.is_read: Flags = np.asarray((self._readings > _READ).any(axis=1))

    def variances(self, rows: Array, count: float, power: Floats) -> Floats:
        """Return [loads of the proposal] the variance of each in a row of that band, if they are independent.

        `power` is as `power_of_places` gives it for all samples. A load that no meter reads is taken to vary
        as much for its size as the places that are read.
        """
        per_va = np.sum(self._at_places(rows) ** 2) / count / (power.sum() + 1e-300)
        unread = per_va * _USUAL_LOADING * self._sizes / self._volts**2
        read = self._mean_squares(rows, count) / np.where(self.is_read, self._leverage, 1)
        return self._of_proposal(np.where(self.is_read, read, unread) + 1e-20 * self._sizes / self._volts**2)

    def amplitudes(self, rows: Array, count: float, power: Floats) -> Floats:
        """Return [loads of the proposal] the amperes of each in these rows, if they all move together."""
        per_va = np.sqrt(np.sum(self._at_places(rows) ** 2, axis=0) / count).sum() / (power.sum() + 1e-300)
        unread = per_va * _USUAL_LOADING * self._sizes / self._volts
        spread = 1 if self._proposal.loads_are_placed else np.maximum(self._leverage, 1e-4)
        return self._of_proposal(
            np.where(self.is_read, np.sqrt(self._mean_squares(rows, count) / spread), unread)
        )

    @property
    def volts_of_proposal(self) -> Floats:
        """[loads of the proposal] The nominal voltage at each."""
        return self._of_proposal(self._volts)

    @cached_property
    def has_unread_loads(self) -> bool:
        """Whether some load that no meter reads makes a voltage drop between the meters."""
        predictor, amperes = self._predictor, self._sizes / self._volts * ~self.is_read
        drops = amperes @ np.abs(self._response.of_loads) / predictor.output_volts
        return bool(np.any(drops[predictor.output_is_voltage] > _NEGLIGIBLE_DROP_PU))

    def unread(self, amperes: Floats) -> Floats:
        """Keep of these values [loads of the proposal] only those of the loads that no meter reads."""
        return np.asarray(amperes * self._of_proposal(np.where(self.is_read, 0.0, 1.0)))

    def power_of_places(self, drivers: Array) -> Floats:
        """Return [places] the root mean square of each one's apparent power, in these samples."""
        return np.asarray(np.sqrt(np.mean(np.abs(to_host(drivers @ self._to_places)) ** 2, axis=0)))

    def common_changes(self, rows: Array, power: Floats) -> CommonChanges:
        """Find the factors of the places' active power, with each place scaled by what it has to itself."""
        changes = self._at_places(rows)[:, power > _FAINT_ZONE * self._read_beside]
        changes = changes[:, changes.any(axis=0)]
        count, places = changes.shape
        if places < 2 or count < 4:
            return CommonChanges(np.zeros((count, 0)), np.zeros(0), 1.0)
        changes = changes / np.linalg.norm(changes, axis=0)
        chance = (places / count) ** 2 + 1e-6
        correlation = (changes.T @ changes + chance * np.eye(places)) / (1 + chance)
        own = np.minimum(
            1 / np.linalg.inv(correlation).diagonal() * count / max(count - places, count / 2), 1
        )
        own = (
            own
            if count > 2 * places
            else np.full(places, np.mean(np.linalg.eigvalsh(correlation)[: -min(places - 1, count // 4)]))
        )
        basis, sizes, _ = np.linalg.svd(changes / np.sqrt(own), full_matrices=False)
        found = int(np.sum(sizes**2 > _COMMON * (1 + np.sqrt(places / count)) ** 2))
        found = min(found, _MOST_FACTORS, count // 2)
        return CommonChanges(basis[:, :found], 1 - sizes[:found] ** -2, float(np.median(own)))

    def misplacement(self, whitener: Array, rows: Array) -> Misplacement:
        """Return the ways in which the zones' loads may sit elsewhere, as far as these fast
        `rows` could show it."""
        tableau, root = self._tableau, to_host(whitener)
        ways, signals = [csr_array((0, tableau.rows), dtype=np.complex128)], list[int]()
        leaders = np.array([zone[self._leverage[zone].argmax()] for zone in self._zones], dtype=np.int64)
        currents = to_host(rows @ self._put(self._to_imbalances @ self._shares[leaders].T))
        products = currents.conj().T @ currents
        energy = products.diagonal().real + 1e-300
        beside = self._are_side_by_side(leaders)
        links = np.max(np.abs(products) / np.sqrt(np.outer(energy, energy)) * beside, axis=1, initial=0)
        links = np.maximum(links, np.max(links * beside, axis=1, initial=0))
        links = (links * (links > _LINKED + 2 / np.sqrt(len(currents))))[:, None] * beside
        for k, zone in enumerate(self._zones):
            forcing = vstack(list(self._possible_errors(zone, int(leaders[k]))), "csr")
            effects = as_complex((real_form(forcing @ self._response.residuals) @ root).T)
            sizes, mixtures = np.linalg.eigh(effects.T @ effects.conj() / 2)
            widths = _OF_LINKED * links[k]
            widths[k] = 1 + widths.max()
            for other in np.flatnonzero(widths):
                is_seen = 2 * sizes * energy[k] * widths[other] ** 2 > 1
                ways.append(
                    csr_array(mixtures[:, is_seen].T * widths[other] * np.sqrt(energy[k] / energy[other]))
                    @ forcing
                )
                signals += [tableau.load_rows[leaders[other]]] * ways[-1].shape[0]
        for phase, state in tableau.source_currents if self.has_unread_loads else ():
            ways.append(self._following_the_voltage(phase))
            signals.append(state)
        return Misplacement(vstack(ways, "csr"), np.array(signals, dtype=np.int64))

    def _are_side_by_side(self, loads: Integers) -> Flags:
        """Return [loads, loads] whether the same meters read two of them, in different phases."""
        meters = (self._readings[loads] > _READ) @ (
            self._meter_of_input[:, None] == np.unique(self._meter_of_input)
        )
        nearest = np.where(meters, meters.sum(axis=0), np.inf).argmin(axis=1) if meters.size else np.arange(0)
        phases = np.array([self._tableau.loads[k].phase for k in loads])
        return np.asarray((nearest[:, None] == nearest) & (phases[:, None] != phases))

    def _following_the_voltage(self, phase: str) -> csr_array:
        """Return the forcing of the loads that no meter reads, for one ampere more of the source's current.

        That ampere lowers the voltage, and a load then draws more or less, as its power or its
        impedance is constant.
        """
        tableau = self._tableau
        sizes = self._sizes * [load.phase == phase and not load.is_free for load in tableau.loads]
        amperes = (
            sizes
            * ~self.is_read
            / (sizes.sum() + 1e-300)
            * tableau.volts[tableau.voltage_rows[0]]
            / self._volts
        )
        return csr_array((_USUAL_DROP_PU * amperes, tableau.load_rows, [0, len(sizes)]), (1, tableau.rows))

    def _possible_errors(self, zone: Integers, signal: int) -> Iterator[csr_array]:
        """Yield forcings that each have a standard deviation of 1, for one ampere of the `signal` load."""
        tableau, is_placed = self._tableau, self._proposal.loads_are_placed
        own = self._shares[signal]
        amperes = self._shares[zone] @ own.conj() / np.vdot(own, own)
        sigma = amperes * np.sqrt(SIZE_SIGMA**2 + _ELSEWHERE[is_placed] ** 2 / self._leverage[zone])
        yield csr_array((sigma, (np.arange(len(zone)), tableau.load_rows[zone])), (len(zone), tableau.rows))
        along: dict[int, complex] = defaultdict(complex)
        for load, current in zip((tableau.loads[k] for k in zone), amperes, strict=True):
            if load.element is not None:
                along[load.element] += current
        for element, current in along.items():
            laws, ohms = tableau.conductors_of(element), abs(self._proposal.circuit.branches[element].ohms)
            sigma = np.full(len(laws), _UNEVEN[is_placed] * ohms * current)
            yield csr_array((sigma, (np.arange(len(laws)), laws)), (len(laws), tableau.rows))
        if self._proposal.junctions_are_guessed:
            yield from self._through_other_branches(zone, complex(amperes.sum()))

    def _through_other_branches(self, zone: Integers, amperes: complex) -> Iterator[csr_array]:
        """Yield the drops that a zone's current may make in the branches that are taken to
        turn off its way."""
        tableau, circuit, on_the_way = self._tableau, self._proposal.circuit, set[int]()
        for load in (tableau.loads[k] for k in zone):
            bus = load.bus if load.element is None else circuit.elements[load.element].ends[1]
            on_the_way |= {bus}
            while bus in circuit.upstream_step:
                on_the_way |= {bus := circuit.upstream_step[bus].near}
        hops = dict.fromkeys(on_the_way, 0)
        longest = max(
            abs(line.ohms) / circuit.buses[line.ends[1]].volts ** 2 for line in circuit.branches.values()
        )
        for bus, (element, near, _) in circuit.upstream_step.items():
            line = circuit.branches[element]
            if bus not in on_the_way and hops.get(near, _MOST_HOPS) < _MOST_HOPS:
                hops[bus] = hops[near] + line.warms
                if line.warms:
                    is_own_phase = np.array(list(line.phases)) == tableau.loads[zone[0]].phase
                    ohms = (
                        _SHARED * longest * circuit.buses[bus].volts ** 2 * np.where(is_own_phase, 1, _MUTUAL)
                    )
                    laws = tableau.conductors_of(element)
                    yield csr_array((amperes * ohms, laws, [0, len(laws)]), (1, tableau.rows))

    @cached_property
    def _readings(self) -> Floats:
        """[loads, inputs] The share of each load's power that each input current reads."""
        tableau, inputs = self._tableau, self._response.inputs
        volts = tableau.volts[tableau.states + inputs] * ~tableau.is_voltage[inputs]
        return np.asarray(np.abs(self._response.read_of_loads) * volts / self._volts[:, None])

    @cached_property
    def _zones(self) -> list[Integers]:
        zones = defaultdict(list)
        for k in np.flatnonzero(self.is_read):
            if not self._tableau.loads[k].is_free:
                zones[np.round(4 * self._readings[k]).tobytes()].append(k)
        return [np.array(zone) for zone in zones.values()]

    @cached_property
    def _meter_of_input(self) -> Integers:
        """[inputs] The meter of each, or −1 for the current to earth behind a winding."""
        meters = np.append(self._predictor.metering.meter[self._tableau.predicted], -1)
        return np.asarray(meters[np.minimum(self._response.inputs, len(meters) - 1)])

    @cached_property
    def _places(self) -> Complexes:
        """[drivers, meters] The power of each meter's own load, and of the unmetered load next
        downstream of it."""
        predictor, tableau, metering = self._predictor, self._tableau, self._predictor.metering
        places = np.zeros((predictor.forcing.shape[0], len(metering.meters) + 1), dtype=np.complex128)
        volts = predictor.mean_state.conj()
        places[tableau.injections, metering.meter[tableau.injections]] = -volts[
            tableau.node_of_channel[tableau.injections]
        ]
        if (is_read := self._readings > _READ).any():
            nearest = np.where(is_read, self._sizes @ self._readings, np.inf).argmin(axis=1)
            power = volts[[*map(tableau.node_of_load, tableau.loads)]] * is_read.any(axis=1)
            by_meter = csr_array(
                (power, (self._meter_of_input[nearest] % places.shape[1], np.arange(len(power)))),
                (places.shape[1], len(power)),
            )
            places += self._to_imbalances @ (by_meter @ self._shares).T
        return places[:, :-1]

    @cached_property
    def _to_places(self) -> Array:
        return self._put(self._places)

    @cached_property
    def _read_beside(self) -> Floats:
        """[meters] The apparent power that each meter reads on average."""
        metering, tableau = self._predictor.metering, self._tableau
        power = (
            np.abs(self._predictor.mean) * tableau.volts[tableau.row_of_channel] * (metering.kind == CURRENT)
        )
        return np.asarray(np.bincount(metering.meter, power))

    def _at_places(self, rows: Array) -> Floats:
        return np.asarray(to_host(rows @ self._to_places).real)

    def _mean_squares(self, rows: Array, count: float) -> Floats:
        """Return [loads] the mean square of each one's share of the metered currents, in these rows."""
        imbalances = rows @ self._put(self._to_imbalances)
        if imbalances.shape[0] < imbalances.shape[1]:
            return np.asarray(np.sum(np.abs(to_host(imbalances) @ self._shares.T) ** 2, axis=0) / count)
        products = to_host(imbalances.T @ self._predictor.device.xp.conj(imbalances))
        return np.asarray(np.abs(np.sum(self._shares @ products * self._shares.conj(), axis=1)) / count)

    def _of_proposal(self, values: Floats) -> Floats:
        numbers, spread = self._tableau.load_numbers, np.full(len(self._proposal.loads) + 1, 1e-30)
        spread[numbers] = values
        return spread[:-1]
