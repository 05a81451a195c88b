"""What the metered currents say of the unmetered loads: how much they vary, and what they have in common.

A zone is a set of loads that the same meters read. The currents give each zone's total, which is shared among
the zone's loads by their sizes. Three things keep that guess from biasing the impedances.

- Each load also changes by itself. That is noise, with a variance in proportion to its size.
- The sizes are wrong, and a line is not the same all along. So the drop that a zone's total makes is free to
  differ from the guess, by parameters of its own.
- Loads share clouds and habits. What they share goes with the current that passes through, and would be put
  down to the line. So those changes are taken out of each band, into rows that count only as much as the
  sizes are known.

Common changes are sought among places. Each meter has one place, which is the load that the meter reads as an
injection, together with the unmetered load directly downstream of the meter.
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

LOAD_VARIANCE_SHARES = 0.7, 0.3
"""The shares of a load's variance that lie along its usual current, and across it."""
SIZE_SIGMA = 0.4
"""How far an unmetered load may be from its size on record, as a relative standard deviation."""
_MISPLACED_SHARE = {True: 0.15, False: 1.0}
"""The share of a zone's load that may be anywhere in the zone. The key is whether records place the loads."""
_UNEVEN_LINE_SHARE = {True: 0.1, False: 0.2}
"""The uncertainty of the impedance up to the loads along a line, as a share of the line's impedance.

It allows for a line that is not uniform. The key is whether records place the loads.
"""
_COMMON_PATH_SHARE = 0.4
"""The impedance that two paths may share beyond a guessed junction, as a share of the longest line's."""
_MUTUAL_OVER_SELF = 1 / 3
"""A usual line's mutual impedance over its self impedance."""
_MAX_HOPS = 2
"""How many lines beyond a guessed junction may really be common to both paths."""
_MIN_READ_SHARE = 0.1
"""A meter reads a load if it sees more than this share of the load's power.

A smaller share may reach the meter through shunts or around a loop.
"""
_NEGLIGIBLE_DROP_PU, _USUAL_DROP_PU = 1e-5, 0.06
"""A voltage drop that is too small to matter, and the drop of a usual feeder under its whole load."""
_USUAL_LOADING = 0.5
"""The share of its size that a load is taken to draw, if no meter reads it."""
_MIN_PLACE_POWER_SHARE = 0.02
"""A place with less than this share of its meter's power may show only the transformers' errors."""
_MIN_PHASE_CORRELATION, _MISPLACEMENT_PER_CORRELATION = 0.1, 3.0
"""The correlation of two phases' totals that shows loads between phases, and the misplacement per unit of it.

Where a load lies between two phases, one phase's share depends on the totals of the other phases too.
"""
_MAX_FACTORS = 8
"""The most common changes that are taken out of one band."""
_MIN_COMMON_VARIANCE_RATIO = 2.0
"""A change is common to the loads if its variance is this many times the largest that chance would give."""


class CommonChanges(NamedTuple):
    """The changes in a band that several places share."""

    basis: Floats
    """[rows, changes] The course of each change over the band's rows, as orthonormal columns."""
    reliability: Floats
    """[changes] The share of each change that is truly common."""
    independent_share: float
    """The median share of a place's variance that is independent of the other places."""


class LoadModel:
    """The unmetered loads of one epoch, as the metered currents show them."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._response, self._tableau = predictor, predictor.response, predictor.tableau
        self._proposal, self._put = self._tableau.proposal, predictor.device.put
        self._shares = self._response.load_shares
        self._to_imbalances = self._response.at_inputs(predictor.forcing)
        self._volts = self._tableau.volts[self._tableau.load_rows]
        self._sizes = np.array([load.size for load in self._tableau.loads])
        self._leverage = np.sum(self._shares * self._response.read_of_loads, axis=1).real
        """[loads] Each load's share of the variance of its zone."""
        self.is_read: Flags = np.asarray((self._read_shares > _MIN_READ_SHARE).any(axis=1))
        """[loads] Whether some meter reads the load."""

    def variances(self, rows: Array, count: float, power: Floats) -> Floats:
        """Return [loads of the proposal] each load's variance in a row, if the loads are independent.

        `rows` are the drivers of a band with `count` degrees of freedom. `power` is what `power_of_places`
        returns for all samples. A load that no meter reads is taken to vary as much for its size as the
        places that are read.
        """
        per_va = np.sum(self._active_power_of_places(rows) ** 2) / count / (power.sum() + 1e-300)
        unread = per_va * _USUAL_LOADING * self._sizes / self._volts**2
        read = self._mean_squares(rows, count) / np.where(self.is_read, self._leverage, 1)
        return self._for_all_proposed_loads(
            np.where(self.is_read, read, unread) + 1e-20 * self._sizes / self._volts**2
        )

    def amplitudes(self, rows: Array, count: float, power: Floats) -> Floats:
        """Return [loads of the proposal] each load's amperes in these rows, if all loads move together."""
        per_va = np.sqrt(np.sum(self._active_power_of_places(rows) ** 2, axis=0) / count).sum() / (
            power.sum() + 1e-300
        )
        unread = per_va * _USUAL_LOADING * self._sizes / self._volts
        spread = 1 if self._proposal.loads_are_placed else np.maximum(self._leverage, 1e-4)
        return self._for_all_proposed_loads(
            np.where(self.is_read, np.sqrt(self._mean_squares(rows, count) / spread), unread)
        )

    @property
    def volts_of_proposal(self) -> Floats:
        """[loads of the proposal] The nominal voltage at each load."""
        return self._for_all_proposed_loads(self._volts)

    @cached_property
    def has_unread_loads(self) -> bool:
        """Whether some load that no meter reads makes a voltage drop between the meters."""
        predictor, amperes = self._predictor, self._sizes / self._volts * ~self.is_read
        drops = amperes @ np.abs(self._response.of_loads) / predictor.output_volts
        return bool(np.any(drops[predictor.output_is_voltage] > _NEGLIGIBLE_DROP_PU))

    def unread(self, amperes: Floats) -> Floats:
        """Return these values [loads of the proposal], with zero for each load that a meter reads."""
        return np.asarray(amperes * self._for_all_proposed_loads(np.where(self.is_read, 0.0, 1.0)))

    def power_of_places(self, drivers: Array) -> Floats:
        """Return [places] the root mean square of each place's apparent power in these samples."""
        return np.asarray(np.sqrt(np.mean(np.abs(to_host(drivers @ self._to_places)) ** 2, axis=0)))

    def common_changes(self, rows: Array, power: Floats) -> CommonChanges:
        """Return the changes of active power that the places share in these rows, by factor analysis.

        Each place is scaled by its uniqueness, which is the share of its variance that no other place has.
        """
        changes = self._active_power_of_places(rows)[:, power > _MIN_PLACE_POWER_SHARE * self._metered_power]
        changes = changes[:, changes.any(axis=0)]
        count, places = changes.shape
        if places < 2 or count < 4:
            return CommonChanges(np.zeros((count, 0)), np.zeros(0), 1.0)
        changes = changes / np.linalg.norm(changes, axis=0)
        chance = (places / count) ** 2 + 1e-6
        correlation = (changes.T @ changes + chance * np.eye(places)) / (1 + chance)
        uniqueness = np.minimum(
            1 / np.linalg.inv(correlation).diagonal() * count / max(count - places, count / 2), 1
        )
        uniqueness = (
            uniqueness
            if count > 2 * places
            else np.full(places, np.mean(np.linalg.eigvalsh(correlation)[: -min(places - 1, count // 4)]))
        )
        basis, sizes, _ = np.linalg.svd(changes / np.sqrt(uniqueness), full_matrices=False)
        found = int(np.sum(sizes**2 > _MIN_COMMON_VARIANCE_RATIO * (1 + np.sqrt(places / count)) ** 2))
        found = min(found, _MAX_FACTORS, count // 2)
        return CommonChanges(basis[:, :found], 1 - sizes[:found] ** -2, float(np.median(uniqueness)))

    def misplacement(self, whitener: Array, rows: Array) -> Misplacement:
        """Return the ways in which the zones' loads may be misplaced, as far as the data could show them.

        `rows` are the drivers of the fast band, and `whitener` is the root of that band's weight.
        """
        tableau, root = self._tableau, to_host(whitener)
        ways, signals = [csr_array((0, tableau.rows), dtype=np.complex128)], list[int]()
        leaders = np.array([zone[self._leverage[zone].argmax()] for zone in self._zones], dtype=np.int64)
        currents = to_host(rows @ self._put(self._to_imbalances @ self._shares[leaders].T))
        products = currents.conj().T @ currents
        energy = products.diagonal().real + 1e-300
        is_side_by_side = self._are_side_by_side(leaders)
        correlations = np.max(
            np.abs(products) / np.sqrt(np.outer(energy, energy)) * is_side_by_side, axis=1, initial=0
        )
        correlations = np.maximum(correlations, np.max(correlations * is_side_by_side, axis=1, initial=0))
        correlations = (correlations * (correlations > _MIN_PHASE_CORRELATION + 2 / np.sqrt(len(currents))))[
            :, None
        ] * is_side_by_side
        for k, zone in enumerate(self._zones):
            forcing = vstack(list(self._possible_errors(zone, int(leaders[k]))), "csr")
            effects = as_complex((real_form(forcing @ self._response.residuals) @ root).T)
            sizes, mixtures = np.linalg.eigh(effects.T @ effects.conj() / 2)
            widths = _MISPLACEMENT_PER_CORRELATION * correlations[k]
            widths[k] = 1 + widths.max()
            for other in np.flatnonzero(widths):
                is_seen = 2 * sizes * energy[k] * widths[other] ** 2 > 1
                ways.append(
                    csr_array(mixtures[:, is_seen].T * widths[other] * np.sqrt(energy[k] / energy[other]))
                    @ forcing
                )
                signals += [tableau.load_rows[leaders[other]]] * ways[-1].shape[0]
        for phase, state in tableau.source_currents if self.has_unread_loads else ():
            ways.append(self._voltage_dependent_forcing(phase))
            signals.append(state)
        return Misplacement(vstack(ways, "csr"), np.array(signals, dtype=np.int64))

    def _are_side_by_side(self, loads: Integers) -> Flags:
        """Return [loads, loads] whether two loads have the same nearest meter, but different phases."""
        meters = (self._read_shares[loads] > _MIN_READ_SHARE) @ (
            self._meter_of_input[:, None] == np.unique(self._meter_of_input)
        )
        nearest = np.where(meters, meters.sum(axis=0), np.inf).argmin(axis=1) if meters.size else np.arange(0)
        phases = np.array([self._tableau.loads[k].phase for k in loads])
        return np.asarray((nearest[:, None] == nearest) & (phases[:, None] != phases))

    def _voltage_dependent_forcing(self, phase: str) -> csr_array:
        """Return the forcing of the loads that no meter reads, for one ampere more of the source's current.

        That ampere lowers the voltage. A load of constant power then draws more current, and a load of
        constant impedance draws less.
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
        """Yield the forcings of the errors that a zone may have, for one ampere of the `signal` load.

        Each forcing is scaled so that its amount has a standard deviation of 1.
        """
        tableau, is_placed = self._tableau, self._proposal.loads_are_placed
        signal_shares = self._shares[signal]
        amperes = self._shares[zone] @ signal_shares.conj() / np.vdot(signal_shares, signal_shares)
        sigma = amperes * np.sqrt(SIZE_SIGMA**2 + _MISPLACED_SHARE[is_placed] ** 2 / self._leverage[zone])
        yield csr_array((sigma, (np.arange(len(zone)), tableau.load_rows[zone])), (len(zone), tableau.rows))
        along: dict[int, complex] = defaultdict(complex)
        for load, current in zip((tableau.loads[k] for k in zone), amperes, strict=True):
            if load.element is not None:
                along[load.element] += current
        for element, current in along.items():
            laws, ohms = tableau.conductors_of(element), abs(self._proposal.circuit.branches[element].ohms)
            sigma = np.full(len(laws), _UNEVEN_LINE_SHARE[is_placed] * ohms * current)
            yield csr_array((sigma, (np.arange(len(laws)), laws)), (len(laws), tableau.rows))
        if self._proposal.junctions_are_guessed:
            yield from self._drops_in_side_branches(zone, complex(amperes.sum()))

    def _drops_in_side_branches(self, zone: Integers, amperes: complex) -> Iterator[csr_array]:
        """Yield the drops that a zone's current may cause in lines that supposedly branch off its path."""
        tableau, circuit, on_path = self._tableau, self._proposal.circuit, set[int]()
        for load in (tableau.loads[k] for k in zone):
            bus = load.bus if load.element is None else circuit.elements[load.element].ends[1]
            on_path |= {bus}
            while bus in circuit.upstream_step:
                on_path |= {bus := circuit.upstream_step[bus].near}
        hops = dict.fromkeys(on_path, 0)
        longest = max(
            abs(line.ohms) / circuit.buses[line.ends[1]].volts ** 2 for line in circuit.branches.values()
        )
        for bus, (element, near, _) in circuit.upstream_step.items():
            line = circuit.branches[element]
            if bus not in on_path and hops.get(near, _MAX_HOPS) < _MAX_HOPS:
                hops[bus] = hops[near] + line.warms
                if line.warms:
                    is_zone_phase = np.array(list(line.phases)) == tableau.loads[zone[0]].phase
                    ohms = (
                        _COMMON_PATH_SHARE
                        * longest
                        * circuit.buses[bus].volts ** 2
                        * np.where(is_zone_phase, 1, _MUTUAL_OVER_SELF)
                    )
                    laws = tableau.conductors_of(element)
                    yield csr_array((amperes * ohms, laws, [0, len(laws)]), (1, tableau.rows))

    @cached_property
    def _read_shares(self) -> Floats:
        """[loads, inputs] The share of each load's power that each input current reads."""
        tableau, inputs = self._tableau, self._response.inputs
        volts = tableau.volts[tableau.states + inputs] * ~tableau.is_voltage[inputs]
        return np.asarray(np.abs(self._response.read_of_loads) * volts / self._volts[:, None])

    @cached_property
    def _zones(self) -> list[Integers]:
        """The loads of each zone. Free loads, and loads that no meter reads, belong to no zone."""
        zones = defaultdict(list)
        for k in np.flatnonzero(self.is_read):
            if not self._tableau.loads[k].is_free:
                zones[np.round(4 * self._read_shares[k]).tobytes()].append(k)
        return [np.array(zone) for zone in zones.values()]

    @cached_property
    def _meter_of_input(self) -> Integers:
        """[inputs] The meter of each input, or −1 for the current to earth behind a winding."""
        meters = np.append(self._predictor.metering.meter[self._tableau.predicted], -1)
        return np.asarray(meters[np.minimum(self._response.inputs, len(meters) - 1)])

    @cached_property
    def _places(self) -> Complexes:
        """[drivers, meters] The complex power of each meter's place, for a unit of each driver."""
        predictor, tableau, metering = self._predictor, self._tableau, self._predictor.metering
        places = np.zeros((predictor.forcing.shape[0], len(metering.meters) + 1), dtype=np.complex128)
        volts = predictor.mean_state.conj()
        places[tableau.injections, metering.meter[tableau.injections]] = -volts[
            tableau.node_of_channel[tableau.injections]
        ]
        if (is_read := self._read_shares > _MIN_READ_SHARE).any():
            nearest = np.where(is_read, self._sizes @ self._read_shares, np.inf).argmin(axis=1)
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
    def _metered_power(self) -> Floats:
        """[meters] The apparent power that each meter reads on average."""
        metering, tableau = self._predictor.metering, self._tableau
        power = (
            np.abs(self._predictor.mean) * tableau.volts[tableau.row_of_channel] * (metering.kind == CURRENT)
        )
        return np.asarray(np.bincount(metering.meter, power))

    def _active_power_of_places(self, rows: Array) -> Floats:
        return np.asarray(to_host(rows @ self._to_places).real)

    def _mean_squares(self, rows: Array, count: float) -> Floats:
        """Return [loads] the mean square of each load's share of the metered currents, in these rows."""
        imbalances = rows @ self._put(self._to_imbalances)
        if imbalances.shape[0] < imbalances.shape[1]:
            return np.asarray(np.sum(np.abs(to_host(imbalances) @ self._shares.T) ** 2, axis=0) / count)
        products = to_host(imbalances.T @ self._predictor.device.xp.conj(imbalances))
        return np.asarray(np.abs(np.sum(self._shares @ products * self._shares.conj(), axis=1)) / count)

    def _for_all_proposed_loads(self, values: Floats) -> Floats:
        """Return values [loads] of the tableau as [loads of the proposal].

        An absent load gets almost zero.
        """
        numbers, spread = self._tableau.load_numbers, np.full(len(self._proposal.loads) + 1, 1e-30)
        spread[numbers] = values
        return spread[:-1]
