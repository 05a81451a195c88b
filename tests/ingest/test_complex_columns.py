"""Columns such as `650.v`, whose cells are complex numbers."""

import numpy as np
import pytest

from streamid.config.loading import for_recording
from streamid.config.schema import Config
from streamid.errors import InputError
from streamid.ingest.recording import Recording

PLAIN = "time,a.v,a.i,b.v,b.i\n1773619200,(2400-3.5j),(10+1j),(2390.5-9j),(-10-1j)\n"
EXPECTED = [[2400 - 3.5j, 10 + 1j], [2390.5 - 9j, -10 - 1j]]


def read(tmp_path, text):
    (path := tmp_path / "day.csv").write_text(text)
    recording = Recording([path], Config())
    with recording.read(for_recording(Config(), recording.buses, recording.phases, "test")) as (
        config,
        pieces,
    ):
        polar = next(iter(pieces)).polar[0]
    return config.bus_names, polar[:, 0::2] * np.exp(1j * polar[:, 1::2])


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("(", "").replace(")", "").replace("j", "i").replace("+", " + "),
        PLAIN.replace(",", ";").replace(".5", ",5"),
        PLAIN.replace("a.v", "a.V").replace("0-3.5", "0+-3.5"),
        PLAIN.replace("b.i", "b.i_mag,b.i_ang").replace("(-10-1j)", f"{abs(10 + 1j)},{np.angle(-10 - 1j)}"),
    ],
)
def test_each_way_of_writing_them(tmp_path, text):
    names, phasors = read(tmp_path, text)
    assert names == ("a", "b")
    np.testing.assert_allclose(phasors, EXPECTED)


def test_a_real_column_of_such_a_name_is_passed_over_beside_polar_ones(tmp_path):
    headings = ",".join(f"{bus}.{kind}_{part}" for bus in "ab" for kind in "vi" for part in ("mag", "ang"))
    assert read(tmp_path, f"time,{headings},battery.v\n1773619200,{'2400,0,1,0,' * 2}48.1\n")[0] == ("a", "b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("(10+1j)", "10.2"), "row 2.*'a.i'.*a complex number"),
        (PLAIN.replace("(10+1j)", "1+j+"), "row 2.*'a.i'.*a complex number"),
        (PLAIN.replace("b.i", "note"), "missing column 'b.i'"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
