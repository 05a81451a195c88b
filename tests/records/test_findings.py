"""What few meters tell a crew to go and check, and what the errors change."""

import csv
import re
from functools import cache

import msgspec
import numpy as np
import pytest

from few_meters import FOLDER, TRUE, WRONG, estimate, town
from opendss_support import fault_amperes, solved
from streamid.outputs.listings import consequence_listing, element_listing
from streamid.outputs.marks import finding
from streamid_sim.circuits.simulation import CircuitSimulation, Place, at_both_ends
from streamid_sim.circuits.town import METERS
from streamid_sim.instruments import Instruments
from support import command

pytestmark = pytest.mark.slow

START = CircuitSimulation.start + 12 * 3600
"""Noon, so that ten hours include the evening's peak."""
LIBRARY = """
New Linecode.heavy nphases=3 units=km r1=0.08 x1=0.29 r0=0.3 x0=1.0 normamps=600
New Linecode.cable nphases=3 units=km r1=0.2 x1=0.1 r0=0.7 x0=0.2 normamps=450
Edit Linecode.trunk normamps=300
"""


def edited(name, *edits, of=TRUE):
    (path := FOLDER / f"{name}.dss").write_text("\n".join([f'redirect "{of}"', LIBRARY, *edits]))
    return path


def length_of(line):
    return float(re.search(rf"Line\.{line} .* length=(\S+)", TRUE.read_text())[1])


@cache
def with_two_lines_too_long():
    return estimate(town(), WRONG)


def test_a_wrong_conductor_is_the_first_suspect_and_its_lower_rating_comes_first():
    edits = [f"Edit Line.{bus} linecode=heavy length={length_of(bus)} units=km" for bus in ("t2", "t3")]
    (difference,) = estimate(town(), edited("conductor", *edits)).differences
    first = difference.suspects[0]
    assert (difference.confirmed, first.names) == (True, ("Line.t2", "Line.t3"))
    assert first.message.startswith("The rating may be only 300 A, and not 600 A.")
    assert "the conductor trunk and not heavy" in first.message
    assert 0.6 < first.probability <= sum(suspect.probability for suspect in difference.suspects) <= 1


def test_feet_that_were_taken_for_metres_are_the_first_suspect():
    found = estimate(town(), edited("feet", f"Edit Line.t3 length={length_of('t3') / 0.3048}"))
    (difference,) = found.differences
    assert difference.suspects[0].names[0] == "Line.t3"
    assert "as if feet had been taken for metres" in difference.suspects[0].message
    element = next(element for element in found.elements if element.name == "Line.t3")
    assert (element.conductor, element.length_m) == ("trunk", pytest.approx(length_of("t3") / 0.0003048))
    assert element.recorded.r_ohm == pytest.approx(0.195 * element.length_m / 1000, rel=0.01)


def test_lines_that_the_data_cannot_tell_apart_make_one_suspect():
    (difference,) = with_two_lines_too_long().differences
    assert any(
        "cannot tell" in suspect.message and {"Line.a2", "Line.a3"} <= {*suspect.names}
        for suspect in difference.suspects
    )


def test_the_consequences_are_those_that_opendss_finds_in_the_wrong_and_the_true_circuit():
    found = {each.bus: each for each in with_two_lines_too_long().consequences}
    assert {place.bus for place in METERS} <= found.keys()
    for levels, path, within in ((found["a4"].recorded, WRONG, 1e-3), (found["a4"].measured, TRUE, 5e-3)):
        amperes = levels.three_phase_fault_a, levels.earth_fault_a
        assert amperes == pytest.approx(fault_amperes(path, "a4"), rel=within)
        (engine := solved(path, "batchedit load..* vminpu=0.5", "solve")).Circuit.SetActiveBus("a4")
        volts = np.abs(np.array(engine.Bus.Voltages()).view(complex)).min()
        assert levels.voltage_pu == pytest.approx(volts / (11000 / 3**0.5), abs=within / 10)
    assert found["a4"].measured.three_phase_fault_a > 1.05 * found["a4"].recorded.three_phase_fault_a
    assert found["t12"].measured.earth_fault_a == pytest.approx(found["t12"].recorded.earth_fault_a, rel=1e-4)


def test_right_records_have_no_consequences():
    found = estimate(town(), TRUE)
    assert (found.differences, found.consequences) == ((), ())


def test_the_tables_follow_the_feeder_and_give_both_values():
    found = with_two_lines_too_long()
    headings, rows, _ = element_listing(found)
    names = [row[headings.index("Name")] for row in rows]
    assert names[names.index("Line.a1") :][:4] == ["Line.a1", "Line.a2", "Line.a3", "Line.a4"]
    assert {"Conductor", "Length (m)", "R on record (Ω)", "R (Ω)"} <= {*headings}
    row = next(row for row in consequence_listing(found).rows if row[0] == "a4")
    assert re.fullmatch(r"\d{3}0 → \d{3}0 \(\+\d+\.\d %\)", row[1])


def test_the_list_of_changes_has_a_row_for_each_suspect_and_the_page_leads_with_the_finding(tmp_path):
    found = with_two_lines_too_long()
    (tmp_path / "found.json").write_text(found.to_json())
    command("streamid", "export", "found.json", "--to", "changes", "-o", "changes.csv", cwd=tmp_path)
    with (tmp_path / "changes.csv").open(encoding="utf-8-sig") as file:
        rows = [(row["from"], row["to"], row["elements"]) for row in csv.DictReader(file)]
    assert rows == [("t4", "a4", " ".join(suspect.names)) for suspect in found.differences[0].suspects]
    command("streamid", "report", "found.json", cwd=tmp_path)
    page = (tmp_path / "report.html").read_text()
    parts = "The records are wrong in 1 place", "The estimate is good", "What that changes"
    assert sorted(parts, key=page.index) == [*parts]


def test_the_headline_does_not_pass_an_unconfirmed_difference_off_as_sure():
    found = with_two_lines_too_long()
    (sure,) = found.differences
    unsure = msgspec.structs.replace(sure, confirmed=False, off_by=0.99)
    headlines = [
        finding(msgspec.structs.replace(found, differences=own)) for own in ((sure, unsure), (unsure,))
    ]
    assert headlines == [
        f"The records are wrong in 1 place, by up to {100 * sure.off_by:.0f} %, and may be in 1 more.",
        "The records may be wrong in 1 place, by up to 99 %.",
    ]


def on_phase(node):
    """A large lateral off t2, with four loads and an open tie on another phase. Elsewhere a line is dead."""
    lines = [
        f"New Line.big{k} phases=1 bus1={f'big{k - 1}' if k else 't2'}.{node} bus2=big{k}.{node} "
        f"linecode=single length=0.3 units=km\nNew Load.big{k} bus1=big{k}.{node} phases=1 kv=6.35 kw=45"
        for k in range(4)
    ]
    tie = "New Line.spare phases=1 bus1=big3.3 bus2=t3.3 switch=yes enabled=no"
    dead = "New Line.off bus1=t5 bus2=dead enabled=no\nNew Line.dead bus1=dead bus2=beyond linecode=trunk"
    return edited(f"lateral{node}", *lines, tie, dead)


@cache
def with_a_lateral():
    meters = (*METERS, Place("lateral", "big1", "big2"))
    simulation = CircuitSimulation(
        on_phase(2), 600, 1, start=START, meters=meters, instruments=Instruments(0.5)
    )
    simulation.solved  # noqa: B018 (so that its variants share it)
    return simulation


@pytest.mark.parametrize("is_metered", [True, False])
def test_a_lateral_on_another_phase_is_the_one_difference(is_metered):
    simulation = with_a_lateral()
    simulation = simulation if is_metered else simulation.among([place.name for place in METERS])
    assert estimate(simulation, on_phase(2)).differences == ()
    found = estimate(simulation, on_phase(1))
    (difference,) = found.differences
    assert (difference.kind, difference.from_bus, difference.to_bus) == ("phases_differ", "t2", "big0")
    assert (found.verdict, difference.phases) == ("good", "b")
    levels = next(each.measured for each in found.consequences if each.bus == "t4")
    (engine := solved(on_phase(2), "batchedit load..* vminpu=0.5", "solve")).Circuit.SetActiveBus("t4")
    volts = np.abs(np.array(engine.Bus.Voltages()).view(complex)).min()
    assert (difference.confirmed, levels.voltage_pu) == (
        True,
        pytest.approx(volts * 3**0.5 / 11000, abs=3e-4),
    )


def test_a_meter_at_the_tap_shows_the_laterals_phase():
    tap = Place("tap", "t2", "big0", "b")
    simulation = CircuitSimulation(on_phase(2), 120, meters=(*METERS[:2], tap))
    (difference,) = estimate(simulation, on_phase(1)).differences
    assert difference.message.endswith("is on phase a on record, but meter tap shows it on phase b.")


def test_a_long_section_with_a_metered_lateral_on_it_is_one_difference():
    edits = [f"Edit Line.t{k} length={1.3 * length_of(f't{k}')}" for k in range(1, 5)]
    (difference,) = estimate(with_a_lateral(), edited("long", *edits, of=on_phase(2))).differences
    assert (difference.from_bus, difference.to_bus, difference.confirmed) == ("sub", "t4", True)
    assert any(suspect.message.startswith("All 4 lines together") for suspect in difference.suspects[:2])


def test_loads_that_are_poorly_known_blame_no_lateral():
    simulation = with_a_lateral().among([place.name for place in METERS])
    loads = re.findall(r"Load\.(\S+) bus1=\S+\.(\d) .* kw=(\d+)", TRUE.read_text())
    for seed in range(3):
        factors = np.random.default_rng(seed).lognormal(0, 0.7, len(loads))
        edits = [
            f"Edit Load.{name} kw={float(kw) * f:.1f}"
            for (name, _, kw), f in zip(loads, factors, strict=True)
        ]
        assert estimate(simulation, edited(f"loads{seed}", *edits, of=on_phase(2))).differences == ()


def test_a_meter_that_no_section_leads_to_is_named(tmp_path):
    meters = at_both_ends(("sub", "t4"), ("t8", "t12"))
    tables = "".join(
        f'[[meter]]\nname = "{m.name}"\nbus = "{m.bus}"\ntoward = "{m.toward}"\n' for m in meters
    )
    (tmp_path / "site.toml").write_text(f'[feeder]\nname = "town"\nphases = 3\n{tables}')
    records = edited("island", "Open Line.t7 1", "New Vsource.second bus1=t8 basekv=11")
    said = command("streamid", "plan", records, "-c", "site.toml", cwd=tmp_path).stdout
    assert "There is no section to bus t8, since it is a source of its own." in " ".join(said.split())


def test_voltages_are_per_unit_of_the_records_own_base():
    records = edited("based", "Set VoltageBases=[10.5]", "CalcVoltageBases", of=WRONG)
    ours, usual = (found.consequences[0] for found in (estimate(town(), records), with_two_lines_too_long()))
    assert ours.recorded.voltage_pu == pytest.approx(usual.recorded.voltage_pu * 11 / 10.5)
