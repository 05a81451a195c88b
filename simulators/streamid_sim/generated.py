"""Random radial feeders."""

import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandapower

from streamid.arrays import Integers
from streamid_sim.feeder import Feeder
from streamid_sim.networks import from_pandapower

_KV = 11.0
_DROP = 0.05  # at nominal load, to the farthest bus: what planners allow


class _Conductor(NamedTuple):
    r_ohm_per_km: float
    x_ohm_per_km: float
    c_nf_per_km: float


_OVERHEAD = (_Conductor(0.19, 0.35, 0), _Conductor(0.31, 0.37, 0), _Conductor(0.59, 0.39, 0))
_CABLES = (_Conductor(0.12, 0.11, 450), _Conductor(0.21, 0.12, 360), _Conductor(0.31, 0.13, 310))


def generate_feeder(buses: int, seed: int, *, unloaded: float = 0.0, cables: float = 0.0) -> Feeder:
    """A tree, listed in random order.

    `unloaded` is the share of inner buses without load. The end of a branch always has one, since
    no data could give the impedance of a line that carries no current. `cables` is the share of
    lines that are cables, with their charging.
    """
    rng = np.random.default_rng([seed, buses])
    # Mostly a branch goes on; sometimes a lateral starts.
    parent = np.array([k - 1 if rng.random() < 0.65 else rng.integers(k) for k in range(1, buses)])
    megawatts = rng.lognormal(np.log(0.06), 0.7, buses)
    megawatts[0] = 0
    inner = np.setdiff1d(parent, [0])
    megawatts[rng.choice(inner, round(unloaded * len(inner)), replace=False)] = 0
    power = megawatts * (1 + 1j * rng.uniform(0.25, 0.55, buses))

    kinds = [(_CABLES if rng.random() < cables else _OVERHEAD)[rng.integers(3)] for _ in parent]
    r, x, c = np.array(kinds).T
    km = rng.lognormal(np.log(0.5), 0.6, buses - 1)
    km *= min(1, _DROP / _largest_drop(parent, km * (r + 1j * x), power))

    net = copy.deepcopy(_empty_network())
    index = rng.permutation(buses)
    pandapower.create_buses(net, buses, _KV, name=[f"n{k}" for k in np.argsort(index)])
    pandapower.create_ext_grid(net, index[0], vm_pu=1.02)
    pandapower.create_loads(net, index, power.real, power.imag)
    pandapower.create_lines_from_parameters(net, index[parent], index[1:], km, r, x, c, max_i_ka=1.0)
    return from_pandapower(net, f"generated{buses}")


@cache
def _empty_network() -> Any:
    """Return a pandapower network with nothing in it, which is ten times as quick to copy as to create."""
    return pandapower.create_empty_network()


def _largest_drop(parent: Integers, impedance: np.ndarray, power: np.ndarray) -> float:
    """Per unit, to first order. Bus k + 1 hangs on parent[k] ≤ k."""
    flow = power.copy()
    for line in reversed(range(len(parent))):
        flow[parent[line]] += flow[line + 1]
    drop = np.zeros(len(power))
    for line, above in enumerate(parent):
        drop[line + 1] = drop[above] + (impedance[line] * np.conj(flow[line + 1])).real / _KV**2
    return float(drop.max())
