import gzip
import unicodedata

import numpy as np
import pytest

from streamid.errors import InputError
from streamid.ingest.recording import Recording
from support import T0, config_for

HEADER = "time,frames,a.1.v_mag,a.1.v_ang,a.1.i_mag,a.1.i_ang,Süd.v_mag,Süd.v_ang,Süd.i_mag,Süd.i_ang"
FIRST = "2026-03-16T00:00:00Z,3000,2401.5,0,512.25,-0.5,2398,0.125,20,2.75"
SECOND = "2026-03-16T00:01:00Z,2900,2402.5,0,,-0.5,2399,0.125,21,2.75"
CLEAN = f"{HEADER}\n{FIRST}\n{SECOND}\n"


def saved(tmp_path, *contents):
    paths = [tmp_path / f"day{k}.csv" for k in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return paths


def read(tmp_path, *contents, **options):
    config = config_for(["Süd", "a.1"], input={"format": "wide", **options})
    with Recording(saved(tmp_path, *contents), config).read(config) as (_, pieces):
        pieces = list(pieces)
    return [np.concatenate([getattr(rows, name) for rows in pieces]) for name in ("time", "weight", "polar")]


def with_times(*times):
    return "\n".join([HEADER, *(f'"{time}",{FIRST.partition(",")[2]}' for time in times)])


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
        [CLEAN.encode("cp1252")],
        [CLEAN.encode("utf-16-be")],
        [CLEAN.replace("\n", "\r")],
        [unicodedata.normalize("NFD", CLEAN)],
        [CLEAN.replace(HEADER, HEADER.upper())],
        [f"Export of feeder North, 16.03.2026\n,,,\n\n{CLEAN},,,,\n"],
        [f"sep=,\n{HEADER}\nUTC,,V,rad,A,rad,V,rad,A,rad\n{FIRST}\n{HEADER}\n{SECOND}"],
        [CLEAN.replace(",,", ",n/a,").replace("-0.5", "−0.5").replace("2401.5", '"2,401.5"')],
        [CLEAN, CLEAN],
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
        (f"{FIRST}\n{SECOND}", "row 1: expected a header with a column 'time'"),
        (
            CLEAN.replace("Süd.i_ang", "Süd.i_anng"),
            "row 1: unknown column 'Süd.i_anng'; did you mean 'i_ang'",
        ),
        (CLEAN.replace("frames", "Süd.i_mag"), "row 1: repeated column 'Süd.i_mag'"),
        (CLEAN.replace("frames", "frame"), "row 1: unknown column 'frame'; did you mean 'frames'"),
        (CLEAN.replace("2399", "ERR"), "row 3, column 'Süd.v_mag': expected a number, but found 'ERR'"),
        (
            CLEAN.replace("2399", '"23,99"'),
            "row 3, column 'Süd.v_mag': expected a number with a decimal point",
        ),
        (
            CLEAN.replace(FIRST, f"UTC,,kV,rad,A,rad,kV,rad,A,rad\n{FIRST}"),
            "row 2, column 'a.1.v_mag': expected V",
        ),
        (b"PK\x03\x04", "this is a workbook"),
        (CLEAN.replace("2399", "2,399"), "row 3: 11 cells under 10 columns"),
        (CLEAN[:-10], "row 3: 8 cells under 10 columns"),
        (CLEAN.replace("2900", "0"), "row 3, column 'frames': expected a count"),
        (CLEAN.replace("2026-03-16T00:01:00Z", "noon"), "row 3, column 'time': expected a date and time"),
        (with_times(T0, T0 + 1, f"{T0 + 2}000"), "row 4, column 'time': expected a date and time"),
        (
            with_times("03/04/2026 00:00", "03/04/2026 00:01"),
            "row 2: the dates, such as '03/04/2026', do not",
        ),
        (with_times("2026-03-16 00:00 CST"), "row 2: the time zone 'CST' is unclear"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot be read"),
    ],
)
def test_a_fault_names_the_file_and_the_place(tmp_path, content, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, content)
    assert str(caught.value).startswith(f"{tmp_path / 'day0.csv'}: {message}")


def test_files_must_agree(tmp_path):
    with pytest.raises(InputError, match="differ in their buses: 'Nord', 'Süd'"):
        read(tmp_path, CLEAN, CLEAN.replace("Süd", "Nord"))


def test_a_repeated_instant_that_differs_is_reported(tmp_path, caplog):
    assert read(tmp_path, CLEAN, CLEAN.replace("2399", "2400"))[2][1, 0, 0] == 2399
    assert "day1.csv: 2 rows repeat an instant, first row 2" in caplog.text
    assert "1 of them differ" in caplog.text


@pytest.mark.parametrize(
    "time",
    [
        "2026-03-16 13:00:00.5",
        "2026-03-16T14:00:00,500+0100",
        "2026/03/16 13:00:00.500 UTC",
        "2026-03-16 14:00:00.5 CET",
        "2026-03-16 09:00:00.5 America/New_York",
        "16.03.2026 13:00:00,5",
        "16.03.26 13:00:00.5",
        "16/03/2026 18:30:00.5 +05:30",
        "3/16/2026 1:00:00.5 PM",
        "16-Mar-2026 13:00:00.500",
        "Mon Mar 16 13:00:00.5 UTC 2026",
        "20260316T130000.5Z",
        *(str(round((T0 + 46_800.5) * 10) * 10**digits // 10) for digits in (3, 6, 9)),
        f"{T0 + 46_800},5",
        str((T0 + 46_800 + 62_135_596_800) * 10**7 + 5 * 10**6),
    ],
)
def test_each_spelling_of_a_time(tmp_path, time):
    assert read(tmp_path, with_times(time))[0].tolist() == [pytest.approx(T0 + 46_800.5, abs=1e-5)]


def test_the_order_of_day_and_month_is_stated_or_shown_by_days_in_a_row(tmp_path):
    april = T0 + 18 * 86_400
    assert read(tmp_path, with_times("03/04/2026 00:00"), date_order="dmy")[0][0] == april
    assert read(tmp_path, with_times("04/03/2026 00:00"), with_times("04/04/2026 00:00"))[0][0] == april


def test_the_hour_that_comes_twice_is_kept_apart(tmp_path):
    times = (f"2026-10-25 {time}" for time in ("01:50", "02:10", "02:30", "02:50", "02:10", "02:30", "02:50"))
    assert set(np.diff(read(tmp_path, with_times(*times), time_zone="Europe/Zurich")[0])) == {1200}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.slow
def test_a_long_file_comes_in_pieces_and_in_order(tmp_path, step):
    rows = "".join(f"{T0 + k},1,{k},0,1,0,1,0,1,0\n" for k in range(70_000)[::step])
    config, shares = config_for(["a.1", "Süd"]), []
    with Recording(saved(tmp_path, f"{HEADER}\n{rows}"), config).read(config, shares.append) as (_, pieces):
        volts = [rows.polar[:, 0, 0] for rows in pieces]
    assert len(volts) > 2
    np.testing.assert_array_equal(np.concatenate(volts), np.arange(70_000))
    assert (shares == sorted(shares), shares[-1]) == (True, 1)
