"""The mappings in the manual, on files of each vendor's shape."""

import re
import tomllib
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from streamid.config.loading import parse_config
from streamid.ingest.recording import Recording
from support import ROOT, T0

EXAMPLES = {
    heading: tomllib.loads(example)
    for page in ("inputs", "bridge")
    for heading, body in re.findall(
        r"(?ms)^#+ ([^\n]+)\n(.*?)(?=^#+ |\Z)", (ROOT / f"docs/reference/{page}.md").read_text()
    )
    for example in re.findall(r"(?s)```toml\n(.*?)```", body)
}
BUSES = ("650", "632")
NANOSECONDS = [T0 * 10**9 + round(k * 10**9 / 120) for k in range(6)]
VALUES = np.random.default_rng(0).uniform([2300, -170, 5, -170], [2500, 170, 50, 170], (6, 2, 4))


def text(rows):
    return "".join(",".join(map(str, row)) + "\r\n" for row in rows)


def stamp(nanoseconds):
    return f"{datetime.fromtimestamp(T0, UTC):%Y-%m-%d %H:%M:%S}.{nanoseconds % 10**9 // 100:07}"


def psl():
    header = [
        "time",
        "lockstate",
        *(f"{kind}{p}{part}" for kind in "LC" for p in "123" for part in ("Ang", "Mag")),
    ]
    for bus, name in enumerate(BUSES):
        rows = [
            [
                time,
                2,
                *(v for size, angle in own.reshape(2, 2) for p in range(3) for v in (angle - 120 * p, size)),
            ]
            for time, own in zip(NANOSECONDS, VALUES[:, bus], strict=True)
        ]
        yield f"{name}_monday.csv", text([header, *rows])


def open_historian():
    tags = [f"PMU_{bus}-{point}" for bus in BUSES for point in ("PM1:V", "PA1:VH", "PM2:I", "PA2:IH")]
    header = ['"Timestamp"', *(f'"[{k}] {tag}"' for k, tag in enumerate(tags, 11))]
    rows = ([stamp(time), *own.ravel()] for time, own in zip(NANOSECONDS, VALUES, strict=True))
    yield "export.csv", text([header, ['""', *['"Bus 1, phase A"'] * 8], *rows])


def btrdb():
    streams = [f"north/{bus}/{kind}1{part}" for bus in BUSES for kind in "LC" for part in ("MAG", "ANG")]
    rows = ([time, stamp(time), *own.ravel()] for time, own in zip(NANOSECONDS, VALUES, strict=True))
    yield "export.csv", text([["Timestamp (ns)", "Human-Readable Time (UTC)", *streams], *rows])


def btrdb_python():
    """As pandas writes the frame of `StreamSet.to_dataframe(agg="all")`."""
    streams = [
        (f"north/{bus}", f"{kind}1{part}") for bus in BUSES for kind in "LC" for part in ("MAG", "ANG")
    ]
    offsets = {"min": -1, "mean": 0, "max": 1, "count": 2, "stddev": 3}
    columns = pd.MultiIndex.from_tuples([(*stream, name) for stream in streams for name in offsets])
    values = (VALUES.reshape(6, -1, 1) + list(offsets.values())).reshape(6, -1)
    yield "export.csv", pd.DataFrame(values, pd.Index(NANOSECONDS, name="time"), columns).to_csv()


def btrdb_python_with_a_title():
    for name, content in btrdb_python():
        yield name, "Export of Monday\n\n" + content.replace("\n", ",\n")


def open_pdc():
    rows = (
        [f"{k:08x}-0000-4000-8000-000000000000", f"PPA:{k}", stamp(time), value]
        for time, own in zip(NANOSECONDS, VALUES, strict=True)
        for k, value in enumerate([*own.ravel(), 60.01], 1)
    )
    yield "export.csv", text([["Signal ID", "Measurement Key", "Timestamp", "Value"], *rows])


def test_every_example_is_a_valid_configuration():
    configs = [parse_config(example, heading) for heading, example in EXAMPLES.items()]
    assert len(configs) == 8
    assert all(config.buses or config.inputs[0].quantities for config in configs)


@pytest.mark.parametrize(
    ("heading", "files"),
    [
        ("PSL µPMU", psl),
        ("openHistorian", open_historian),
        ("BTrDB", btrdb),
        ("BTrDB", btrdb_python),
        ("BTrDB", btrdb_python_with_a_title),
        ("openPDC", open_pdc),
    ],
)
def test_each_vendors_shape_is_read(tmp_path, heading, files):
    for name, content in files():
        (tmp_path / name).write_text(content)
    config = parse_config(EXAMPLES[heading], heading)
    with Recording(sorted(tmp_path.iterdir()), config).read(config) as (config, pieces):
        (rows,) = pieces
    assert (config.bus_names, config.frame_rate) == (BUSES, 120)
    np.testing.assert_allclose(rows.time - T0, np.arange(6) / 120, atol=2e-6)
    np.testing.assert_allclose(rows.polar, VALUES * [1, np.pi / 180, 1, np.pi / 180], atol=1e-9)


def test_a_row_without_the_required_value_counts_as_missing(tmp_path, caplog):
    for name, content in psl():
        (tmp_path / name).write_text(content.replace(f"{NANOSECONDS[2]},2,", f"{NANOSECONDS[2]},0,"))
    config = parse_config({"input": EXAMPLES["PSL µPMU"]["input"][0] | {"require": {"lockstate": 2}}}, "test")
    with Recording(sorted(tmp_path.iterdir()), config).read(config) as (_, pieces):
        (rows,) = pieces
    assert np.isnan(rows.polar).any(axis=(1, 2)).tolist() == [False, False, True, False, False, False]
    assert "1 rows, from row 4 on, count as missing, since 'lockstate' is not 2" in caplog.text
