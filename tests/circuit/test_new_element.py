"""A kind of element that the product does not know goes through every stage, as one class."""

from dataclasses import dataclass, replace
from functools import cache

import msgspec
import numpy as np
import pytest

from streamid.circuit.elements import DRAWN, NEAR, Line
from streamid.circuit.modes import as_modes
from streamid.config.loading import for_recording, parse_config
from streamid.offline import watch_rows
from streamid.records.loading import with_records
from streamid_sim.circuits.simulation import CircuitSimulation, at_both_ends
from streamid_sim.circuits.town import write_town
from streamid_sim.instruments import Instruments

pytestmark = pytest.mark.slow

BOOST = 1.04


@dataclass(frozen=True, eq=False, kw_only=True)
class Booster(Line):
    """Raises the voltage by a known factor, in series with an impedance."""

    factor: float

    def law(self):
        return _law(len(self.phases), self.factor)

    @property
    def ratios(self):
        return np.full(len(self.phases), complex(self.factor))

    def reversed(self):
        values = self.values / self.factor**2
        return replace(self, ends=self.ends[::-1], values=values, factor=1 / self.factor)


@cache
def _law(phases, factor):
    law = Line(ends=(0, 1), phases="abc"[:phases], values=np.zeros(1)).law().copy()
    law[[NEAR, DRAWN], 0] *= factor
    return law


def with_booster(config):
    """Return the configuration with a booster in place of the transformer "boost", 30 % too large."""
    baseline = config.records.baseline
    elements = (
        Booster(ends=e.ends, phases=e.phases, values=1.3 * e.modes, name=e.name, factor=BOOST)
        if e.name == "Transformer.boost"
        else e
        for e in baseline.circuit.elements
    )
    baseline = replace(baseline, circuit=baseline.circuit.with_elements(elements))
    return msgspec.structs.replace(config, records=msgspec.structs.replace(config.records, baseline=baseline))


def test_it_is_fitted_compared_with_its_record_and_gives_states(tmp_path):
    path = write_town(tmp_path / "town.dss")
    script = path.read_text().replace("New Line.a3 bus1=a2 ", "New Line.a3 bus1=boosted ")
    unit = f"New Transformer.boost buses=[a2 boosted] kvs=[11 11] kvas=[3000 3000] xhl=6 taps=[1 {BOOST}]\n"
    path.write_text(script.replace("New Transformer.reg", unit + "New Transformer.reg"))
    meters = at_both_ends(("sub", "t4"), ("t4", "a4"))
    simulation = CircuitSimulation(path, 600, 3, meters=meters, instruments=Instruments(0.5))
    config = parse_config({"meter": simulation.meter_tables()}, "test")
    config = with_booster(with_records(for_recording(config, simulation.buses, 3, "test"), path))

    watch, _ = watch_rows(simulation.means(), config)
    found = watch.estimate().estimate
    assert found.verdict == "good"
    assert [(each.kind, each.to_bus) for each in found.differences] == [("impedance_differs", "a4")]
    (line,) = (line for line in found.lines if line.to_bus == "a4")
    before, after = (
        as_modes(simulation.ohms_between(*ends))[0] for ends in (("t4", "a2"), ("boosted", "a4"))
    )
    true = (before + (0.004 + 0.06j) * 11**2 / 3) * BOOST**2 + after
    assert complex(line.r_ohm, line.x_ohm) == pytest.approx(true, rel=0.02)
    assert "Transformer.boost" in {element.name for element in found.elements}
    volts = {bus.bus: np.mean(bus.v_mag) for bus in watch.flows.last_of_estimate().buses}
    assert volts["boosted"] / volts["a2"] == pytest.approx(BOOST, abs=0.015)
