"""OpenDSS must give each corrected element the impedance that the estimate lists."""

import numpy as np
import pytest

from few_meters import TRUE, estimate, town
from opendss_support import solved
from support import command

pytestmark = pytest.mark.slow


def series_ohms(engine, names):
    """[3, 3] The impedance between the phases of these elements in parallel, with any neutral earthed."""
    siemens = 0
    for name in names.split():
        engine.Circuit.SetActiveElement(name)
        count = engine.CktElement.NumConductors()
        siemens -= np.array(engine.CktElement.YPrim()).view(complex).reshape(2 * count, -1)[:3, count:][:, :3]
    return np.linalg.inv(siemens)


@pytest.mark.parametrize(
    "statements",
    [
        "New Linecode.sixty nphases=3 basefreq=60 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2\n"
        "New Line.t5 bus1=t4 bus2=t5 linecode=sixty length=1.5 units=km",
        "New Reactor.t5 bus1=t4 bus2=t5 r=0.3 x=0.6",
        "New Line.t5 bus1=t4 bus2=t5 linecode=trunk length=2 units=km\n"
        "New Line.twin bus1=t4 bus2=t5 linecode=trunk length=3 units=km",
        "New Line.t5 phases=4 bus1=t4.1.2.3.0 bus2=t5.1.2.3.0 length=1.5 units=km\n"
        "~ rmatrix=[.25|.05 .25|.05 .05 .25|.05 .05 .05 .4] xmatrix=[.8|.5 .8|.45 .5 .8|.4 .45 .4 .9]\n"
        "~ cmatrix=[9|-2 9|-1 -2 9|-1 -1 -1 9]",
    ],
    ids=["another base frequency", "a reactor", "lines in parallel", "four wires"],
)
def test_a_corrected_element_has_the_estimates_impedance(tmp_path, statements):
    rows = (
        statements if row.startswith("New Line.t5 ") else row for row in TRUE.read_text().splitlines()[:-1]
    )
    (tmp_path / "site").mkdir()
    (records := tmp_path / "site/master.dss").write_text("\n".join(rows))
    found = estimate(town(), records)
    (tmp_path / "site/found.json").write_text(found.to_json())
    command("streamid", "export", "found.json", "--to", "opendss", "-o", "new.dss", cwd=tmp_path / "site")
    engine = solved((tmp_path / "site").rename(tmp_path / "moved") / "new.dss")
    element = next(element for element in found.elements if element.to_bus == "t5")
    ohms = np.array(element.r_matrix_ohm) + 1j * np.array(element.x_matrix_ohm)
    assert element.differs
    assert series_ohms(engine, element.name) == pytest.approx(ohms, abs=1e-4 * abs(ohms[0, 0]))
    engine.Lines.Name("t1")
    assert engine.Lines.LineCode() == "trunk"
