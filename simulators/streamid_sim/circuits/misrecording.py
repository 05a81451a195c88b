"""Writes records of a circuit with errors planted in them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from streamid.errors import InputError, suggestion
from streamid_sim.circuits.engine import Engine

_MIN_LENGTH_FACTOR = 0.1
"""The smallest random factor on a length, which keeps the length from becoming negative."""


def write_records(
    master: Path, path: Path, sigma: float = 0.0, seed: int = 0, factors: Mapping[str, float] | None = None
) -> Path:
    """Write a script that redirects to the true circuit, and then changes the lengths of its lines.

    Every length is off at random by the relative standard deviation `sigma`. The lines that `factors` names
    are multiplied by their factor instead.
    """
    lengths, rng = Engine(master, (), metered_capacitors=False).lengths(), np.random.default_rng([seed, 22])
    planted = {name.lower(): factor for name, factor in (factors or {}).items()}
    for name in planted.keys() - lengths.keys():
        raise InputError(f"{master}: there is no line {name!r}{suggestion(name, list(lengths))}")
    drawn = {name: max(rng.normal(1, sigma), _MIN_LENGTH_FACTOR) for name in lengths} | planted
    edits = [
        f"edit line.{name} length={lengths[name] * drawn[name]!r}" for name in lengths if drawn[name] != 1
    ]
    path.write_text("\n".join([f'redirect "{master.resolve()}"', *edits, ""]), encoding="utf-8")
    return path
