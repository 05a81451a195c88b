"""Reading an OpenDSS script."""

import os
from pathlib import Path

import pytest

from streamid.errors import InputError
from streamid.records.opendss import read_case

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
