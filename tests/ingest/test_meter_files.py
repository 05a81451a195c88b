"""The files of head-end systems, each against the readings from which it was written."""

import csv
import logging
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamid.config.loading import parse_config
from streamid.errors import InputError
from streamid.ingest.meters.files import read_meters

METERS = "Süd 1", "=2+2"
AUTUMN, SPRING = (datetime(2026, *day, tzinfo=UTC).timestamp() for day in ((10, 24, 12), (3, 28, 12)))
RNG = np.random.default_rng(0)
VOLTS, WATTS = RNG.normal(230, 2, (2, 96)).round(1), 4 * RNG.integers(-300, 900, (2, 96))


def read(tmp_path, rows, quantities, **options):
    with (path := tmp_path / "export.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    table = {"format": "meters", "meter_column": "meter", "quantity": quantities} | options
    return read_meters([path], parse_config({"input": [table]}, "config.toml"))[0].readings


def assert_as_written(readings, start):
    assert set(readings) == set(METERS)
    for meter, volts, watts in zip(METERS, VOLTS, WATTS, strict=True):
        for name, values in ("v_mag", volts), ("p", watts):
            series = readings[meter].series[name]
            assert series.seconds == 900
            np.testing.assert_array_equal(series.start[:96], start + 900 * np.arange(96))
            np.testing.assert_allclose(series.value[:96], values, atol=1e-3)


@pytest.mark.parametrize("start", [AUTUMN, SPRING])
@pytest.mark.parametrize("stamped", ["start", "end"])
def test_a_long_table_of_import_and_export_in_local_time(tmp_path, start, stamped):
    def local(k):
        instant = start + 900 * (k + (stamped == "end"))
        return datetime.fromtimestamp(instant, ZoneInfo("Europe/Berlin")).strftime("%d.%m.%Y %H:%M")

    rows = [
        [meter, local(k), label, value]
        for meter, volts, watts in zip(METERS, VOLTS, WATTS / 4000, strict=True)
        for k in range(96)
        for label, value in [("U", volts[k]), ("A+", max(watts[k], 0)), ("A-", max(-watts[k], 0)), ("T", 20)]
    ]
    quantities = [
        {"name": "v_mag", "from": "U"},
        {"name": "p", "from": "A+", "unit": "kWh"},
        {"name": "p", "from": "A-", "unit": "kWh", "export": True},
    ]
    options = {
        "channel_column": "kind",
        "time_zone": "Europe/Berlin",
        "date_order": "dmy",
        "stamped": stamped,
    }
    readings = read(tmp_path, [["meter", "time", "kind", "value"], *rows], quantities, **options)
    assert_as_written(readings, start)


def test_a_meters_columns_belong_together_in_any_letter_case(tmp_path):
    rows = (f"{AUTUMN + 900 * k},{VOLTS[0, k]},{WATTS[0, k]}" for k in range(96))
    (path := tmp_path / "wide.csv").write_text("\n".join(["time,H3.V Mag,h3.p", *rows]))
    assert read_meters([path], parse_config({}, ""))[0].readings["H3"].quantities.names == ("v_mag", "p")


def register_rows():
    rows = []
    for meter, volts, watts in zip(METERS, VOLTS, WATTS / 4000, strict=True):
        drawn, fed = (
            (99_999 + np.r_[0, np.cumsum(np.maximum(x, 0))]).round(3) % 1e5 for x in (watts, -watts)
        )
        rows += [[AUTUMN + 900 * k, meter, volts[k % 96], drawn[k], fed[k]] for k in range(97)]
    return rows


REGISTERS = [
    {"name": "v_mag", "from": "volts"},
    {"name": "p", "from": "in", "unit": "kWh", "register": True},
    {"name": "p", "from": "out", "unit": "kWh", "register": True, "export": True},
]
HEADER = ["time", "meter", "volts", "in", "out"]


def test_registers_that_roll_over_in_rows_of_any_order(tmp_path):
    rows = register_rows()
    shuffled = [rows[k] for k in np.random.default_rng(1).permutation(len(rows))]
    assert_as_written(read(tmp_path, [HEADER, *shuffled, *rows[:5]], REGISTERS), AUTUMN)


def test_a_register_that_is_reset_loses_one_interval_and_that_is_counted(tmp_path, caplog):
    rows = register_rows()
    for row in rows[:50]:
        row[3] = (row[3] + 4000) % 1e5
    with caplog.at_level(logging.WARNING):
        power = read(tmp_path, [HEADER, *rows], REGISTERS)[METERS[0]].series["p"]
    np.testing.assert_allclose(power.value, np.delete(WATTS[0], 49), atol=1e-3)
    assert "1 readings are where a register was reset" in caplog.text


def test_whole_volts_are_not_taken_for_values_held_by_exception(tmp_path):
    volts = 230 + np.cumsum(np.random.default_rng(2).normal(0, 0.3, 2000))
    held = [volts[0]]
    for value in volts[1:]:
        held.append(value if abs(value - held[-1]) > 0.6 else held[-1])
    rows = [
        [AUTUMN + 60 * k, meter, value]
        for meter, values in zip(METERS, (volts.round(), np.round(held, 2)), strict=True)
        for k, value in enumerate(values)
    ]
    readings = read(tmp_path, [HEADER[:3], *rows], REGISTERS[:1])
    assert [readings[meter].quantities.hold_seconds > 0 for meter in METERS] == [False, True]


@pytest.mark.parametrize(
    ("row", "quantities", "named"),
    [
        ([AUTUMN, "", 230, 1, 1], REGISTERS, "the name of a meter"),
        ([AUTUMN, "a", 230, 1, 1], [{"name": "v_mag", "from": "volt"}], "volts"),
        ([AUTUMN, "a", 230, 1, 1], REGISTERS[1:], "must name a voltage"),
        ([AUTUMN, "a", 230, 1, 1], [REGISTERS[0], {"name": "p", "unit": "kV"}], "quantity[2].unit"),
        ([AUTUMN, "a", 230, 1, 1], [REGISTERS[0], {"name": "p", "register": True}], "unit of energy"),
    ],
)
def test_a_bad_cell_or_key_is_named(tmp_path, row, quantities, named):
    with pytest.raises(InputError) as caught:
        read(tmp_path, [HEADER, *register_rows(), row], quantities)
    assert named in str(caught.value)
