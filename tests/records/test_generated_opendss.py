"""Generated OpenDSS circuits: what is read must give the voltages that OpenDSS itself solves for."""

import numpy as np
import pytest

from streamid.circuit.reduction import Nodes, nodal_admittance
from streamid.records.opendss.reading import read_case
from streamid.records.opendss.script import new_engine

pytestmark = pytest.mark.slow


def line(rng, a, b, kv, name="", phases="1.2.3"):
    r, x = kv**2 * rng.uniform(1e-3, 3e-3, 2)
    ends = f"phases={phases.count('.') + 1} bus1={a}.{phases} bus2={b}.{phases}"
    return f"New Line.{b}{name} {ends} r1={r} x1={x} r0={2 * r} x0={3 * x} c1=50 c0=20"


def transformer(rng, a, b, kv, conns, second="", more=""):
    rating = f"kvs=[{kv} {kv}] kvas=[5000 5000] xhl={rng.uniform(2, 6)} taps=[1 {rng.uniform(0.97, 1.03)}]"
    return f"New Transformer.{b} buses=[{a} {b}{second}] conns=[{conns}] {rating} {more}"


def units(rng, a, b, kvs, first, second):
    return [
        f"New Transformer.{b}_{k} phases=1 buses=[{a}.{near} {b}.{far}] kvs=[{kvs[0]} {kvs[1]}] xhl=3"
        for k, (near, far) in enumerate(zip(first, second, strict=True))
    ]


WYE, DELTA = ("1.0", "2.0", "3.0"), ("1.2", "2.3", "3.1")
KINDS = {
    "line": lambda *at: [line(*at)],
    "parallel lines": lambda *at: [line(*at), line(*at, "twin")],
    "side by side": lambda *at: [line(*at, f"_{k}", k) for k in "123"],
    "series reactor": lambda rng, a, b, kv: [
        f"New Reactor.{b} bus1={a} bus2={b} r=0.02 x={rng.uniform(0.2, 1)}"
    ],
    "wye-wye": lambda *at: [transformer(*at, "wye wye")],
    "delta-wye": lambda *at: [transformer(*at, "delta wye")],
    "neutral resistor": lambda *at: [transformer(*at, "delta wye", ".1.2.3.4", "wdg=2 rneut=2")],
    "neutral reactor": lambda *at: [
        transformer(*at, "wye wye", ".1.2.3.4"),
        f"New Reactor.{at[2]} phases=1 bus1={at[2]}.4 r=0.5 x=2",
    ],
    "bank of single units": lambda rng, a, b, kv: units(rng, a, b, (kv, kv / 3**0.5), DELTA, WYE),
    "regulator and jumpers": lambda rng, a, b, kv: [
        units(rng, a, b, [kv / 3**0.5] * 2, ["2.0"], ["2.0"])[0] + " taps=[1 1.04]",
        *(f"New Line.{b}_{k} phases=1 bus1={a}.{k} bus2={b}.{k} switch=yes" for k in "13"),
    ],
    "three windings": lambda rng, a, b, kv: [
        f"New Transformer.{b} windings=3 buses=[{a} {b} {b}_t] conns=[wye wye delta] kvs=[{kv} {kv} 2.4] "
        f"kvas=[5000 5000 2000] xhl={rng.uniform(4, 7)} xht=10 xlt=5",
        f"New Load.{b}_t bus1={b}_t conn=delta kv=2.4 kw=200",
    ],
    "three windings, delta first": lambda rng, a, b, kv: [
        f"New Transformer.{b} windings=3 buses=[{a} {b} {b}_t] conns=[delta wye wye] kvs=[{kv} {kv} 2.4] "
        "kvas=[5000 5000 2000] xhl=5 xht=7 xlt=4",
        f"New Load.{b}_t bus1={b}_t.1 phases=1 kv=1.386 kw=100",
    ],
    "autotransformer": lambda rng, a, b, kv: [
        f"New AutoTrans.{b} buses=[{a} {b}] conns=[s w] kvs=[{kv} {0.95 * kv}] kvas=[5000 5000] xhx=3"
    ],
}


def generated(seed):
    """Return a tree in which every kind of branch occurs once, with an unbalanced load at each bus."""
    rng, kv = np.random.default_rng(seed), 12.47
    statements = [f"New Circuit.generated bus1=b0 basekv={kv} mvasc3=500 mvasc1=500"]
    for k, kind in enumerate(rng.permutation(list(KINDS)), 1):
        statements += KINDS[kind](rng, f"b{rng.integers(k)}", f"b{k}", kv)
        statements += [
            f"New Load.b{k}_{node} bus1=b{k}.{node} phases=1 kv=7.2 kw={rng.uniform(10, 80)} pf=0.9"
            for node in "123"
        ]
    return [*statements, "New Capacitor.c bus1=b3 bus2=b3.5.5.5 kv=12.47 kvar=300", "Set tolerance=1e-9"]


@pytest.mark.parametrize("seed", range(6))
def test_the_circuit_gives_the_engines_voltages_for_its_loads(tmp_path, seed, caplog):
    (master := tmp_path / "master.dss").write_text("\n".join(statements := generated(seed)))
    circuit, engine = read_case(master, [], None).circuit, new_engine("test")
    engine.Commands([*statements, "Set maxiterations=100", "Solve"])
    nodes, places = Nodes(circuit), {bus.name: k for k, bus in enumerate(circuit.buses)}

    def node_of(bus, number):
        return nodes.of(places[bus], "abc"[number - 1])[0]

    solved, injected = np.zeros((2, len(nodes)), dtype=complex)
    for name, volts in zip(
        engine.Circuit.AllNodeNames(), np.array(engine.Circuit.AllBusVolts()).view(complex), strict=True
    ):
        if (number := int(name[-1])) <= 3:
            solved[node_of(name[:-2], number)] = volts
    for _ in engine.Loads:
        element = engine.CktElement
        for number, amperes in zip(
            element.NodeOrder(), np.array(element.Currents()).view(complex), strict=True
        ):
            if number:
                injected[node_of(element.BusNames()[0].partition(".")[0], number)] -= amperes
    matrix, found = nodal_admittance(circuit).toarray(), solved.copy()
    found[3:] = np.linalg.solve(matrix[3:, 3:], injected[3:] - matrix[3:, :3] @ solved[:3])
    for bus in (k for k, own in enumerate(circuit.buses) if not own.name.endswith("_star")):
        ours, theirs = (volts[nodes.of(bus, "abc")] for volts in (found, solved))
        # Nothing but stray capacitance fixes the common voltage of a delta.
        error = ours - theirs - np.mean(ours - theirs) * circuit.buses[bus].name.endswith("_t")
        assert np.abs(error / theirs).max() < 1e-4, circuit.buses[bus].name
    assert not caplog.text
