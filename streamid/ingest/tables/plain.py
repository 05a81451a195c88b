"""The fast way through lines that hold nothing but plain numbers after their first cells.

Such a number is also one of JSON, and msgspec reads those several times as fast as Python or NumPy do, and
to the same last bit. Whatever is not plain is left to the general reader, which can say what is wrong.
"""

from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np

from streamid.arrays import Floats

_DECODER = msgspec.json.Decoder(list[float | None])


class Layout(NamedTuple):
    delimiter: str
    mark: str
    """The decimal one."""
    texts: int
    """How many columns come before the numbers."""
    width: int


def parsed(lines: list[str], layout: Layout) -> tuple[list[list[str]], Floats] | None:
    """Each line's first cells, with its rest as one more; and the numbers [lines, any] of those rests."""
    rows, count = [line.split(layout.delimiter, layout.texts) for line in lines], layout.width - layout.texts
    firsts = [cell for cells in rows for cell in cells[:-1]]
    if len(firsts) != len(rows) * layout.texts or '"' in "".join(firsts):
        return None
    if any(cell[:1] in " " for cell in firsts):  # empty, or padded
        return None
    try:
        numbers = [_numbers(cells[-1], layout) for cells in rows]
    except msgspec.DecodeError:
        return None
    if set(map(len, numbers)) != {count}:
        return None
    return rows, np.fromiter(chain.from_iterable(numbers), np.float64, len(rows) * count).reshape(-1, count)


def _numbers(text: str, layout: Layout) -> list[float | None]:
    if layout.delimiter != ",":
        # The other mark may set thousands apart, which is not plain.
        text = text.replace("," if layout.mark == "." else ".", "?")
        text = text.replace(layout.mark, ".").replace(layout.delimiter, ",")
    try:
        return _DECODER.decode(f"[{text}]")
    except msgspec.DecodeError:
        filled = f",{text.rstrip()},".lower().replace("nan", "null").replace(",,", ",null,")
        return _DECODER.decode(f"[{filled.replace(',,', ',null,')[1:-1]}]")
