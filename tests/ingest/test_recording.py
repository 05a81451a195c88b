import gzip

import numpy as np
import pytest

from streamid.errors import InputError
from streamid.ingest.recording import Recording
from support import T0

HEADER = "time,frames,a.1.v_mag,a.1.v_ang,a.1.i_mag,a.1.i_ang,Süd.v_mag,Süd.v_ang,Süd.i_mag,Süd.i_ang"
FIRST = "2026-03-16T00:00:00Z,3000,2401.5,0,512.25,-0.5,2398,0.125,20,2.75"
SECOND = "2026-03-16T00:01:00Z,2900,2402.5,0,,-0.5,2399,0.125,21,2.75"
CLEAN = f"{HEADER}\n{FIRST}\n{SECOND}\n"


def read(tmp_path, *contents):
    paths = [tmp_path / f"day{k}.csv" for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    pieces = list(Recording(paths).rows(["Süd", "a.1"], wait=5))
    return [np.concatenate([getattr(rows, name) for rows in pieces]) for name in ("time", "weight", "polar")]


def reversed_columns(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


@pytest.mark.parametrize(
    "contents",
    [
        [CLEAN],
        [gzip.compress(CLEAN.encode())],
        [CLEAN.replace("\n", "\r\n").encode("utf-8-sig")],
        [CLEAN.replace(",", "\t").encode("utf-16")],
        [HEADER.replace(",", ";") + f"\n{FIRST}\n{SECOND}".replace(",", ";").replace(".", ",")],
        [CLEAN.replace(",", " , ")],
        [CLEAN.replace("\n", ",\n\n")],
        [CLEAN.replace("time", "Time").replace("v_mag", "V_Mag")],
        [CLEAN.replace("2026-03-16T00:00:00Z", str(T0)).replace("00:01:00Z", "01:01:00+01:00")],
        [f"{HEADER}\n{SECOND}\n{FIRST}"],
        [reversed_columns(CLEAN)],
        [f"{HEADER},Remarks\n{FIRST},windy\n{SECOND},"],
        [reversed_columns(f"{HEADER}\n{SECOND}"), f"{HEADER}\n{FIRST}"],
    ],
)
def test_each_way_of_saving_gives_the_same_rows(tmp_path, contents):
    time, weight, polar = read(tmp_path, *contents)
    assert (time.tolist(), weight.tolist()) == ([T0, T0 + 60], [3000, 2900])
    expected = [
        [2398, 0.125, 20, 2.75, 2401.5, 0, 512.25, -0.5],
        [2399, 0.125, 21, 2.75, 2402.5, 0, np.nan, -0.5],
    ]
    np.testing.assert_array_equal(polar.reshape(2, 8), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "there is a header, but no data"),
        (f"{FIRST}\n", "row 1: expected a header with a column 'time'"),
        (
            CLEAN.replace("Süd.i_ang", "Süd.i_angle"),
            "row 1: unknown column 'Süd.i_angle'; did you mean 'i_ang'",
        ),
        (CLEAN.replace("Süd.i_ang", "Süd.i_mag"), "row 1: repeated column 'Süd.i_mag'"),
        (CLEAN.replace("frames", "frame"), "row 1: unknown column 'frame'; did you mean 'frames'"),
        (CLEAN.replace("2399", "n/a"), "row 3, column 'Süd.v_mag': expected a number, but found 'n/a'"),
        (CLEAN.replace("2399", '"2,399"'), "row 3, column 'Süd.v_mag': expected a number"),
        (CLEAN.replace("2399", "2,399"), "row 3: 11 cells under 10 columns"),
        (CLEAN[:-10], "row 3: 8 cells under 10 columns"),
        (CLEAN.replace("2900", "0"), "row 3, column 'frames': expected a count"),
        (CLEAN.replace("2026-03-16T00:01:00Z", "16/03/26"), "row 3, column 'time': expected ISO 8601"),
        (CLEAN.replace("2026-03-16T00:01:00Z", f"{T0}000"), "row 3, column 'time': expected ISO 8601"),
        (CLEAN.encode("cp1252"), "not UTF-8 text"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot be read"),
    ],
)
def test_a_fault_names_the_file_and_the_place(tmp_path, content, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, content)
    assert str(caught.value).startswith(f"{tmp_path / 'day0.csv'}: {message}")


def test_files_must_agree_and_not_overlap(tmp_path):
    with pytest.raises(InputError, match="differ in their buses: 'Nord', 'Süd'"):
        read(tmp_path, CLEAN, CLEAN.replace("Süd", "Nord"))
    with pytest.raises(InputError, match=r"day1\.csv: row 2: .* comes after 2026-03-16T00:01:00Z"):
        read(tmp_path, CLEAN, CLEAN)


def test_a_long_file_comes_in_pieces_and_whole(tmp_path):
    rows = "".join(f"{T0 + k},1,{k},0,1,0,1,0,1,0\n" for k in range(70_000))
    (path := tmp_path / "long.csv").write_text(f"{HEADER}\n{rows}", encoding="utf-8")
    sizes = []
    pieces = list(Recording([path]).rows(["a.1", "Süd"], 5, sizes.append))
    assert len(pieces) > 2
    np.testing.assert_array_equal(np.concatenate([p.polar[:, 0, 0] for p in pieces]), np.arange(70_000))
    assert sum(sizes) == path.stat().st_size
