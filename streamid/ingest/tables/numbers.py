"""The numbers in a sheet, whichever its decimal mark."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from streamid.arrays import Floats
from streamid.ingest.tables.sheet import Piece, Row, Sheet
from streamid.ingest.tables.unreadable import Unreadable

_MISSING = {"", "nan", "n/a", "na", "null", "none", "-"}
_PLAIN = str.maketrans({"−": "-", "\xa0": None, "\u202f": None, "\u2009": None, "'": None, "’": None})
_IMAGINARY = re.compile(r"(?:(?<=[\d.])|(?<=nan)|(?<=inf))[ij](\)?)$")
_NUMERALS = re.compile(r"[-+\d., ]*\d[-+\d., ]*([eE][-+]?\d+)?")
"""A number in another style than the file's. It is no missing value, and others may be misread."""
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
"""By the decimal mark: a number with its thousands set apart."""


class Numbers:
    """The first rows show the decimal mark. After that the other one can only set thousands apart."""

    def __init__(self, sheet: Sheet, columns: Sequence[int], unreadable: Unreadable) -> None:
        self._sheet, self._unreadable, self.mark = sheet, unreadable, "."
        if not any("," in "".join(row.cells) for row in sheet.head):
            return
        cells = [(row, k) for row in sheet.head for k in columns]
        if not (with_commas := [(row, k) for row, k in cells if "," in row.cells[k]]):
            return
        shown = [sum(_shows(mark, row.cells[k]) for row, k in cells) for mark in ".,"]
        if not any(shown):
            raise sheet.bad_cell(*with_commas[0], "a number that shows whether its comma is a decimal mark")
        self.mark = "." if shown[0] >= shown[1] else ","

    def read(self, piece: Piece, columns: Sequence[int]) -> Floats:
        """[rows, columns] NaN where a value is missing."""
        if piece.numbers is not None:
            return piece.numbers[:, np.array(columns) - len(self._sheet.names)]
        texts = [cells[k] or "nan" for _, cells in piece.rows for k in columns]
        if self.mark == ",":
            # Swapped, so that a point fails here and is looked at.
            texts = "\0".join(texts).translate({ord(","): ".", ord("."): ","}).split("\0")
        with suppress(ValueError):
            return np.array(texts, dtype=np.float64).reshape(len(piece.rows), len(columns))
        return np.array([[self._cell(row, k) for k in columns] for row in piece.rows])

    def _cell(self, row: Row, column: int) -> float:
        text, other = row.cells[column].strip().translate(_PLAIN), "," if self.mark == "." else "."
        if text.lower() in _MISSING:
            return np.nan
        if _GROUPED[self.mark].fullmatch(text):
            text = text.replace(other, "").replace(" ", "")
        if other not in text:
            with suppress(ValueError):
                return float(text.replace(",", "."))
        if not _NUMERALS.fullmatch(text):
            self._unreadable.note(row, column, "a number")
            return np.nan
        style = f" with a decimal {'point' if self.mark == '.' else 'comma'}, as in the first rows"
        raise self._sheet.bad_cell(row, column, "a number" + style * (other in text))


def complex_numbers(sheet: Sheet, piece: list[Row], columns: Sequence[int], unreadable: Unreadable) -> Floats:
    """[rows, 2 columns] The real and the imaginary part of each in turn. NaN where a value is missing."""

    def cell(row: Row, column: int) -> complex:
        text = row.cells[column].translate(_PLAIN).replace(" ", "").lower()
        if text in _MISSING:
            return complex(np.nan, np.nan)
        # A number with no imaginary part is more likely a magnitude than a phasor.
        if looks_complex(text) or text == "0":
            with suppress(ValueError):
                return complex(_IMAGINARY.sub(r"j\1", text).replace(",", ".").replace("+-", "-"))
        expected = "a complex number such as (2401.7-3.2j)"
        if _NUMERALS.fullmatch(text):
            raise sheet.bad_cell(row, column, expected)
        unreadable.note(row, column, expected)
        return complex(np.nan, np.nan)

    values = np.array([[cell(row, k) for k in columns] for row in piece], dtype=np.complex128)
    return values.view(np.float64)


def looks_complex(cell: str) -> bool:
    return bool(_IMAGINARY.search(cell.strip().lower()))


def _shows(mark: str, cell: str) -> bool:
    """Whether this must be the cell's decimal mark."""
    text = cell.strip().translate(_PLAIN)
    return mark in text and not _GROUPED["," if mark == "." else "."].fullmatch(text)
