"""Circuits with an open-wye bank between their meters, or with a meshed secondary network."""

import json
from itertools import pairwise, product

import numpy as np
import pytest

from few_meters import assert_sections, estimate
from streamid.circuit.reduction import primitive_admittances
from streamid.records.opendss.reading import read_case
from streamid_sim.circuits.simulation import CircuitSimulation, at_both_ends
from streamid_sim.instruments import Instruments
from support import command

HEAD = """\
New Circuit.c bus1=sub basekv=12.47
New Linecode.wire nphases=3 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=10 c0=5
"""
OPEN_WYE = """\
New Transformer.a phases=1 buses=[pole.1.0 shop.1.2] kvs=[7.2 4.16] kvas=[1500 1500] xhl=4
New Transformer.b phases=1 buses=[pole.2.0 shop.2.3] kvs=[7.2 4.16] kvas=[1000 1000] xhl=4
New Line.yard bus1=shop bus2=yard linecode=wire length=0.8 units=km
New Line.shed bus1=yard bus2=shed linecode=wire length=0.3 units=km
"""
LOADS = "".join(
    f"New Load.y{k} bus1=shed.{k}.{k % 3 + 1} phases=1 conn=delta kv=4.16 kw={100 + 40 * k}\n"
    f"New Load.p{k} bus1=pole.{k} phases=1 kv=7.2 kw=300\n"
    for k in (1, 2, 3)
)
FEED = "New Line.pole bus1=sub bus2=pole linecode=wire length=3 units=km\n"


def test_an_open_wye_between_meters_has_its_own_law_and_the_sections_around_it_are_measured(tmp_path, caplog):
    (master := tmp_path / "master.dss").write_text(HEAD + FEED + OPEN_WYE + LOADS)
    (bank,) = (e for e in read_case(master, ["sub", "yard"], None).circuit.branches.values() if e.has_ratio)
    assert not caplog.text, "the voltages are not as OpenDSS solves them"
    there, back = primitive_admittances([bank])[0], primitive_admittances([bank.reversed()])[0]
    assert np.roll(back, 3, axis=(0, 1)) == pytest.approx(there, abs=1e-9)
    sections = ("sub", "pole"), ("shop", "yard")
    simulation = CircuitSimulation(master, 300, meters=at_both_ends(*sections), instruments=Instruments(0.5))
    found = estimate(simulation, master)
    assert (found.verdict, found.differences) == ("good", ())
    assert_sections(found, simulation, sections, 0.03)


@pytest.mark.slow
def test_a_secondary_network_is_load_and_the_plan_stays_on_the_primary_feeders(tmp_path):
    rows = [HEAD]
    for feeder in (0, 6):
        for near, far in pairwise(["sub", *(f"p{feeder}_{k}" for k in range(7))]):
            rows += [
                f"New Line.{far} bus1={near} bus2={far} linecode=wire length=0.5 units=km",
                f"New Transformer.{far} buses=[{far} s{far[1:]}] conns=[delta wye] kvs=[12.47 0.208] kva=500",
            ]
    for a, b in product(range(7), repeat=2):
        rows.append(f"New Load.s{a}_{b} bus1=s{a}_{b} kv=0.208 kw=60")
        for far in [f"s{a + 1}_{b}"] * (a < 6) + [f"s{a}_{b + 1}"] * (b < 6):
            rows.append(f"New Line.s{a}_{b}{far} bus1=s{a}_{b} bus2={far} linecode=wire length=0.01 units=km")
    (tmp_path / "master.dss").write_text("\n".join(rows))
    done = command("streamid", "plan", "master.dss", "--add", "3", "--json", cwd=tmp_path)
    assert "secondary networks with no meter count as load (49 buses in all)" in done.stderr
    proposed = json.loads(done.stdout)["proposed"]
    assert [layout["added"]["bus"][0] for layout in proposed[1:]] == ["p", "p"]
    assert min(section["error_after_a_week"] for section in proposed[-1]["sections"]) < 0.1
