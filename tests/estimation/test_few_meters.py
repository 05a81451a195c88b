import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import streamid
from few_meters import TRUE, WRONG, assert_sections, estimate, phasors, town
from streamid.estimation.fit import fitting
from streamid_sim.circuits.layouts import on_some_lines
from streamid_sim.circuits.simulation import CircuitSimulation, Place, at_both_ends
from streamid_sim.circuits.town import METERS, SECTIONS, write_town
from streamid_sim.circuits.trials import identified
from streamid_sim.instruments import Instruments
from streamid_sim.switching import Switching
from support import codes

pytestmark = pytest.mark.slow

either = pytest.mark.parametrize("records", [None, TRUE], ids=["no records", "records"])
RECLOSERS = tuple(
    Place(f"r {bus}", bus, toward)
    for bus, toward in [("sub", "t1"), ("t3", "t4"), ("a2", "a3"), ("a5", "a6"), ("t9", "t10")]
)
MIXED = (
    Place("sub", "sub"),
    Place("recloser", "t5", "t12"),
    Place("a6", "a6"),
    Place("pole", "a3", has_current=False),
    Place("one phase", "t11", "t10", phases="b"),
)


def other_notes(found):
    """Few meters never confirm each other's ratios closely."""
    return [own for own in found.notes if own.code != "ratio_unconfirmed"]


def pairs(listed):
    return {(own.from_bus, own.to_bus) for own in listed}


@either
def test_each_section_is_measured_though_most_load_is_unmetered(records):
    found = estimate(town(), records)
    assert (found.verdict, found.events, other_notes(found)) == ("good", (), [])
    assert found.buses == ("sub", "t4", "t6", "a4", "t8", "t12", "b2")
    assert pairs(found.lines) == {*SECTIONS, ("t6", "t8")}
    assert_sections(found, town(), SECTIONS, 0.02)
    assert found.differences == (() if records else None)
    assert {"sub", "t12"} <= {*found.unmetered_load}
    line = next(own for own in found.lines if own.to_bus == "t12")
    assert found.admittance.to_array()[4, 5] == pytest.approx(-1 / complex(line.r_ohm, line.x_ohm))
    regulator = next(own for own in found.elements if own.kind == "regulator")
    tap = next(own.tap for own in town().solved.branches if own.tap)
    assert regulator.ratio == pytest.approx([tap] * 3, abs=0.012)


@either
def test_clocks_that_jitter_untold(records):
    simulation = town().measured_otherwise(
        instruments=Instruments(0.5, clock_offset=0.01, clock_jitter=0.005)
    )
    found = estimate(simulation, records)
    assert found.verdict == "good"
    assert_sections(found, simulation, SECTIONS, 0.03)


def test_clocks_that_are_stated_to_be_their_own_may_be_anywhere():
    simulation = town().measured_otherwise(instruments=Instruments(0.5, clock_offset=2, clock_jitter=1))
    found = estimate(simulation, TRUE, meter=[own | {"angles": "own"} for own in simulation.meter_tables()])
    assert (found.verdict, other_notes(found)) == ("good", [])
    assert_sections(found, simulation, SECTIONS, 0.03)


@either
def test_reclosers_that_all_look_outward_and_name_only_their_next_bus(records):
    found, sections = estimate(town(RECLOSERS), records), [("sub", "t3"), ("t3", "a2"), ("a2", "a5")]
    assert found.verdict == "good"
    assert pairs(found.lines) == {*sections, ("t3", "t9")}
    assert_sections(found, town(RECLOSERS), sections, 0.06)


def test_injections_lines_and_voltages_mix():
    found = estimate(town(MIXED), TRUE)
    assert (found.verdict, found.differences, other_notes(found)) == ("good", (), [])
    assert pairs(found.lines) == {("sub", "t5"), ("sub", "a3"), ("a3", "a6"), ("t5", "t11")}
    assert_sections(found, town(MIXED), [("sub", "t5")], 0.03)
    assert {own.phase for own in found.sensors if own.bus == "one phase"} == {"b"}


def test_a_bus_whose_currents_are_all_missing_has_a_voltage_alone():
    def take_away(voltage, current):
        current["a6"][:] = np.nan

    found = estimate(town(MIXED), TRUE, take_away)
    assert (found.verdict, found.window.samples) == ("good", 600)
    assert "a6" in found.buses


def test_injection_meters_alone_with_records_that_have_other_loads():
    meters = (Place("t1", "t1"), *(Place(f"{bus}x", f"{bus}x") for bus in ("t3", "a2", "t5")))
    simulation = replace(town(meters, minutes=300), hidden=("sub",))
    found = estimate(simulation, TRUE)
    assert (found.verdict, found.differences) == ("good", ())
    assert [own.name for own in found.meters] == list(simulation.buses)
    assert next(own for own in found.elements if own.to_bus == "t1").standing == "unmeasured"


def test_a_wrong_sum_is_named_as_a_section_and_shared_out():
    found = estimate(town(), WRONG)
    assert found.verdict == "good"
    ((difference,), elements) = found.differences, {own.to_bus: own for own in found.elements}
    assert (difference.kind, difference.from_bus, difference.to_bus) == ("impedance_differs", "t4", "a4")
    assert {bus for bus, own in elements.items() if own.differs} == {"a1", "a2", "a3", "a4"}
    members = [elements[f"a{k}"] for k in range(1, 5)]
    total, true = (
        sum(np.array(own.r_matrix_ohm) + 1j * np.array(own.x_matrix_ohm) for own in members),
        town().ohms_between("t4", "a4"),
    )
    assert np.linalg.norm(total - true) < 0.02 * np.linalg.norm(true)
    for own in members:
        alone = town().ohms_between(own.from_bus, own.to_bus)[0, 0].imag
        assert own.standing == "partly_measured"
        assert 0.1 * alone < own.x_matrix_sigma[0][0] > abs(own.x_matrix_ohm[0][0] - alone) / 3
    assert (elements["a6"].standing, elements["t3x"].standing) == ("unmeasured", "unmeasured")
    assert elements["a6"].x_sigma > 0.15 * elements["a6"].x_ohm
    assert len(found.elements) == len(town().solved.branches)


def test_a_blunder_of_units_is_measured_all_the_same(tmp_path):
    found = estimate(
        town(), write_town(tmp_path / "feet.dss", dict.fromkeys(("t9", "t10", "t11", "t12"), 0.1))
    )
    assert (found.verdict, pairs(found.differences)) == ("good", {("t8", "t12")})
    assert_sections(found, town(), SECTIONS, 0.02)


def test_records_of_many_buses_give_the_same_sections(tmp_path):
    found = estimate(town(), write_town(tmp_path / "poles.dss", spans=40))
    assert (found.verdict, found.differences) == ("good", ())
    assert len(found.elements) > 1000
    assert_sections(found, town(), SECTIONS, 0.02)


@either
def test_a_meter_that_points_the_wrong_way_is_named_and_corrected(records):
    def reverse(voltage, current):
        current["a4 to t4"] *= -1
        current["sub to t4"][:, 1] *= -1

    found = estimate(town(), records, reverse)
    notes = {note.subject: note for note in found.notes if note.code == "meter_reversed"}
    assert (found.verdict, {*notes}) == ("good", {"a4 to t4", "sub to t4"})
    assert "in phase b" in notes["sub to t4"].message
    assert_sections(found, town(), SECTIONS, 0.02)


def test_exchanged_phases_are_named_and_corrected():
    found = identified(town(), labels={"t12 to t8": "acb"}, records={"file": str(TRUE)})
    assert (found.verdict, [(own.code, own.bus) for own in other_notes(found)]) == (
        "good",
        [("phases_relabelled", "t12 to t8")],
    )
    assert_sections(found, town(), SECTIONS, 0.02)


@either
def test_spikes_and_a_meter_that_falls_silent_do_no_harm(records):
    def spoil(voltage, current):
        current["t6 to t4"][::50] *= 3
        voltage["t4 to sub"][25::50] *= 1.05
        voltage["t12 to t8"][400:] = np.nan

    found = estimate(town(), records, spoil)
    assert (found.verdict, [own.kind for own in found.events]) == ("good", ["bus_silent"])
    assert (found.window.samples, found.left_out["bad_data"]) == (600 - 24, 24)
    assert_sections(found, town(), SECTIONS, 0.02)


def test_meters_that_are_far_noisier_than_a_pmu_only_widen_the_sigmas():
    def spoil(voltage, current):
        voltage["t4 to a4"] *= 1 + np.random.default_rng(0).normal(0, 1e-4, (600, 3))

    found = estimate(town(), TRUE, spoil)
    assert (found.verdict, found.differences) == ("good", ())
    assert_sections(found, town(), SECTIONS, 0.15)


def scaled(name, kind, factor):
    def spoil(*both):
        both[kind][name] *= factor

    return spoil


def moved(name, **place):
    return {"meter": [own | place if own["name"] == name else own for own in town().meter_tables()]}


@pytest.mark.parametrize(
    ("spoil", "tables"),
    [
        (scaled("a4 to t4", 1, 0.5), {}),
        (scaled("a4 to t4", 1, 1.5), {}),
        (scaled("t12 to t8", 0, 1.1), {}),
        (None, moved("a4 to t4", bus="t11", toward="t8")),
        (None, moved("t4 to a4", bus="t2")),
        (None, {"feeder": {"nominal_kv": 22}}),
    ],
    ids=["half the current", "too much current", "wrong voltage", "other branch", "other bus", "other level"],
)
def test_a_meter_that_is_not_what_it_says_is_not_called_good(spoil, tables):
    found = estimate(town(), TRUE, spoil, **tables)
    assert found.verdict != "good"
    assert not any(own.confirmed for own in found.differences)


@either
@pytest.mark.parametrize("factor", [0.85, 0.95, 1.05, 1.15])
@pytest.mark.parametrize("name", ["sub to t4", "a4 to t4"])
def test_a_ratio_that_is_a_little_off_is_named_or_is_within_what_the_note_allows(records, name, factor):
    found = estimate(town(), records, scaled(name, 1, factor))
    if found.verdict == "good":
        (note,) = (own for own in found.notes if own.code == "ratio_unconfirmed")
        limit = re.search(rf"{name} \((?:to (\d+) %|not at all)\)", note.message)[1]
        assert int(limit or 100) > 100 * abs(factor - 1) - 3
    assert found.verdict != "good" or (name, factor) != ("sub to t4", 0.85)


@either
@pytest.mark.parametrize("own", [0.0, 0.1])
def test_loads_that_move_together_are_named(records, own):
    rng, count = np.random.default_rng(0), len(town()._nominal[0].demand)
    wander = lfilter([0.3], [1, -0.95], rng.standard_normal((600, 1 + 2 * count)), axis=0)
    profiles = 0.6 + 0.12 * wander[:, :1] + 0.12 * own * (wander[:, 1::2] + 0.5j * wander[:, 2::2])
    assert "unmetered_load" in codes(estimate(replace(town(), profiles=profiles), records))


def test_without_records_a_bus_is_not_put_upstream_of_another_on_its_voltage_alone():
    meters = Place("head", "sub", "t1"), Place("spur", "t6", "t6x"), Place("far", "t9", "t10")
    found = estimate(town(meters))
    assert (found.verdict, pairs(found.lines)) == ("good", {("sub", "t6"), ("sub", "t9")})
    assert_sections(found, town(meters), [("sub", "t9")], 0.1)


@either
def test_a_section_that_changes_is_an_event_and_only_later_samples_count(records):
    simulation = town(switchings=(Switching(420, "impedance", ("a1", "a2"), 3.0),))
    found = estimate(simulation, records)
    (event,) = found.events
    assert (event.kind, event.time.timestamp() - simulation.start) == (
        "change_detected",
        pytest.approx(420 * 60, abs=900),
    )
    assert found.left_out["superseded"] == pytest.approx(420, abs=15)
    line = next(own for own in found.lines if own.to_bus == "a4")
    true = simulation.ohms_between("t4", "a4") + 2 * simulation.ohms_between("a1", "a2")
    assert line.x_ohm == pytest.approx((np.trace(true) / 2 - true.sum() / 6).imag, rel=0.04)


@either
@pytest.mark.parametrize("minutes", [5, 20, 70])
def test_a_short_window_is_not_both_wrong_and_good(records, minutes):
    found = identified(
        town(), slice(100, 100 + minutes), **({"records": {"file": str(records)}} if records else {})
    )
    assert ("too_few_samples" in codes(found)) == (minutes < 70)
    if found.verdict == "good":
        assert_sections(found, town(), SECTIONS, 0.1)


def test_two_voltages_alone_measure_nothing():
    found = estimate(
        town(tuple(Place(bus, bus, has_current=False) for bus in ("sub", "t4")), minutes=100), TRUE
    )
    assert (found.verdict, codes(found)) == ("provisional", {"impedance_undetermined"})
    assert {own.standing for own in found.elements} == {"unmeasured"}


@either
def test_the_positive_sequence_alone(records):
    rows, *both = phasors(town())
    voltage, current = (own @ np.exp(2j * np.pi / 3 * np.arange(3)) / 3 for own in both)
    config = {"meter": town().meter_tables()} | ({"records": {"file": str(records)}} if records else {})
    found = streamid.identify(rows.time, voltage, current, frames=rows.weight, config=config)
    assert found.verdict == "good"
    assert_sections(found, town(), SECTIONS, 0.04)


def test_what_needs_every_bus_says_so():
    (rows, voltage, current), config = phasors(town()), {"meter": town().meter_tables()}
    with pytest.raises(streamid.InputError, match="injection meter at every bus"):
        streamid.identify(rows.time[:50], voltage[:50], current[:50], config=config, method="ols")


def test_the_fisher_information_is_that_of_the_network_between_the_meters():
    (rows, voltage, current), config = phasors(town()), {"meter": town().meter_tables()}
    found = streamid.fisher_information(rows.time, voltage, current, frames=rows.weight, config=config)
    line = next(own for own in found.estimate.lines if own.to_bus == "t4")
    branch = found.branches.index(("sub", "t4"))
    assert 1 / found.admittance[branch] == pytest.approx(complex(line.r_ohm, line.x_ohm), rel=1e-3)
    relative = np.sqrt(found.bound.diagonal()[2 * branch : 2 * branch + 2].sum()) / abs(
        found.admittance[branch]
    )
    assert relative == pytest.approx(
        np.hypot(line.r_sigma, line.x_sigma) / np.hypot(line.r_ohm, line.x_ohm), rel=0.05
    )


@pytest.mark.parametrize(
    ("place", "said"), [({"bus": "t44"}, "no bus 't44'"), ({"toward": "nowhere"}, "no bus 'nowhere'")]
)
def test_a_meter_that_is_not_on_record_is_refused(place, said):
    with pytest.raises(streamid.InputError, match=said):
        estimate(town(), TRUE, **moved(METERS[0].name, **place))


def test_first_steps_that_count_few_of_the_samples_change_neither_the_values_nor_the_sigmas(monkeypatch):
    """Why a long window needs such steps shows only after many days, in `benchmarks/warm.py`."""
    plain = estimate(town(), WRONG)
    monkeypatch.setattr(fitting, "_SAMPLES_AT_FIRST", 100)
    tempered = estimate(town(), WRONG)
    assert (tempered.verdict, tempered.lines == plain.lines) == ("good", False)
    for line, reference in zip(tempered.lines, plain.lines, strict=True):
        assert line.x_ohm == pytest.approx(reference.x_ohm, abs=reference.x_sigma / 2)
        # The learning of the priors' widths stops within a factor of 1.5.
        assert 1 / 1.5 < line.x_sigma / reference.x_sigma < 1.5
    assert_sections(tempered, town(), SECTIONS, 0.03)


def test_samples_beyond_the_most_that_count_narrow_no_error_bar(monkeypatch):
    plain = estimate(simulation := town(), WRONG)
    monkeypatch.setattr(fitting, "_MAX_COUNTED_SAMPLES", plain.window.samples // 9)
    capped = estimate(simulation, WRONG)
    assert (capped.verdict, capped.window) == ("good", plain.window)
    assert_sections(capped, simulation, SECTIONS, 0.03)
    # The error of the transformers' common ratio does not depend on the samples.
    ratios = [wide.x_sigma / line.x_sigma for wide, line in zip(capped.lines, plain.lines, strict=True)]
    assert 0.95 < min(ratios) <= max(ratios) < 3.1
    assert max(ratios) > 1.5


def test_an_angle_that_the_load_turns_far_on_a_long_line_is_not_blamed_on_a_clock(tmp_path):
    """The load draws no reactive power, so the drop stays small while the angle ranges over 0.1 rad."""
    buses = np.repeat(["tap", "spur", "end", "end"], 3)
    loads = (
        f"New Load.l{k} bus1={bus}.{k % 3 + 1} phases=1 kv=7.2 kw=700 pf=-0.97" for k, bus in enumerate(buses)
    )
    lines = (
        f"New Line.{far} bus1={near} bus2={far} r1={0.28 * x} x1={x} r0={x} x0={3 * x} c1=0 c0=0"
        for near, far, x in (
            ("sub", "tap", 1.2),
            ("tap", "spur", 0.6),
            ("spur", "mid", 0.7),
            ("mid", "end", 0.3),
        )
    )
    (master := tmp_path / "long.dss").write_text(
        "\n".join(["New Circuit.c bus1=sub basekv=12.47", *lines, *loads])
    )
    simulation = CircuitSimulation(master, 720, meters=at_both_ends(("sub", "mid"), ("mid", "end")))
    assert "own_clock" not in {note.code for note in estimate(simulation, master).notes}


def test_a_guessed_tree_that_only_wild_current_ratios_could_fit_is_not_good(published_feeders):
    """Without those ratios, the section from 13 to 57 comes out 27 standard deviations too short."""
    master = published_feeders / "123Bus/IEEE123Master.dss"
    simulation = CircuitSimulation(master, 2880, 115, instruments=Instruments(0.5))
    found = identified(replace(simulation, meters=on_some_lines(simulation, 11, 115)))
    assert "topology_uncertain" in [reason.code for reason in found.reasons]
