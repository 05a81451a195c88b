"""Proposes the tree that connects a few meters, for a feeder that has no records."""

from collections.abc import Iterator

from streamid.config.schema import Config
from streamid.errors import listing
from streamid.estimate import Note, Reason
from streamid.estimation.check.verdict import Code
from streamid.estimation.prepare.history import History
from streamid.estimation.prepare.readings import MIN_DIFFERENCES, Readings
from streamid.estimation.propose.meter_tree.surrogate import Discovered, discover
from streamid.estimation.propose.proposal import Proposal
from streamid.estimation.propose.records import sited_proposals


class MeterTreeProposer:
    def __init__(self, history: History, config: Config) -> None:
        self._history, self._config = history, config

    def proposals(self) -> Iterator[Proposal]:
        readings = Readings.of_epoch(self._history.anchor)
        found = discover(readings, self._config)
        doubts = tuple(self._doubts(found, readings))
        return sited_proposals(
            "tree", found.siting, found.signs, doubts, readings, self._history, self._config
        )

    def _doubts(self, found: Discovered, readings: Readings) -> Iterator[Reason | Note]:
        for bus, beside in found.alongside.items():
            message = (
                f"The way to bus {listing(beside)} passes bus {bus}, or turns off just before it. "
                "The data cannot tell which, so its section begins further upstream. Records would tell."
            )
            yield Note(code="buses_alike", subject=bus, message=message)
        if found.unproven:
            first = found.above[found.unproven[0]][0]
            yield Code.TOPOLOGY_UNCERTAIN.because(
                f"Nothing shows that bus {listing(found.unproven)} is downstream of bus {first}, which "
                "has the steadiest voltage. If that is the head of the feeder, name it in feeder.source."
            )
        half = len(readings) // 2
        halves = [
            rows for rows in (readings[:half], readings[half:]) if len(rows.followed) >= MIN_DIFFERENCES
        ]
        by_halves = [discover(rows, self._config).above for rows in halves] or [{}]

        def is_doubted(bus: str, upper: str) -> bool:
            """Return whether a half of the window contradicts that `upper` is upstream of `bus`.

            A half may lack the evidence for `upper`, but may not name another bus in its place.
            """
            return any(
                upper not in above.get(bus, ()) and not {*above.get(bus, [""])} <= {*found.above[bus]}
                for above in by_halves
            )

        if unsure := [bus for bus, above in found.above.items() if above and is_doubted(bus, above[0])]:
            yield Code.TOPOLOGY_UNCERTAIN.because(
                f"The window's halves do not agree on which meter is above bus {listing(unsure)}. "
                "Wait for more data, or give records."
            )
