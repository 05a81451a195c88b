"""What a planner gets from a day: a power flow on the export, and the faults in the utility's model."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
import pandapower
from threadpoolctl import threadpool_limits

from report import arguments, print_table, tally
from streamid.config.loading import parse_config
from streamid.estimate import Estimate
from streamid.offline import estimate_from_rows
from streamid.outputs.exports import pandapower_net
from streamid.outputs.exports.model import Model
from streamid.records.loading import with_records
from streamid_sim.feeder import Feeder
from streamid_sim.instruments import Instruments
from streamid_sim.networks import load_feeder
from streamid_sim.scoring import score
from streamid_sim.simulation import Simulation
from streamid_sim.trials import Trial

DAY = 1440
FACTORS = 0.5, 0.8, 0.9, 1.1, 1.2, 2.0
SENSORS = {"ideal": 0.0, "class 0.5": 0.5}


def voltage_error(estimate: Estimate, feeder: Feeder, scale: complex = 1) -> float:
    """The largest, per unit and complex, with every load at its peak and each impedance times `scale`."""
    text = pandapower_net.encode(msgspec.json.decode(estimate.to_json(), type=Model), Path()).decode()
    net, demand = pandapower.from_json_string(text), 3e-6 * feeder.demand
    ohms = scale * (net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km).to_numpy()
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = ohms.real, ohms.imag
    net.ext_grid["vm_pu"] = np.abs(feeder.source_voltage) / feeder.nominal_volts
    pandapower.create_loads(net, net.bus.index, demand.real, demand.imag)
    pandapower.runpp(net, numba=False)
    found = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    true = feeder.power_flow(feeder.demand[None], feeder.source_voltage[None])[0][0] / feeder.nominal_volts
    return float(np.abs(found - true).max())


def faulty_records(feeder: Feeder, seed: int, path: Path) -> set[tuple[str, frozenset[str]]]:
    """Writes them, with a line missing, one too many and six of the wrong length. Returns those faults."""
    rng, lines = np.random.default_rng(seed), dict(feeder.lines)
    missing, *scaled = (list(lines)[k] for k in rng.permutation(len(lines))[: 1 + len(FACTORS)])
    while (ghost := tuple(sorted(rng.choice(len(feeder.buses), 2, replace=False).tolist()))) in lines:
        pass
    lines[ghost] = lines.pop(missing)
    lines |= {ends: factor * lines[ends] for ends, factor in zip(scaled, FACTORS, strict=True)}
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, len(feeder.buses), feeder.nominal_kv, name=list(feeder.buses))
    pandapower.create_ext_grid(net, feeder.sources[0])
    for (a, b), ohms in lines.items():
        pandapower.create_line_from_parameters(net, a, b, 1, ohms.real, ohms.imag, 0, 1)
    pandapower.to_json(net, str(path))
    faults = [
        ("line_missing", missing),
        ("line_not_in_service", ghost),
        *(("impedance_differs", e) for e in scaled),
    ]
    return {(kind, frozenset(feeder.buses[bus] for bus in ends)) for kind, ends in faults}


def days(feeder: Feeder, transformer_class: float, seeds: int) -> Iterator[Simulation]:
    return (
        Simulation(feeder, DAY, seed, instruments=Instruments(transformer_class)) for seed in range(seeds)
    )


def exports(feeder: Feeder, transformer_class: float, seeds: int) -> list[str]:
    errors, rest = [], []
    for day in days(feeder, transformer_class, seeds):
        estimate, (voltages, currents) = Trial.of(day).estimate, day.gains.mean(axis=(1, 2))
        errors.append(voltage_error(estimate, feeder))
        # What all transformers share is in no data, so here it comes from the truth.
        rest.append(voltage_error(estimate, feeder, currents / voltages))
    by_seed = ", ".join(f"{1e6 * error:.1f}" for error in errors)
    return [tally(error < 1e-4 for error in errors), by_seed, f"{1e6 * max(rest):.1f}"]


def records(feeder: Feeder, transformer_class: float, seeds: int) -> list[str]:
    found, false, exact = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        for day in days(feeder, transformer_class, seeds):
            faults = faulty_records(feeder, day.seed, path := Path(folder, "records.json"))
            config = with_records(parse_config(day.settings(), feeder.name), path)
            estimate = estimate_from_rows(day.means(), config, feeder.name).estimate
            listed = {
                (d.kind, frozenset((d.from_bus, d.to_bus))) for d in estimate.differences or () if d.confirmed
            }
            found += [fault in listed for fault in faults]
            false.append(len(listed - faults))
            exact.append(estimate.verdict == "good" and score(estimate, feeder).exact)
    return [tally(exact), tally(found), ", ".join(map(str, false))]


if __name__ == "__main__":
    given = arguments(__doc__, seeds=10)
    threadpool_limits(1)
    cases = [(feeder, name) for feeder in map(load_feeder, (given.case, "case33bw")) for name in SENSORS]
    for measure, headings in (
        (exports, ["within 10⁻⁴", "error by seed, 10⁻⁶ per unit", "worst without the shared error"]),
        (records, ["exact and `good`", "faults confirmed", "false ones by seed"]),
    ):
        rows = (
            [f"{len(f.buses)} buses, {name}", *measure(f, SENSORS[name], given.seeds)] for f, name in cases
        )
        print_table(["feeder", *headings], rows)
