"""CSV for whoever keeps the records: a row for each suspect of each difference."""

from pathlib import Path

from streamid.outputs.exports.model import Model
from streamid.outputs.exports.spreadsheet import as_csv

_COLUMNS = (
    *("from", "to", "kind", "confirmed", "finding", "true_phases"),
    *("recorded_r_ohm", "recorded_x_ohm", "measured_r_ohm", "measured_x_ohm", "r_sigma", "x_sigma"),
    *("rank", "probability", "suspect", "elements", "verdict", "load", "recorded_ratio", "measured_ratio"),
)


def encode(model: Model, path: Path) -> bytes:
    rows = []
    for difference in model.differences or ():
        recorded, measured = difference.recorded, difference.measured
        row: dict[str, object] = {
            "from": difference.from_bus,
            "to": difference.to_bus,
            "kind": difference.kind,
            "confirmed": difference.confirmed,
            "finding": difference.message,
            "true_phases": difference.phases,
            "verdict": model.verdict,
            "load": difference.load,
            "recorded_ratio": recorded and recorded.ratio,
            "measured_ratio": measured and measured.ratio,
        }
        if recorded:
            row |= {"recorded_r_ohm": recorded.r_ohm, "recorded_x_ohm": recorded.x_ohm}
        if measured:
            row |= {"measured_r_ohm": measured.r_ohm, "measured_x_ohm": measured.x_ohm}
            row |= {"r_sigma": measured.r_sigma, "x_sigma": measured.x_sigma}
        rows += [
            row
            | {
                "rank": rank,
                "probability": s.probability,
                "suspect": s.message,
                "elements": " ".join(s.names),
            }
            for rank, s in enumerate(difference.suspects, 1)
        ] or [row]
    return as_csv(_COLUMNS, rows)
