"""Chooses what to export: the utility's own file with corrections where it can, or else a new one."""

from pathlib import Path

from streamid.outputs.exports import (
    changes,
    corrected_opendss,
    corrected_pandapower,
    matpower,
    opendss,
    pandapower_net,
    spreadsheet,
)
from streamid.outputs.exports.model import Model
from streamid.outputs.exports.whole_circuit import WholeCircuit
from streamid.records.opendss.reading import SUFFIXES

_WRITERS = {"pandapower": pandapower_net, "matpower": matpower, "opendss": opendss, "csv": spreadsheet}
_CORRECTORS = {("pandapower", ".json"): corrected_pandapower} | {
    ("opendss", suffix): corrected_opendss for suffix in SUFFIXES
}


def exported(model: Model, to: str, path: Path) -> tuple[bytes, list[str]]:
    """The file's content, and sentences that say what it lacks."""
    if to == "changes":
        lacking = ["This estimate has not been compared with any records."] * (model.differences is None)
        return changes.encode(model, path), lacking
    lacking = []
    if model.records:
        records = Path(model.records)
        if (corrector := _CORRECTORS.get((to, records.suffix.lower()))) and records.is_file():
            corrected: tuple[bytes, list[str]] = corrector.encode(model, records, path)
            return corrected
        reason = f"{records} is not there" if corrector else "the records are of another format"
        lacking.append(f"Left out: the loads, shunts and controls on record, since {reason}.")
        model = WholeCircuit.of(model)
    lacking += [] if to == "opendss" else model.lacking(has_phases=to == "csv")
    return _WRITERS[to].encode(model, path), lacking
