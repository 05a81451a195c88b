from dataclasses import replace

import numpy as np
import pytest

from few_meters import TRUE, town
from streamid.config.loading import parse_config
from streamid.estimation.few_meters.drops import drops
from streamid.estimation.few_meters.information import normal
from streamid.estimation.few_meters.loads import Loads
from streamid.estimation.few_meters.prior import Prior, classes_of
from streamid.estimation.few_meters.response import Response
from streamid.estimation.few_meters.siting import on_record
from streamid.estimation.solver.algebra import as_real, real_form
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
    engine, siting = Engine(path, (), metered_capacitors=False), sited(path)[1]
    tie = [k for k, line in siting.circuit.branches.items() if not line.closed and is_meshed]
    if is_meshed:
        engine.switch(Switching(0, "close", ("a8", "b6")))
    response = Response(siting.skeleton(tie).switched(tie), siting.sites)
    clamps = [engine.clamp(own.bus, own.toward) for own in town().meters]

    def read(share):
        volts = engine.solve(share * engine.demand, 1 / 1.02)[0]
        both = [
            (volts[engine.buses.index(own.bus)], clamp())
            for own, clamp in zip(town().meters, clamps, strict=True)
        ]
        return np.array([both[own.site.meter][own.kind]["abc".index(own.phase)] for own in response.channels])

    amperes = np.conj([own.power for own in response.skeleton.lumps] / response.lump_volts)
    expected, found = (read(0.002) - read(0.001)) / 0.001, response.of_channels[:, : len(amperes)] @ amperes
    for kind in (response.is_current, ~response.is_current):
        assert np.abs(found - expected)[kind].max() < 3e-3 * np.abs(expected[kind]).max()


@pytest.fixture(scope="module")
def drop():
    """One in a loop, across the regulator."""
    config, siting = sited()
    tie = [k for k, line in siting.circuit.branches.items() if not line.closed]
    skeleton = siting.skeleton(tie).switched(tie)
    found = drops(
        Loads.on_record(Response(skeleton, siting.sites)), Prior(skeleton, classes_of(config), 0.05)
    )
    return next(own for own in found if own.taps)


def test_the_terms_are_the_derivatives_of_the_residual(drop):
    response, terms, rng = drop.response, drop.terms, np.random.default_rng(0)
    circuit, change = response.skeleton.circuit, np.zeros(len(drop.prior.mean), dtype=complex)
    for k in (k for k in drop.chains if circuit.elements[k].kind == "line"):
        change[circuit.offsets[k] : circuit.offsets[k + 1]] = 1e-5 * rng.standard_normal((6, 2)) @ [1, 1j]
    other = replace(
        response.skeleton, circuit=circuit.with_values(circuit.values + change[: len(circuit.values)])
    )
    # Causes that the given channels determine, so that their means are exact.
    given = response.of_channels[[*drop.given, *np.flatnonzero(response.is_current)]] * drop.loads.sigma
    causes = drop.loads.sigma * (np.linalg.pinv(given) @ (given @ rng.standard_normal(given.shape[1])))
    before, after = (own.of_channels @ causes for own in (response, Response(other, response.sites)))
    expected = terms.effects @ (terms.slopes @ change[terms.places] * (terms.regressors @ before))
    assert drop.residual @ (after - before) == pytest.approx(expected, rel=0.02)


def test_the_normal_equations_are_those_of_the_whole_jacobian(drop):
    rng, terms, rows = np.random.default_rng(1), drop.terms, len(drop.rows)
    root, residual = (rng.standard_normal((30, size, 2)) @ [1, 1j] for size in (len(drop.used), rows))
    whitening, nuisances = rng.standard_normal((2 * rows, 2 * rows - 1)), rng.standard_normal((30, 4))
    found = normal(drop, root, residual, whitening, nuisances)

    regressors, slopes = root @ terms.regressors[:, drop.used].T, terms.slopes.toarray()
    by_value = [(regressors * own) @ terms.effects.T for own in slopes.T]
    jacobian = np.array([(as_real(part * own) @ whitening).ravel() for own in by_value for part in (1, 1j)]).T
    pattern = real_form(drop.misplaced_rows.T) @ whitening / 2**0.5
    weight = np.linalg.inv(np.eye(len(jacobian)) + np.kron(nuisances @ nuisances.T, pattern.T @ pattern))
    assert found.information == pytest.approx(jacobian.T @ weight @ jacobian, rel=1e-4, abs=1e-4)
    assert found.slope == pytest.approx(
        jacobian.T @ weight @ (as_real(residual) @ whitening).ravel(), rel=1e-4, abs=1e-4
    )
