"""Files as other tools write them, cells that say nothing, and files that are far too large."""

import gzip
from datetime import UTC, datetime

import numpy as np
import pytest

from streamid.config.loading import for_recording, load_config, parse_config
from streamid.errors import InputError
from streamid.ingest.recording import Recording
from streamid.ingest.tables.dates import readings
from support import T0

HEADER = "time," + ",".join(f"{bus}.{own}" for bus in "ab" for own in ("v_mag", "v_ang", "i_mag", "i_ang"))
VALUES = np.random.default_rng(0).uniform([2000, -1, 1, -3] * 2, [2500, 1, 80, 3] * 2, (100, 8))
LINES = [f"{T0 + 60 * k},{','.join(map(repr, row))}" for k, row in enumerate(VALUES.tolist())]


def read(tmp_path, lines, **tables):
    (path := tmp_path / "day.csv").write_text("\n".join(lines), encoding="utf-8")
    recording = Recording([path], config := parse_config(tables, "test"))
    with recording.read(for_recording(config, recording.buses, recording.phases, "")) as (_, pieces):
        (rows,) = pieces
    assert recording.buses == ("a", "b")
    return rows.time, rows.polar.reshape(-1, 8)


def with_cell(lines, row, column, text):
    cells = lines[row].split(",")
    return [*lines[:row], ",".join([*cells[:column], text, *cells[column + 1 :]]), *lines[row + 1 :]]


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *LINES],
        [
            line.replace(",", ";").replace(".", ",") if line != HEADER else line.replace(",", ";")
            for line in (HEADER, *LINES)
        ],
        [HEADER.removeprefix("time"), *LINES],
        [HEADER.replace("time", "Unnamed: 0"), *LINES],
        [f",{HEADER}", *(f"{k},{line}" for k, line in enumerate(LINES))],
        [HEADER.replace("v_mag", "V Mag").replace("v_ang", "V Ang").replace("i_", "I "), *LINES],
        [HEADER.replace("v_mag", "V_Magnitude (V)").replace("_ang", " Angle [rad]"), *LINES],
        [HEADER, *LINES, "Total," + ",".join(map(str, VALUES.sum(axis=0)))],
        [HEADER, *LINES, "," + ",".join(map(str, VALUES.sum(axis=0))), "Mittelwert,1,2,3,4,5,6,7,8"],
        [HEADER, *LINES, "", "Exported 100 rows"],
        [HEADER.replace("time", "time,ms"), *(x.replace(",", f",{k}0000,", 1) for k, x in enumerate(LINES))],
    ],
)
def test_each_gives_every_value_to_the_last_bit(tmp_path, lines):
    time, values = read(tmp_path, lines)
    np.testing.assert_array_equal(time, T0 + 60 * np.arange(100))
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    ("headings", "form"),
    [
        ("# secs,nsecs", "{unix},{ms}000000"),
        ("Seconds,Microseconds", "{unix},{ms}000"),
        ("nsecs,secs", "{ms}000000,{unix}"),
        ("year,month,day,hour,minute,second", "{at:%Y.0,%m.0,%d.0,%H.0,%M.0,%S}.{ms:03}"),
        ("SOC,FRACSEC", "{unix},0.{ms:03}"),
        ("Date,Time,ms", "{at:%Y-%m-%d,%H:%M:%S},{ms}"),
        ("Time,ms", "{at:%Y-%m-%d %H:%M:%S}.{ms:03},{ms}"),
        ("Year,Month,Day,Hour,Minute,Second", "{at:%Y,%-m,%-d,%-H,%-M,%-S}.{ms:03}"),
        ("day,month,year,hour,min,sec,msec", "{at:%d,%m,%Y,%H,%M,%S},{ms}"),
    ],
)
def test_a_time_that_is_split_over_columns_is_read_whole(tmp_path, headings, form):
    times = (
        form.format(unix=T0 + k // 20, at=datetime.fromtimestamp(T0 + k // 20, UTC), ms=k % 20 * 50)
        for k in range(100)
    )
    lines = (f"{time},{line.partition(',')[2]}" for time, line in zip(times, LINES, strict=True))
    time, values = read(tmp_path, [HEADER.replace("time", headings), *lines])
    np.testing.assert_allclose(time - T0, np.arange(100) / 20, atol=1e-6)
    np.testing.assert_array_equal(values, VALUES)


def test_a_fraction_in_unknown_units_is_refused(tmp_path):
    lines = (f"{T0},{20_000 * k},{line.partition(',')[2]}" for k, line in enumerate(LINES))
    with pytest.raises(InputError, match="row 3, column 'FRACSEC': expected a part of a second"):
        read(tmp_path, [HEADER.replace("time", "SOC,FRACSEC"), *lines])


@pytest.mark.parametrize(
    ("tables", "missing", "ending"),
    [
        ({}, 2, "needs no_load = true"),
        ({"meter": [{"name": name, "bus": name, "toward": "c"} for name in "ab"]}, 2, "`toward` away"),
        ({"meter": [{"name": name, "bus": name, "toward": "c"} for name in "ab"]}, 1, "column 'b.i_ang'"),
    ],
)
def test_a_missing_current_gets_the_advice_that_fits_its_table(tmp_path, tables, missing, ending):
    with pytest.raises(InputError, match=f"{ending}$"):
        read(tmp_path, [line.rsplit(",", missing)[0] for line in (HEADER, *LINES)], **tables)


def test_the_numbers_of_rows_are_not_taken_for_times(tmp_path):
    with pytest.raises(InputError, match="expected a header with a column 'time'"):
        read(
            tmp_path,
            [HEADER.removeprefix("time"), *(f"{k},{line.partition(',')[2]}" for k, line in enumerate(LINES))],
        )


def test_complex_cells_may_have_any_heading(tmp_path):
    phasors = VALUES[:, 0::2] * np.exp(1j * VALUES[:, 1::2])
    lines = [
        ",U a,I a,U b,I b",
        *(f"{T0 + 60 * k},{','.join(map(str, row))}" for k, row in enumerate(phasors)),
    ]
    mapping = {"format": "wide", "voltage": {"phasor": "U {bus}"}, "current": {"phasor": "I {bus}"}}
    np.testing.assert_allclose(
        read(tmp_path, lines, bus=[{"name": "a"}, {"name": "b"}], input=[mapping])[1], VALUES
    )


@pytest.mark.parametrize(
    ("text", "month"),
    [
        *zip(
            ["gen", "févr.", "März", "abr", "mei", "giu", "juil.", "août", "set", "Okt", "listopada", "дек"],
            range(1, 13),
            strict=True,
        ),
        *[
            ("de agosto de", 8),
            ("mrt", 3),
            ("juin", 6),
            ("čvc", 7),
            ("marraskuuta", 11),
            ("Οκτ", 10),
            ("ene", 1),
        ],
    ],
)
def test_months_in_other_languages(text, month):
    assert set(readings(f"mar., 8 {text} 2026").values()) == {datetime(2026, month, 8, tzinfo=UTC).date()}


@pytest.mark.parametrize(
    "cell", ["#N/A", "#DIV/0!", "-nan(ind)", "1.#QNAN", "Non un numero", "n. def.", "#ЗНАЧ!", ""]
)
def test_a_few_cells_that_say_nothing_are_missing_values(tmp_path, caplog, cell):
    expected = VALUES.copy()
    expected[[5, 70], [2, 4]] = np.nan
    np.testing.assert_array_equal(
        read(tmp_path, with_cell(with_cell([HEADER, *LINES], 6, 3, cell), 71, 5, cell))[1], expected
    )
    if cell:
        assert f"row 7, column 'a.i_mag': expected a number, but found {cell!r}. 2 such cells" in caplog.text


def test_a_row_whose_time_says_nothing_is_counted(tmp_path, caplog):
    assert len(read(tmp_path, with_cell([HEADER, *LINES], 50, 0, "#DIV/0!"))[0]) == 99
    assert "row 51, column 'time'" in caplog.text


def test_a_spreadsheets_gaps_may_be_many(tmp_path, caplog):
    lines = [HEADER, *LINES]
    for row in range(10, 90):
        lines = with_cell(lines, row, 3, "#N/A")
    assert np.isnan(read(tmp_path, lines)[1]).sum() == 80
    assert "80 such cells count as missing" in caplog.text


@pytest.mark.parametrize("column", [0, 3])
def test_many_are_an_error(tmp_path, column):
    lines = [HEADER, *LINES]
    for row in range(10, 20):
        lines = with_cell(lines, row, column, "#REF!")
    with pytest.raises(InputError, match=r"row 11, column .* 10 of 100 cells"):
        read(tmp_path, lines)


@pytest.mark.parametrize(
    ("above", "unit", "message"),
    [
        ("", b"1", "row 1: it is longer than the 4,000,000 characters"),
        (f"{HEADER}\n{LINES[0]}\n", b"1", "row 3: it is longer than"),
        (f"{HEADER}\n{LINES[0]}\n", b'"' + b"x" * 90 + b'\n",', "quotes make it longer than"),
        (f"{HEADER}\n", b"," * 200_000 + b"1\n", "more than the 100,000 cells"),
        ("", b"\n", "empty rows"),
    ],
    ids=range(5),
)
@pytest.mark.slow
def test_a_small_file_that_unpacks_to_gigabytes_is_refused(tmp_path, above, unit, message):
    member = gzip.compress(unit * (10_000_000 // len(unit)))
    (path := tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(above.encode()) + member * 200)
    with pytest.raises(InputError, match=message):
        Recording([path], parse_config({}, "test"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "line 1: it is nested deeper than the 20 levels"),
        ("\na = " + "{b = " * 5000, "line 2: it is nested deeper"),
        ("a." * 100_000 + "b = 1", "nested deeper"),
        ("[" + '"a".' * 100_000 + "b]", "nested deeper"),
        ("a = " + "9" * 10_000, "not valid TOML"),
        ("#" * 6_000_000, "larger than the 5 MB"),
    ],
    ids=range(6),
)
def test_a_configuration_beyond_the_limits_is_refused(tmp_path, text, message):
    (path := tmp_path / "config.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_config(path)


def test_brackets_and_points_in_texts_and_comments_are_no_nesting(tmp_path):
    (path := tmp_path / "config.toml").write_text(f'# {"[" * 50}\n[feeder]\nname = "{"[a." * 30}"')
    assert load_config(path).feeder.name == "[a." * 30
