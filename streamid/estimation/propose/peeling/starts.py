"""Rough impedances for the links, from which a fit can start."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complexes
from streamid.circuit.circuit import Pair
from streamid.circuit.modes import as_matrix, transposed
from streamid.estimation.prepare.nodes import Nodes
from streamid.estimation.propose.parts import ZERO_OVER_POSITIVE
from streamid.estimation.propose.peeling.links import Link, Wiring, beyond, groups
from streamid.estimation.propose.peeling.ratios import flows, taps

_SIGMAS = 4


def rough_ohms(wiring: Wiring, nodes: Nodes) -> dict[Pair, complex]:
    """Return the self impedance less the mutual impedance, in ohms, of each link whose data show any."""
    drawn, links = flows(nodes, wiring.links, wiring.source), wiring.links
    lines = [link for link in links if not (link.is_stiff or link.has_taps)]
    on_loops = [link for link in lines if link.ends[0] in beyond(links, link)]
    found = {link.pair: _radial_ohms(nodes, link, drawn) for link in lines if link not in on_loops}
    found |= _loop_ohms(nodes, wiring, [link for link in on_loops if not link.winding])
    return {pair: complex(abs(ohms.real), abs(ohms.imag)) for pair, ohms in found.items() if ohms}


def _shape(link: Link) -> Complexes:
    return as_matrix(
        transposed(1, 1 if link.winding else ZERO_OVER_POSITIVE, len(link.phases)), len(link.phases)
    )


def _radial_ohms(nodes: Nodes, link: Link, drawn: Complexes) -> complex:
    """Return a radial link's impedance, or 0 if that is not significant.

    The link's drop is regressed on its current, and on its voltage, which stands for the sensors' gains.
    """
    places, count = nodes.places(link.phases), len(link.phases)
    near, far = (nodes.voltage[:, bus, places] for bus in link.ends)
    if winding := link.winding:
        near = taps(nodes, link) * (near @ winding.across(count).T) + near @ winding.through(count).T
    drop, flow, volts = (
        np.diff(values, axis=0) for values in (near - far, drawn[:, link.ends[1], places] @ _shape(link), far)
    )
    if winding and not winding.grounded[1]:
        drop -= drop.mean(axis=1, keepdims=True)
    drop, flow = (
        values - volts * np.sum(volts.conj() * values, axis=0) / (np.sum(np.abs(volts) ** 2, axis=0) + 1e-100)
        for values in (drop, flow)
    )
    size = float(np.vdot(flow, flow).real) + 1e-100
    ohms = complex(np.vdot(flow, drop) / size)
    return ohms * bool(abs(ohms) ** 2 * size > _SIGMAS**2 * np.mean(np.abs(drop - ohms * flow) ** 2))


def _loop_ohms(nodes: Nodes, wiring: Wiring, links: list[Link]) -> Iterator[tuple[Pair, complex]]:
    """Return the impedances of links on loops, by least squares.

    Kirchhoff's current law, at each part that the links join, is linear in the links' admittances.
    """
    rest = [link for link in wiring.links if link not in links]
    parts, design, drawn = groups(wiring.buses, rest), [], []
    for part, bus in {parts[bus]: bus for link in links for bus in link.ends}.items():
        if part == parts[wiring.source]:
            continue
        columns = np.zeros((len(nodes) - 1, nodes.present.shape[1], len(links)), dtype=np.complex128)
        for k, link in enumerate(links):
            places, sign = nodes.places(link.phases), np.diff((parts[list(link.ends)] == part).astype(int))[0]
            drop = np.diff(
                nodes.voltage[:, link.ends[0], places] - nodes.voltage[:, link.ends[1], places], axis=0
            )
            columns[:, places, k] = sign * drop @ np.linalg.inv(_shape(link))
        design.append(columns.reshape(-1, len(links)))
        drawn.append(np.diff(flows(nodes, rest, bus)[:, bus], axis=0).ravel())
    siemens = np.linalg.lstsq(np.vstack(design), np.concatenate(drawn))[0] if design else ()
    return (
        (link.pair, complex(1 / (admittance + 1e-100)))
        for link, admittance in zip(links, siemens, strict=False)
    )
