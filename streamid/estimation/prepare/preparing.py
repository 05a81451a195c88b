"""Completes what tracking knows of the samples, so that every proposer starts from the same facts."""

from dataclasses import replace
from itertools import compress

from streamid.config.schema import Config
from streamid.estimation.prepare.clocks import MAX_SAMPLES, own_clock_note, own_clocks
from streamid.estimation.prepare.history import Adjustments, Epoch, History
from streamid.estimation.prepare.intervals import with_timing_mended
from streamid.estimation.prepare.nodes import Nodes
from streamid.window.rolling import Window


def prepare(samples: History | Window, config: Config, earlier: Adjustments | None = None) -> History:
    """Return the history with the meters that keep their own time marked.

    A window is taken as one clean epoch. With the `earlier` adjustments of much the same samples, the clocks
    are not tested again.
    """
    if isinstance(samples, Window):
        return History(Epoch(samples.part()), adjustments=Adjustments.none(len(config.buses)))
    if samples.adjustments:
        return samples
    if config.lacks_angles:
        samples = with_timing_mended(samples, config)
    if earlier:
        is_own = earlier.own_clocks
    else:
        is_own = own_clocks(Nodes.of(samples.anchor.held_samples(MAX_SAMPLES), config), config)
    notes = (own_clock_note(bus.name) for bus in compress(config.buses, is_own) if bus.angles != "own")
    adjustments = replace(Adjustments.none(len(is_own)), own_clocks=is_own)
    return replace(samples, adjustments=adjustments, notes=(*samples.notes, *notes))
