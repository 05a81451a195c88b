"""CSV: a row for each line, and then one for each shunt."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import msgspec

from streamid.outputs.exports.model import Model
from streamid.textual.text import printable

_OF_LINES = ("from", "to", "r_ohm", "x_ohm", "r_sigma", "x_sigma", "certainty", "may_be_equivalent")
_OF_ZERO = {"r0_ohm": "r_ohm", "x0_ohm": "x_ohm", "r0_sigma": "r_sigma", "x0_sigma": "x_sigma"}
_OF_SHUNTS = ("g_siemens", "b_siemens", "g_sigma", "b_sigma")
_OF_ELEMENTS = ("element", "phases", "ratio", "shift")
_FORMULA = tuple("=+-@＝＋－＠'")


def encode(model: Model, path: Path) -> bytes:
    rows = [
        {"kind": "line", **msgspec.to_builtins(line)}
        | {column: getattr(line.zero, key, None) for column, key in _OF_ZERO.items()}
        for line in model.lines
    ]
    for row, branch in zip(rows, model.branches if model.left_out or model.has_devices else (), strict=False):
        if own := branch.element:
            row |= {
                "element": own.kind,
                "phases": own.phases,
                "ratio": abs(branch.ratio),
                "shift": own.shift or 0,
            }
    rows += [{"kind": "shunt", "from": shunt.bus, **msgspec.to_builtins(shunt)} for shunt in model.shunts]
    columns = [*_OF_LINES, *_OF_ZERO, *_OF_SHUNTS, "kind", "verdict"]
    columns += _OF_ELEMENTS if any("element" in row for row in rows) else ()
    return as_csv(columns, (row | {"verdict": model.verdict} for row in rows))


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    """Return a file that a spreadsheet opens as it is meant, whatever its language."""
    file = io.StringIO(",".join(columns) + "\r\n", newline="")
    file.seek(0, io.SEEK_END)
    # Quoted, or a spreadsheet that expects semicolons would split a name at one.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)
    # Excel takes a file without the mark to be in the local code page.
    return file.getvalue().encode("utf-8" if file.getvalue().isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    return as_text(value) if isinstance(value, str) else value


def as_text(value: str) -> str:
    """Return the text in a form that a spreadsheet will not take for a formula."""
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA) else text
