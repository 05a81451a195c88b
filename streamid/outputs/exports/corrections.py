"""Which elements of the utility's own file an estimate corrects."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamid.circuit.circuit import Circuit
from streamid.circuit.elements import Line
from streamid.errors import InputError
from streamid.estimate import Element
from streamid.outputs.exports.model import Model
from streamid.textual.text import printable


def corrections(model: Model, circuit: Circuit, records: Path) -> Iterator[tuple[Element, Line]]:
    """Each with the element as it is on record. Raises InputError if the records have lost it since."""
    by_name = {line.name: line for line in circuit.branches.values()}
    for element in (
        own for own in model.elements if own.name and (own.standing != "unmeasured" or own.differs)
    ):
        recorded = by_name.get(element.name or "")
        if not recorded or not (len(recorded.phases) == len(element.phases) or element.phases == "a"):
            raise InputError(
                f"{records}: {element.name!r} has changed in this file since the estimate; estimate again"
            )
        yield element, recorded


def as_listed(recorded: Line, element: Element) -> complex:
    """A transformer's ohms on record, on the side that the estimate gives them for."""
    listed, own = np.log(np.mean(element.ratio or 1)), np.log(abs(recorded.ratios.mean()))
    return (recorded.reversed() if abs(listed + own) < abs(listed - own) else recorded).ohms


def preamble(model: Model, records: Path) -> list[str]:
    """Lines for a comment, so that the verdict travels with the numbers."""
    return [
        printable(f"{records.name}, with streamid's corrections for feeder {model.feeder}."),
        "Where the meters fix only the sum of several elements, each has a share of the correction.",
        *model.preamble[1:],
    ]
