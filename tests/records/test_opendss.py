"""Reading an OpenDSS script."""

import os
from pathlib import Path

import numpy as np
import pytest

from streamid.circuit.reduction import primitive_admittances
from streamid.errors import InputError
from streamid.records.opendss import loaded, read_case

HEAD = "New Circuit.north bus1=a basekv=11\n"
LINE = "New Line.one bus1=a bus2=b r1=0.1 x1=0.2 c1=0 c0=0 length=1\n"


def branches(folder, master, **others):
    for name, text in {"master": master, **others}.items():
        (folder / f"{name}.dss").write_bytes(text.encode() if isinstance(text, str) else text)
    return list(read_case(folder / "master.dss", [], None).circuit.branches.values())


@pytest.mark.parametrize(
    "master",
    [
        HEAD + LINE,
        (HEAD + LINE).replace("\n", "\r\n").encode("utf-16"),
        f"{HEAD}/* a comment\nNew Line.two bus1=b bus2=c\n*/\n! Süd\n{LINE}".encode("cp1252"),
        HEAD + LINE.replace(" r1", " // more\n~ r1"),
        HEAD + LINE.replace("0.2", "9") + "Line.one.x1=0.2",
        HEAD + "redir (LINES)",
        HEAD + 'Compile ".\\\\Lines.DSS"',
    ],
)
def test_each_way_of_writing_it_gives_the_same_line(tmp_path, master):
    assert [own.ohms for own in branches(tmp_path, master, lines=LINE)] == [pytest.approx(0.1 + 0.2j)]


def test_no_command_writes_a_file_or_starts_a_program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = [
        "Set editor=touch DemandInterval=true Trace=true Recorder=yes",
        "New Monitor.m element=Line.one",
        "New Loadshape.s npts=2 mult=[1 2] action=dblsave",
        "New EnergyMeter.e element=Line.one action=save",
        "New RegControl.r debugtrace=yes",
        *(
            "Solve",
            "Show voltages",
            "Export Y",
            "sa circuit",
            "Dump",
            "DOScmd touch ran",
            "FileEdit x",
            "Plot",
        ),
    ]
    assert len(branches(tmp_path, HEAD + LINE + "\n".join(commands))) == 1
    assert ([path.name for path in tmp_path.iterdir()], Path.cwd()) == (["master.dss"], tmp_path)


@pytest.mark.parametrize(
    ("master", "message"),
    [
        (HEAD + "Redirect gone.dss", r"master.dss: row 2: there is no file 'gone.dss'"),
        (HEAD + "Redirect other.dss", r"other.dss: row 1: the redirect to 'master.dss' leads in a circle"),
        (HEAD + LINE + "New AutoTrans.boost buses=[b c]", "autotrans.boost"),
        (HEAD + LINE + "New Line.cross bus1=b.1 bus2=c.2 phases=1", "(?i)line.cross"),
        (HEAD + "New Line.one bus1=a bus2=b linecode=lost", "master.dss: row 2"),
        (HEAD + "Frobnicate", "row 2: 'frobnicate' is no command"),
        ("", "master.dss"),
    ],
)
def test_a_fault_is_named(tmp_path, master, message):
    with pytest.raises(InputError, match=message):
        branches(tmp_path, master, other="Redirect master.dss")


def test_an_open_switch_stays_on_record(tmp_path):
    found = branches(tmp_path, HEAD + LINE + "New Line.tie bus1=b bus2=c switch=yes\nOpen Line.tie 2")
    assert [(own.kind, own.closed) for own in found] == [("line", True), ("switch", False)]


def test_ieee_13_has_all_its_kinds_of_element():
    if not (folder := os.environ.get("STREAMID_TEST_DATA")):
        pytest.skip("STREAMID_TEST_DATA does not name the folder of the test feeders")
    circuit = read_case(Path(folder, "feeders/13Bus/IEEE13Nodeckt.dss"), [], None).circuit
    found = {circuit.buses[own.ends[1]].name: (own.kind, own.phases) for own in circuit.branches.values()}
    assert [found[bus] for bus in ("rg60", "634", "692", "684", "611")] == [
        ("regulator", "abc"),
        ("transformer", "abc"),
        ("switch", "abc"),
        ("line", "ac"),
        ("line", "c"),
    ]


def test_loads_and_coordinates_are_read_and_a_bad_load_stops_nothing(tmp_path, caplog):
    (tmp_path / "where.csv").write_text('! east, north\n"A","1.5",2\nb 3 4\nnobody, 0, 0\nb, x, y')
    loads = ["New Load.good bus1=b.2 phases=1 kw=30", "~ kvar=10", "New Load.bad bus1=b kw=much"]
    (tmp_path / "master.dss").write_text("\n".join([HEAD + LINE, *loads, "Buscoords where.csv"]))
    case = read_case(tmp_path / "master.dss", [], None)
    assert (case.loads[0], case.positions) == ((1, "b", 30e3 + 10e3j), {0: (1.5, 2), 1: (3, 4)})
    assert "master.dss: row 6" in caplog.text


def test_a_centre_tapped_transformer_and_its_service_count_as_load(tmp_path, caplog):
    service = [
        "New Transformer.pole phases=1 windings=3 buses=[b.3 x.1.0 x.0.2] kvs=[6.35 .12 .12] kvas=[25 25 25]",
        "New Line.drop phases=2 bus1=x.1.2 bus2=house.1.2 length=0.01",
        "New Load.house phases=2 bus1=house.1.2 kv=0.208 kw=5 kvar=1",
    ]
    (tmp_path / "master.dss").write_text("\n".join([HEAD + LINE, *service]))
    case = read_case(tmp_path / "master.dss", [], None)
    assert [own.name for own in case.circuit.branches.values()] == ["Line.one"]
    assert case.loads == ((1, "c", 5e3 + 1e3j),)
    assert "1 centre-tapped" in caplog.text


def test_an_open_delta_has_the_admittance_that_opendss_gives_it(tmp_path):
    units = [
        f"New Transformer.{name} phases=1 buses=[a.{nodes} r.{nodes}] kvs=[11 11] xhl=2 taps=[1 {tap}] ppm=0"
        for name, nodes, tap in (("ab", "1.2", 1.05), ("cb", "3.2", 0.975))
    ]
    jumper = "New Line.jumper phases=1 bus1=a.2 bus2=r.2 r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0"
    (bank,) = branches(tmp_path, "\n".join([HEAD, *units, jumper]))
    engine = loaded(tmp_path / "master.dss", [])[0]
    engine.Commands(["New Load.one bus1=r.1.3 phases=1 conn=delta kv=11 kw=400 model=2", "solve"])
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)[np.argsort(engine.Circuit.AllNodeNames())]
    engine.Circuit.SetActiveElement("load.one")
    drawn = np.array(engine.CktElement.Currents()).view(complex)
    assert (primitive_admittances([bank])[0] @ volts)[[3, 5]] == pytest.approx(-drawn, rel=1e-3)
