"""A network as its file has it, in per unit: what each reader gives."""

from typing import NamedTuple

import numpy as np

from streamid.arrays import Floats
from streamid.config.baseline import Branch

BUS_NUMBER, BUS_TYPE, BASE_KV = 0, 1, 9
FROM, TO, R, X, STATUS = 0, 1, 2, 3, 10
"""Columns of MATPOWER's tables, which pandapower uses too."""
SLACK, ISOLATED = 3, 4


class CaseBus(NamedTuple):
    name: str
    number: str
    node: int
    """Buses that a closed switch joins share one."""
    kv: float


class Case(NamedTuple):
    base_mva: float
    buses: list[CaseBus]
    branches: list[Branch]
    """Their impedances are in per unit."""
    slack: frozenset[int]


def slack_nodes(bus_table: Floats) -> frozenset[int]:
    return frozenset(np.flatnonzero(bus_table[:, BUS_TYPE] == SLACK).tolist())
