"""Writes the voltages of a window's samples as CSV, for `identify --states`."""

import csv
import io
from collections.abc import Iterator

import numpy as np

from streamid.outputs.exports.spreadsheet import as_text
from streamid.textual.times import iso_8601
from streamid.tracking.flows import Flows


def voltage_table(flows: Flows, *, has_phases: bool) -> Iterator[bytes]:
    """Yield the file in pieces. A sample that has no state has empty cells."""
    channels = [f"{bus.name}.v{phase * has_phases}" for bus in flows.buses for phase in bus.phases]
    heading = io.StringIO()
    names = (as_text(f"{channel}_{part}") for channel in channels for part in ("mag", "ang", "sigma"))
    csv.writer(heading, lineterminator="\n").writerow(["time", *names])
    # Excel takes a file without the mark to be in the local code page.
    yield heading.getvalue().encode("utf-8" if heading.getvalue().isascii() else "utf-8-sig")
    cells = ",%.8g,%.7f,%.3g" * len(channels)
    for times, phasors, sigma in flows.voltages():
        rows = np.stack([np.abs(phasors), np.angle(phasors), sigma], axis=2).reshape(len(times), -1)
        lines = (
            iso_8601(time) + ("," * len(row) if row[0] != row[0] else cells % tuple(row)) + "\n"
            for time, row in zip(times.tolist(), rows.tolist(), strict=True)
        )
        yield "".join(lines).encode()
