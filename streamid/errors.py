"""The errors that are the user's to mend, and help in wording them."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple


class InputError(ValueError):
    """A fault in a configuration, a recording or an argument.

    The message has one line for each fault, and each line names the file, key, row or bus.
    """


class BusyError(InputError):
    """Something that the configuration names is taken or not there yet, and may be free at another try."""


class UnreachableError(Exception):
    """A device, a broker or a daemon does not answer."""


class Fault(NamedTuple):
    """In a configuration."""

    key: str
    message: str


def suggestion(word: str, known: Iterable[str], likeness: float = 0.5) -> str:
    """A clause that offers the nearest known word, or nothing where none is near."""
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), spellings, n=1, cutoff=likeness)
    return f"; did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def line_name(pair: Sequence[str]) -> str:
    return " – ".join(pair)


def lines_named(lines: Iterable[Sequence[int]], buses: Sequence[str]) -> str:
    """Return "line a – b" or "lines a – b, c – d", for lines that are given by the numbers of their buses."""
    names = [line_name((buses[a], buses[b])) for a, b in sorted(map(tuple, lines))]
    return f"line{'s' if len(names) > 1 else ''} {listing(names)}"


def listing(items: Sequence[str], most: int = 5) -> str:
    """The first few items, so that a message stays short however large the feeder."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
