"""What the fit will know of a circuit, if the loads are as on record and change as households do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import CPU, Complexes, Floats
from streamid.circuit.circuit import Load
from streamid.config.schema import Config, Customer
from streamid.estimation.fit.fitted import FittedCircuit
from streamid.estimation.fit.loads import LOAD_VARIANCE_SHARES, LoadModel
from streamid.estimation.fit.noise import LOAD_ANGLE, BandNoise, NoisePatterns, SensorNoise
from streamid.estimation.fit.normal import Derivatives, WeightedRows
from streamid.estimation.fit.parameters import Parameters
from streamid.estimation.fit.posterior import DataTerms, Posterior
from streamid.estimation.fit.predictor import Predictor
from streamid.estimation.fit.records import VettedRecords
from streamid.estimation.fit.response import Response
from streamid.estimation.fit.sections import FittedSection
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.fit.widths import Widths
from streamid.estimation.propose.skeleton_circuit import SkeletonCircuit
from streamid.metering.siting import Siting, on_record

_CUSTOMER = 200.0
"""Volt-amperes. A load of S changes in a minute by √(S × this): a house of 1 kVA by 0.45 kVA.

Between longer samples, the variance of the change grows with the root of their length.
"""
_USUAL_POWER = 1e5
"""Volt-amperes in one phase of a feeder that has no loads on record."""
_SOURCE_STEP_PU = 3e-4
"""How much the grid's voltage changes in a minute."""
_INFLATION = 2.0
"""Of the variances, as fits to simulated households show it."""


@dataclass(frozen=True, eq=False)
class Forecast:
    config: Config
    hours: float

    @cached_property
    def siting(self) -> Siting:
        """An injection meter at the head is taken to feed the rest, unless it has a load on record."""
        siting = on_record(self.config)
        return siting if any(load.bus == siting.head for load in siting.loads) else siting.with_feed()

    @cached_property
    def _customers(self) -> dict[int, Load]:
        """The load on record of each smart meter that reads one, by the meter's number."""
        assert self.config.records.baseline
        loads = {load.name: load for load in self.config.records.baseline.loads}
        return {k: loads[bus.load] for k, bus in enumerate(self.config.buses) if isinstance(bus, Customer)}

    @cached_property
    def circuit(self) -> SkeletonCircuit:
        siting = self.siting
        loads = *siting.loads, *self._customers.values()
        power = sum(abs(load.power) for load in loads) / self.config.feeder.phases or _USUAL_POWER
        return SkeletonCircuit(siting.skeleton(), [site for site in siting.sites if site.phases], power, True)

    @cached_property
    def model(self) -> FittedCircuit:
        """The circuit on record, with the error bars that it will have."""
        is_all_read = bool(self._customers) and not any(load.power for load in self.siting.loads)
        proposal = self.circuit.without_samples(
            self.config, self.circuit.loads(anywhere=not (self.circuit.sees_all_current or is_all_read))
        )
        tableau = Tableau(proposal, proposal.service, np.ones(len(proposal.metering), dtype=np.bool_))
        parameters = Parameters(proposal)
        response = Response(tableau, proposal.circuit.values)
        mean, changes, variances = self._readings(response)

        def predictor(response: Response) -> Predictor:
            point = np.zeros(len(parameters))
            return Predictor(response, parameters.gains(point), parameters.multiples(point), mean, CPU)

        frames, plain = self.config.window.average_seconds * self.config.frame_rate, predictor(response)
        # The noise that is stated for a smart meter is that of a whole sample.
        in_a_frame = np.where(proposal.metering.has_no_angle, frames, 1)[:, None]
        sensors = in_a_frame * SensorNoise.as_stated(proposal.metering, mean, frames)
        noise = BandNoise(sensors, frames / 2 * variances, changes[:0])
        weight = NoisePatterns(plain, frames).weight(noise)
        samples = 3600 * self.hours / self.config.window.average_seconds
        drivers = plain.calibrated(changes * np.sqrt(samples * frames / 2 / _INFLATION))
        if proposal.loads:
            misplacement = LoadModel(plain).misplacement(weight.root, drivers)
            parameters = Parameters(proposal, [len(misplacement.signal)])
            plain = predictor(Response(tableau, proposal.circuit.values, response.inputs, misplacement))
        point, rows = np.zeros(len(parameters)), WeightedRows(drivers[:, plain.inputs], None, weight)
        data = DataTerms(point, point, Derivatives.of(plain, parameters, 0).information([rows]))
        posterior = Posterior(
            data,
            Widths.usual(parameters).sigma(parameters),
            VettedRecords.untested(parameters, self.config).terms(),
        )
        return FittedCircuit(parameters, point, posterior.root, posterior.sigma_before)

    @cached_property
    def sections(self) -> list[FittedSection]:
        return FittedSection.between_meters(self.model)

    def _readings(self, response: Response) -> tuple[Complexes, Complexes, Floats]:
        """Return the channels' means, a root [any, channels] of their steps, and the variances
        of the loads' steps."""
        tableau, metering = response.tableau, response.tableau.proposal.metering
        own = {
            (lump.bus, "abc".index(lump.phase)): abs(lump.power)
            for lump in self.circuit.skeleton.lumps
            if lump.is_own
        }
        for meter, load in self._customers.items():
            site = self.siting.sites[meter]
            for place in ((self.circuit.skeleton.numbers[site.bus], "abc".index(p)) for p in site.phases):
                own[place] = own.get(place, 0.0) + abs(load.power) / len(site.phases)
        metered = [own.get((metering.bus[k], metering.phase[k]), 0.0) for k in tableau.injections]
        rows = np.r_[tableau.load_rows, tableau.row_of_channel[tableau.injections], tableau.voltage_rows]
        of_causes = np.zeros((len(rows), len(metering)), dtype=np.complex128)
        of_causes[:, tableau.predicted] = -response.imbalance[rows, : len(tableau.predicted)]
        of_causes[len(tableau.loads) + np.arange(len(metered)), tableau.injections] = 1

        nominal, sizes = tableau.nominal_forcing(), np.r_[[load.size for load in tableau.loads], metered]
        customer = _CUSTOMER * max(self.config.window.average_seconds / 60, 1) ** 0.5
        volts = response.power_flow(nominal)[
            np.r_[
                [*map(tableau.node_of_load, tableau.loads)], tableau.node_of_channel[tableau.injections]
            ].astype(np.int64)
        ]
        per_va = np.r_[np.ones(len(tableau.loads)), -np.ones(len(metered))] * LOAD_ANGLE / volts.conj()
        mean = np.r_[sizes * per_va, nominal[tableau.voltage_rows]] @ of_causes
        steps = (
            np.r_[np.sqrt(customer * sizes) * per_va, _SOURCE_STEP_PU * nominal[tableau.voltage_rows]][
                :, None
            ]
            * of_causes
        )
        variances = np.full((len(tableau.proposal.loads), 2), 1e-30)
        variances[tableau.load_numbers] = np.outer(
            customer * sizes * np.abs(per_va) ** 2, LOAD_VARIANCE_SHARES
        )[: len(tableau.loads)]
        along, across = np.sqrt(LOAD_VARIANCE_SHARES)
        return mean, np.vstack([along * steps, 1j * across * steps]), variances
