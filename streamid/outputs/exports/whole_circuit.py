"""A model of all the elements on record, and not just of the sections between few meters."""

from functools import cached_property
from typing import Any

from msgspec import structs

from streamid.estimate import Element
from streamid.outputs.exports.model import Branch, ListedLine, Model


class WholeCircuit(Model, frozen=True, kw_only=True, dict=True):
    """Its `elements` are those that a source reaches, outward. Its `admittance` is not used."""

    @classmethod
    def of(cls, model: Model) -> "WholeCircuit":
        closed, below = [own for own in model.elements if own.in_service], dict[str, list[Element]]()
        for element in closed:
            below.setdefault(element.from_bus, []).append(element)
        on_record = dict(zip(model.buses, dict.fromkeys(own.bus for own in model.meters), strict=False))
        source, kv, upstream_step = (
            on_record.get(model.buses[model.source_buses[0]], ""),
            model.nominal_kv,
            {own.to_bus: own for own in closed},
        )
        while above := upstream_step.pop(source, None):
            is_stepped = above.kind == "transformer" and above.ratio
            source, kv = (
                above.from_bus,
                float(f"{kv / (above.ratio[0] if above.ratio and is_stepped else 1):.3g}"),
            )
        buses, elements = [source], list[Element]()
        for bus in buses:
            elements += (beyond := below.pop(bus, []))
            buses += [own.to_bus for own in beyond]
        keys = ListedLine.__struct_fields__[:6]
        lines = tuple(ListedLine(**{key: getattr(own, key) for key in keys}) for own in elements)
        changed: dict[str, Any] = {
            "buses": tuple(dict.fromkeys(buses)),
            "sources": (source,),
            "nominal_kv": kv,
            "lines": lines,
        }
        return structs.replace(cls(**structs.asdict(model) | changed), elements=tuple(elements))

    @cached_property
    def branches(self) -> list[Branch]:
        return self.branches_of_circuit

    @cached_property
    def branches_of_circuit(self) -> list[Branch]:
        index = {name: k for k, name in enumerate(self.buses)}
        return [
            self.branch_of(own, index[own.from_bus], index[own.to_bus], line)
            for own, line in zip(self.elements, self.lines, strict=True)
        ]

    @cached_property
    def shunt_siemens(self) -> dict[int, complex]:
        return {}
