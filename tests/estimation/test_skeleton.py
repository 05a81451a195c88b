"""A circuit on record, reduced to what its meters can tell apart."""

import numpy as np
import pytest

from few_meters import TRUE, town
from streamid.averaging.samples import CURRENT
from streamid.config.loading import parse_config
from streamid.estimation.fit.response import Response
from streamid.estimation.fit.tableau import Tableau
from streamid.estimation.propose.skeleton_circuit import SkeletonCircuit
from streamid.metering.siting import on_record
from streamid.records.loading import with_records
from streamid_sim.circuits.engine import Engine
from streamid_sim.circuits.town import write_town
from streamid_sim.switching import Switching


def sited(path=TRUE):
    config = with_records(parse_config(town().settings(), "town"), path)
    return config, on_record(config)


def test_a_skeleton_does_not_grow_with_its_circuit_and_keeps_its_load(tmp_path):
    small, large = (sited(own)[1] for own in (TRUE, write_town(tmp_path / "poles.dss", spans=20)))
    assert len(large.circuit.buses) > 8 * len(small.circuit.buses)
    assert len(large.skeleton().chains) == len(small.skeleton().chains) == 7
    assert large.skeleton().circuit.values == pytest.approx(small.skeleton().circuit.values, rel=1e-4)
    assert sum(own.power for own in large.skeleton().lumps) == pytest.approx(
        sum(own.power for own in large.loads)
    )


@pytest.mark.parametrize("is_meshed", [False, True])
def test_the_response_to_the_loads_is_that_of_opendss(tmp_path, is_meshed):
    (path := tmp_path / "plain.dss").write_text(
        f'redirect "{TRUE}"\nregcontrol.reg.enabled=no\ncapacitor.t10.kvar=0.001\n'
        "vsource.source.mvasc3=1e7 mvasc1=1e7"
    )
    engine, (config, siting) = Engine(path, (), metered_capacitors=False), sited(path)
    tie = [k for k, line in siting.circuit.branches.items() if not line.closed and is_meshed]
    if is_meshed:
        engine.switch(Switching(0, "close", ("a8", "b6")))
    circuit = SkeletonCircuit(siting.skeleton(tie).switched(tie), siting.sites, 1e6, is_on_record=True)
    proposal = circuit.without_samples(config, tuple(circuit.as_loads(circuit.lumps)))
    metering = proposal.metering
    tableau = Tableau(proposal, proposal.service, np.ones(len(metering), dtype=bool))
    response = Response(tableau, proposal.circuit.values)
    clamps = [engine.clamp(own.bus, own.toward) for own in town().meters]

    def read(share):
        volts = engine.solve(share * engine.demand, 1 / 1.02)[0]
        both = [
            (volts[engine.buses.index(own.bus)], clamp())
            for own, clamp in zip(town().meters, clamps, strict=True)
        ]
        values = np.array(both)[metering.pmu, metering.kind, metering.phase]
        return values * metering.of_channels(metering.factors)

    forcing = np.zeros(tableau.rows, dtype=complex)
    volts = response.power_flow(tableau.nominal_forcing())[[*map(tableau.node_of_load, tableau.loads)]]
    forcing[tableau.load_rows] = np.conj([own.power for own in circuit.lumps] / volts)
    found = (response.matrix @ response.power_flow(forcing))[tableau.row_of_channel]
    expected = (read(0.002) - read(0.001)) / 0.001
    for kind in (metering.kind == CURRENT, metering.kind != CURRENT):
        assert np.abs(found - expected)[kind].max() < 3e-3 * np.abs(expected[kind]).max()
