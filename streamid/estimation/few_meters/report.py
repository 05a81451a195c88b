"""The estimate of a feeder with few meters."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamid.arrays import Complexes
from streamid.averaging.samples import CURRENT, VOLTAGE
from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import THREE_PHASES
from streamid.circuit.modes import NEGATIVE, POSITIVE, ZERO, ZERO_MODE, transposed
from streamid.circuit.reduction import reduced
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.estimate import Admittance, Channel, Line, Meter, Sensor
from streamid.estimation.few_meters import response
from streamid.estimation.few_meters.fit import Fitted
from streamid.estimation.few_meters.readings import Readings
from streamid.estimation.few_meters.sections import Section, of_chain
from streamid.estimation.few_meters.siting import Site

_LOADED = 0.02
"""Of the current through a section: less than this is lost in it to charging and to the sensors' errors."""


def lines(sections: Sequence[Section], names: Mapping[int, str]) -> Iterator[Line]:
    """`names` are those of the skeleton's metered buses."""
    uses = Counter(k for section in sections for k in section.chains)
    for section in sections:
        own, has_zero = section.impedance(), len(section.phases) == 3 and section.is_determined(ZERO_MODE)
        yield Line(
            from_bus=names[section.ends[0]],
            to_bus=names[section.ends[1]],
            r_ohm=own.r_ohm,
            x_ohm=own.x_ohm,
            r_sigma=own.r_sigma,
            x_sigma=own.x_sigma,
            certainty=1.0,
            may_be_equivalent=any(uses[k] > 1 for k in section.chains),
            zero=section.impedance(ZERO_MODE) if has_zero else None,
        )


def admittances(
    fitted: Fitted, circuit: Circuit, buses: Sequence[int], phases: int
) -> dict[int | None, Admittance]:
    """Between these buses: by sequence, and under None by phase. No chain is shorter than its sigma."""

    def shown(k: int) -> Complexes:
        line, sigma = circuit.branches[k], max(of_chain(fitted.posterior, k).sigma(), 1e-9)
        least = transposed(sigma, sigma, len(line.phases))
        return np.concatenate([line.modes if abs(line.ohms) > sigma else least, line.values[len(least) :]])

    circuit = circuit.with_elements(replace(line, values=shown(k)) for k, line in circuit.branches.items())
    matrices: dict[int | None, Complexes] = {
        sequence: reduced(circuit.as_one_conductor(sequence), buses).admittance
        for sequence in (POSITIVE, ZERO, NEGATIVE)[:phases]
    }
    if phases == 3:
        nodes = [
            3 * k + THREE_PHASES.index(p) for k, bus in enumerate(buses) for p in circuit.buses[bus].phases
        ]
        matrices[None] = by_phase = np.zeros((3 * len(buses),) * 2, dtype=np.complex128)
        by_phase[np.ix_(nodes, nodes)] = reduced(circuit, buses).admittance
    diagonals = {key: np.sqrt(np.abs(np.diag(own))) for key, own in matrices.items()}
    return {
        key: Admittance.from_array(own * (np.abs(own) > 1e-9 * np.outer(diagonals[key], diagonals[key])))
        for key, own in matrices.items()
    }


def sensors(fitted: Fitted, sites: Sequence[Site], readings: Readings, config: Config) -> Iterator[Sensor]:
    """The noise is as stated, since that of the loads hides it."""
    posterior, stated = fitted.posterior, Channels.of(config)
    sigmas = np.sqrt(np.diag(posterior.covariance)).reshape(-1, 2)
    sizes = np.array([np.abs(own).max(axis=(0, 2)) for own in (readings.voltage, readings.current)])
    noise = stated.magnitude_sigma * np.where(np.isnan(stated.rating), sizes, stated.rating)

    def channel(site: Site, kind: int, phase: str) -> Channel:
        place = posterior.prior.gain_of(response.Channel(site, kind, phase))
        gain, own = 1 + complex(posterior.values[place]), (kind, site.meter)
        return Channel(
            ratio_error=abs(gain) - 1,
            ratio_sigma=float(sigmas[place, 0]),
            phase_error=float(np.angle(gain)),
            phase_sigma=float(sigmas[place, 1]),
            transformer_class=float(posterior.prior.classes[own]),
            magnitude_noise=float(noise[own]),
            angle_noise=float(stated.angle_sigma[own]),
        )

    for site, phase in ((own, phase) for own in sites for phase in own.phases):
        yield Sensor(
            bus=config.bus_names[site.meter],
            phase=phase if config.feeder.phases == 3 else None,
            voltage=channel(site, VOLTAGE, phase),
            current=channel(site, CURRENT, phase),
        )


def meters(config: Config, circuit: Circuit, sites: Sequence[Site]) -> Iterator[Meter]:
    """Under the circuit's names of their buses."""
    for site, pmu in ((site, config.buses[site.meter]) for site in sites):
        yield Meter(name=pmu.name, bus=circuit.buses[site.bus].name, toward=getattr(pmu, "toward", None))


def near_unmetered_load(fitted: Fitted) -> set[int]:
    """The metered buses, of the whole circuit, between which load is tapped off."""
    found = set[int]()
    for regression in (own.regression for own in fitted.weighed[-1]):
        drop = regression.drop
        by_currents = drop.by_currents[:, drop.used]
        tapped, all_of_it = (
            np.linalg.norm(regression.steps @ own.T) for own in (regression.tapped, by_currents)
        )
        if drop.chains and tapped > _LOADED * all_of_it:
            found |= {site.bus for site in (drop.upper, *drop.sites)}
    return found
