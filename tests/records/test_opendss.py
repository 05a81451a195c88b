"""Reading an OpenDSS script."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from streamid.circuit.reduction import primitive_admittances
from streamid.errors import InputError
from streamid.records import isolation
from streamid.records.opendss import script
from streamid.records.opendss.reading import read_case
from streamid.records.opendss.script import Script

HEAD = "New Circuit.north bus1=a basekv=11\n"
LINE = "New Line.one bus1=a bus2=b r1=0.1 x1=0.2 c1=0 c0=0 length=1\n"


def branches(folder, master, metered=("a", "c"), **others):
    for name, text in {"master": master, **others}.items():
        (folder / f"{name}.dss").write_bytes(text.encode() if isinstance(text, str) else text)
    return list(read_case(folder / "master.dss", metered, None).circuit.branches.values())


@pytest.mark.parametrize(
    "master",
    [
        HEAD + LINE,
        (HEAD + LINE).replace("\n", "\r\n").encode("utf-16"),
        f"{HEAD}/* a comment\nNew Line.two bus1=b bus2=c\n*/\n! Süd\n{LINE}".encode("cp1252"),
        HEAD + LINE.replace(" r1", " // more\n~ r1"),
        HEAD + LINE.replace("0.2", "9") + "Line.one.x1=0.2",
        HEAD + "redir (LINES)",
        HEAD + "var @file=lines.dss\nRedirect @file",
        HEAD + LINE.replace("0.2", "9") + "New Linecode.other\nSet Object=Line.one\n~ x1=0.2",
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
        "New Loadshape.t npts=2 mult=[1 2] act=sng",
        "New Loadshape.u npts=2 mult=[1 2] dblfile=none dblsave",
        "New Loadshape.v npts=2 mult=[1 2]\n~ 'action'=dblsave\nLoadshape.v.action=dblsave",
        "New Generator.g bus1=b kw=1 deb=yes usermodel=libm.so.6",
        "Batchedit Loadshape..* action=dblsave",
        "Set DataPath=reports log=yes trace=yes",
        "Solve mode=yearly number=10000000 demand=yes",
        "Rephase StartLine=Line.one PhaseDesignation=2 ScriptFileName=rephased.dss",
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
    # The simulator runs a script in its own process, where nothing else would stop it from writing.
    engine = Script(tmp_path / "master.dss").engine
    assert not [
        *Path(engine.Basic.DataPath()).glob("[stuv]*.dbl"),
        *Path(engine.Basic.DataPath()).glob("north*"),
    ]
    engine.Circuit.SetActiveElement("generator.g")
    assert [engine.Properties.Value(name) for name in ("usermodel", "debugtrace")] == ["", "No"]
    assert ([path.name for path in tmp_path.iterdir()], Path.cwd()) == (["master.dss"], tmp_path)


@pytest.mark.parametrize(
    ("master", "message"),
    [
        (HEAD + "Redirect gone.dss", r"master.dss: row 2: there is no file 'gone.dss'"),
        (HEAD + "Redirect other.dss", r"other.dss: row 1: the redirect to 'master.dss' leads in a circle"),
        (
            HEAD + LINE + "New Line.on bus1=b bus2=c\nNew Line.cross bus1=b.1 bus2=c.2 phases=1",
            "Line.cross .a line that changes phases",
        ),
        (HEAD + "New LineGeometry.bare nconds=3\nNew Line.one bus1=a bus2=b geometry=bare", "master.dss"),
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
    assert (case.loads[0], case.positions) == ((1, "b", 30e3 + 10e3j, "good"), {0: (1.5, 2), 1: (3, 4)})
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
    assert case.loads == ((1, "c", 5e3 + 1e3j, "house"),)
    assert "a centre-tapped transformer counts as load" in caplog.text


def test_an_open_delta_has_the_admittance_that_opendss_gives_it(tmp_path):
    units = [
        f"New Transformer.{name} phases=1 buses=[a.{nodes} r.{nodes}] kvs=[11 11] xhl=2 taps=[1 {tap}] ppm=0"
        for name, nodes, tap in (("ab", "1.2", 1.05), ("cb", "3.2", 0.975))
    ]
    jumper = "New Line.jumper phases=1 bus1=a.2 bus2=r.2 r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0"
    (bank,) = branches(tmp_path, "\n".join([HEAD, *units, jumper]))
    engine = Script(tmp_path / "master.dss").engine
    engine.Commands(["New Load.one bus1=r.1.3 phases=1 conn=delta kv=11 kw=400 model=2", "solve"])
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)[np.argsort(engine.Circuit.AllNodeNames())]
    engine.Circuit.SetActiveElement("load.one")
    drawn = np.array(engine.CktElement.Currents()).view(complex)
    assert (primitive_admittances([bank])[0] @ volts)[[3, 5]] == pytest.approx(-drawn, rel=1e-3)


TIE = HEAD + LINE + "New Line.tie bus1=b bus2=c switch=yes\nNew Load.far bus1=c kv=11 kw=10\n"


@pytest.mark.parametrize(
    "control",
    [
        "SwtControl.k SwitchedObj=Line.tie SwitchedTerm=1 Normal=Open Action=Open",
        "Recloser.k MonitoredObj=Line.tie MonitoredTerm=1 Normal=Open State=Open",
        "Relay.k MonitoredObj=Line.tie MonitoredTerm=1 Normal=Open State=Open",
        "Fuse.k MonitoredObj=Line.tie MonitoredTerm=1 State=[open open open]",
    ],
)
def test_a_switch_that_a_control_holds_open_is_open(tmp_path, control):
    found = branches(tmp_path, f"{TIE}New {control}")
    assert [(own.name, own.closed) for own in found] == [("Line.one", True), ("Line.tie", False)]


def test_a_line_with_one_open_conductor_has_the_other_two(tmp_path):
    (line,) = branches(tmp_path, f"{HEAD}{LINE}Open Line.one 2 2")
    assert (line.closed, line.phases, line.ohms) == (True, "ac", pytest.approx(0.1 + 0.2j))


def test_the_reactances_are_those_of_the_frequency_that_is_solved(tmp_path):
    master = HEAD.replace("\n", " frequency=50\n") + LINE.replace("r1", "basefreq=50 r1") + "Set Frequency=50"
    assert branches(tmp_path, master)[0].ohms == pytest.approx(0.1 + 0.2j)


METERED = (
    HEAD
    + LINE
    + LINE.replace("one bus1=a bus2=b", "two bus1=b bus2=c")
    + "New EnergyMeter.m Line.one 1\nSolve\n"
)


def test_lines_are_removed_and_reconductored(tmp_path):
    assert [own.closed for own in branches(tmp_path, METERED + "Remove Line.two")] == [True, False]
    code = "New Linecode.thick r1=0.03 x1=0.04 units=none\nReconductor Line.one Line.two linecode=thick"
    assert [own.ohms for own in branches(tmp_path, METERED + code)] == [pytest.approx(0.03 + 0.04j)] * 2


@pytest.mark.parametrize(
    ("statements", "kw"),
    [
        ("New Load.x bus1=b kw=100 pf=1\nSet LoadMult=0.4", 40),
        ("New Load.x bus1=b kw=100 pf=1 status=fixed\nSet LoadMult=0.4", 100),
        ("New Load.x bus1=b xfkva=100 pf=1\nSet AllocationFactors=0.3", 30),
        (
            "New Loadshape.s npts=2 mult=(file=Shapes\\DAY.csv) useactual=yes\n"
            "New Load.x bus1=b pf=1 yearly=s",
            70,
        ),
    ],
)
def test_a_load_has_the_power_that_opendss_gives_it(tmp_path, statements, kw):
    (tmp_path / "shapes").mkdir()
    (tmp_path / "shapes/day.csv").write_text("20\n70\n")
    (tmp_path / "master.dss").write_text(HEAD + LINE + statements)
    assert [load.power.real for load in read_case(tmp_path / "master.dss", [], None).loads] == [
        pytest.approx(1000 * kw)
    ]


def test_a_regulator_has_its_tap_and_its_buses_their_nominal_voltage(tmp_path):
    regulator = "New Transformer.r buses=[b c] kvs=[11 11]\n"
    regulator += "New RegControl.r transformer=r winding=2 tapnum=8 maxtapchange=0"
    (tmp_path / "master.dss").write_text(HEAD + LINE + regulator)
    circuit = read_case(tmp_path / "master.dss", [], None).circuit
    assert [own.ratios for own in circuit.branches.values() if own.kind == "regulator"] == [
        pytest.approx([1.05] * 3)
    ]
    assert [bus.volts for bus in circuit.buses] == pytest.approx([11e3 / 3**0.5] * 3)


def test_devices_side_by_side_are_one_element(tmp_path):
    single = "New Line.{0} phases=1 bus1={1}.{2} bus2={3}.{2} r1={4} x1=0 r0={4} x0=0 c1=0 c0=0"
    master = [
        *(HEAD, LINE, LINE.replace("one bus1=a bus2=b", "twin bus1=b bus2=a")),
        *(single.format(f"side{k}", "b", k, "c", k) for k in (1, 2, 3)),
        "New Transformer.r phases=1 buses=[c.2 d.2] kvs=[6.35 6.35] taps=[1 1.05]",
        *(single.format(f"jumper{k}", "c", k, "d", 1e-3) for k in (1, 3)),
    ]
    parallel, three, regulator = branches(tmp_path, "\n".join(master))
    assert (parallel.name, parallel.ohms) == ("Line.one Line.twin", pytest.approx(0.05 + 0.1j))
    assert three.matrix == pytest.approx(np.diag([1, 2, 3]), abs=1e-6)
    assert regulator.ratios == pytest.approx([1, 1.05, 1], abs=1e-5)


def test_elements_of_one_name_are_both_read_if_the_script_allows_that(tmp_path, caplog):
    found = branches(tmp_path, f"{HEAD}Set AllowDuplicates=yes\n{LINE}{LINE.replace('a bus2=b', 'b bus2=c')}")
    assert [own.ends for own in found] == [(0, 1), (1, 2)]
    assert "Line.one is defined more than once" in caplog.text


POLE = "New Transformer.pole phases=1 buses=[b.1.2 c.1] kvs=[11 0.24]\n"
POLE += "New Load.x bus1=c.1 phases=1 kv=.24 kw=6 kvar=0\n"


def test_an_irregular_device_is_load_or_the_source_if_the_meters_allow_that(tmp_path):
    (master := tmp_path / "master.dss").write_text(
        f"{HEAD}{LINE}{POLE}New Line.drop phases=1 bus1=c.1 bus2=d.1"
    )
    above, behind = (read_case(master, metered, None) for metered in (["A", "b"], ["c", "d"]))
    assert ([own.name for own in above.circuit.branches.values()], above.loads) == (
        ["Line.one"],
        ((1, "ab", 6e3, "x"),),
    )
    assert ([own.name for own in behind.circuit.branches.values()], behind.circuit.sources) == (
        ["Line.drop"],
        (2,),
    )
    assert behind.circuit.buses[3].volts == pytest.approx(240, rel=0.02)
    between = read_case(master, ["a", "d"], None).circuit.branches.values()
    assert [own.name for own in between] == ["Line.one", "Transformer.pole", "Line.drop"]


def test_an_element_that_opendss_solves_otherwise_is_named(tmp_path, caplog):
    """The neutral of this line is earthed at one end only, and carries the load's current back."""
    wires = "phases=2 bus1=b.1.0 bus2=c.1.4 rmatrix=[1 | .5 1] xmatrix=[1 | .5 1] cmatrix=[0 | 0 0]"
    branches(tmp_path, f"{HEAD}{LINE}New Line.wires {wires}\nNew Load.x phases=1 bus1=c.1.4 kv=6.35 kw=100")
    assert "another voltage across them: Line.wires (by 0." in caplog.text


def test_a_script_that_would_never_end_is_refused(tmp_path, monkeypatch):
    doubling = {f"f{k}": f"Redirect f{k + 1}\nRedirect f{k + 1}" for k in range(30)}
    monkeypatch.setattr(script, "_MOST_FILES", 200)
    with pytest.raises(InputError, match=r"f\d+\.dss: row \d: the script has redirected more than 200 times"):
        branches(tmp_path, HEAD + "Redirect f0", f30="", **doubling)
    os.mkfifo(tmp_path / "pipe.dss")
    with pytest.raises(InputError, match=r"pipe\.dss: it is not a plain file"):
        branches(tmp_path, HEAD + "Redirect pipe")


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        (lambda: time.sleep(60), "had not finished"),
        (lambda: os.kill(os.getpid(), signal.SIGSEGV), "crashed"),
        (lambda: bytearray(10**10), "ran out of memory"),
    ],
)
@pytest.mark.slow
def test_a_library_that_hangs_or_crashes_is_blamed_on_its_last_place(monkeypatch, trouble, message):
    monkeypatch.setattr(isolation, "MAX_SECONDS", 1)

    def job(progress):
        progress("a.dss: row 7")
        trouble()

    with pytest.raises(InputError, match=f"a.dss: row 7: OpenDSS .*{message}"):
        isolation.isolated(job, "OpenDSS", "a.dss")


def test_a_length_that_is_edited_after_a_solve_counts_for_a_line_with_a_geometry(tmp_path):
    master = [
        "New WireData.w gmr=0.01 diam=0.02 rac=0.3 runits=km gmrunits=m radunits=m",
        "New LineGeometry.pole nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m",
        "New Line.one phases=1 bus1=a.1 bus2=b.1 geometry=pole length=500 units=m",
        "Solve",
    ]
    (short,), (long,) = (
        branches(tmp_path, HEAD + "\n".join(master) + edit) for edit in ("", "\nLine.one.length=1500")
    )
    assert long.ohms == pytest.approx(3 * short.ohms)
    span = read_case(tmp_path / "master.dss", [], None).spans["Line.one"]
    assert (span.length_m, span.conductor.name) == (1500, "pole")


def test_ratings_add_up_in_parallel_and_a_jumper_does_not_rate_a_regulator(tmp_path):
    (master := tmp_path / "master.dss").write_text(
        f"{HEAD}{LINE}~ normamps=100\n{LINE.replace('one', 'two')}~ normamps=150\n"
        "New Transformer.r phases=1 buses=[b.1 c.1] kvs=[6.35 6.35] kvas=[2000 2000] xhl=0.1\n"
        "New Line.jumper phases=2 bus1=b.2.3 bus2=c.2.3 switch=yes normamps=999"
    )
    assert read_case(master, (), None).ratings == {"Line.one Line.two": 250, "Transformer.r Line.jumper": 2e6}


@pytest.mark.slow
def test_a_working_folder_whose_parent_cannot_be_entered_does_no_harm(tmp_path):
    (folder := tmp_path / "locked/open").mkdir(parents=True)
    (folder / "master.dss").write_text(HEAD + LINE)
    script = "import os; from streamid.cli import main; os.chmod('..', 0); main()"
    # Root enters any folder, unless it gives up these two rights.
    rights = "-dac_override,-dac_read_search"
    bound = ["setpriv", f"--bounding-set={rights}", f"--inh-caps={rights}"] * (os.geteuid() == 0)
    words = [*bound, sys.executable, "-P", "-c", script, "plan", "master.dss", "--add", "1"]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    folder.parent.chmod(0o700)
    if done.stderr.startswith("setpriv"):
        pytest.skip("root may not give up its rights here")
    assert (done.returncode, 'toward = "b"' in done.stdout) == (0, True)
