"""The tests that a model must pass to be `good`, and in words that say what to do, why it has not."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from streamid.arrays import Floats
from streamid.circuit.modes import POSITIVE_MODE, ZERO, ZERO_MODE
from streamid.config.schema import Config
from streamid.errors import line_name, listing
from streamid.estimate import Reason
from streamid.estimation.diagnosis.misfits import Misfits
from streamid.estimation.diagnosis.reasons import Code
from streamid.estimation.diagnosis.residuals import are_negative
from streamid.estimation.fitting.equivalent import Model
from streamid.estimation.metering.measurements import Measurements
from streamid.estimation.search.adequacy import epoch_fits
from streamid.estimation.search.anchoring import Topology
from streamid.estimation.search.moves import CERTAIN, Pair
from streamid.estimation.search.topology import samples_needed

_LEVELS = 0.75, 1.3
"""Of nominal voltage. A slip of √2 or √3 either way is outside."""
LEAST_VOLTS = 40
_MOST_WIDENING = 3.0
UNSETTLED = Code.NOT_CONVERGED.because("The search had not settled. The next estimate resumes it.")
CUT_SHORT = Code.BUDGET_SPENT.because(
    "The solve has used up its budget, and this is its best model so far. The daemon goes on from it with "
    "the next estimate. For a recording, raise estimator.budget."
)
STATES_DIFFER = Code.GRID_CHANGED.because(
    "The latest samples do not fit the lines of the earlier ones, even with the changes that have "
    "been named. Do not use the lines. Look for switching or a sensor that has changed."
)


def findings(
    model: Model, misfits: Misfits, spurs: Floats, topology: Topology, config: Config
) -> list[Reason]:
    """`spurs` are as `hidden_spurs` gives them."""
    samples, in_triangle = topology.measurements.levels.samples, topology.point.network.in_triangle
    if samples < (needed := samples_needed(topology.measurements)):
        return [too_few(samples, needed, len(config.buses))]
    # A triangle may stand for a junction without a PMU, and have a negative side.
    parts = model.fitted.proposal.parts
    plain = {p: k for p, k in model.between.items() if (b := parts[k].branch) is None or not in_triangle[b]}
    return [
        *misfits.reasons,
        *negative(model, plain, config.prior.signs),
        *_doubts(model, topology),
        *of_halves(model),
        *_of_hubs(spurs, config.bus_names),
    ]


def too_few(samples: int, needed: int, buses: int) -> Reason:
    held = f"The window holds {samples} of the {needed} samples"
    return Code.TOO_FEW_SAMPLES.because(f"{held} that {buses} buses need at least. Wait for more data.")


def _of_hubs(spurs: Floats, names: Sequence[str]) -> Iterator[Reason]:
    if hubs := [names[bus] for bus in np.flatnonzero(spurs > 1).tolist()]:
        yield Code.TOPOLOGY_UNCERTAIN.because(
            f"Bus {listing(hubs)} draws too little to show whether the lines meet there, or at a junction "
            "without a PMU that feeds it. Records of the circuit would tell."
        )


def negative(model: Model, lines: Mapping[Pair, int], has_signs: bool) -> Iterator[Reason]:
    """Among these parts of it."""
    branches = model.fitted.circuit.branches
    ohms = np.array([branches[k].ohms for k in lines.values()])
    sigma = np.array([model.sigma(k)[POSITIVE_MODE] for k in lines.values()]).reshape(-1, 2)
    if below := list(compress(lines, are_negative(ohms, sigma, has_signs))):
        yield Code.NEGATIVE_IMPEDANCE.because(
            f"R or X is negative for {_named(below, model)}. Check current_direction and the sign of the "
            "angles."
        )


def _doubts(model: Model, topology: Topology) -> Iterator[Reason]:
    """The search's doubts are void where the records have taken the place of its lines."""
    fitted, solution, searched = model.fitted, topology.found.solution, topology.found.solution.point.network
    lines = {pair: k for pair, k in model.between.items() if fitted.proposal.parts[k].branch is not None}
    if fitted.result.gain_left > 1 or (lines and not solution.is_converged):
        yield UNSETTLED
    spurs = _idle_spurs(model, topology)
    # A winding may keep the zero sequence from a part of the feeder.
    has_zero = ZERO in topology.measurements.other_sequences and not fitted.circuit.has_ratios
    for mode, part in [(POSITIVE_MODE, ""), (ZERO_MODE, " of the zero sequence")][: 1 + has_zero]:
        yield from undetermined(model, {p: k for p, k in lines.items() if p not in spurs}, mode, part)
    doubtful = searched.ends[searched.lines[solution.standing.lead < CERTAIN]].tolist()
    # The two ends of an idle spur read alike, so a line fits as well at either, and the difference is none.
    alike = {bus for pair in spurs for bus in pair}
    doubtful = [ends for ends in doubtful if alike.isdisjoint(ends)]
    yield from uncertain(
        model, [(a, b) for a, b in doubtful if lines and not fitted.proposal.is_on_record((a, b))]
    )


def _idle_spurs(model: Model, topology: Topology) -> set[Pair]:
    """The lines beyond which no bus draws a current. A feeder that is idle throughout has no spurs."""
    is_idle, spurs = topology.measurements.levels.idle, set[Pair]()
    while rest := model.between.keys() - spurs:
        lines_at = Counter(bus for pair in rest for bus in pair)
        tips = {bus for bus, count in lines_at.items() if count == 1 and bus < len(is_idle) and is_idle[bus]}
        if not tips:
            return spurs
        spurs |= {pair for pair in rest if tips.intersection(pair)}
    return set()


def undetermined(model: Model, lines: Mapping[Pair, int], mode: int, of_what: str = "") -> Iterator[Reason]:
    wald, branches = model.wald(mode), model.fitted.circuit.branches
    if weak := [pair for pair, k in lines.items() if wald[k] < CERTAIN and branches[k].kind != "switch"]:
        yield too_little_current(model, weak, of_what)


def too_little_current(model: Model, lines: Collection[Pair], of_what: str = "") -> Reason:
    return Code.IMPEDANCE_UNDETERMINED.because(
        f"Too little current{of_what} has flowed to measure {_named(lines, model)}. More data will help."
    )


def uncertain(model: Model, doubtful: Collection[Pair]) -> Iterator[Reason]:
    if doubtful:
        yield Code.TOPOLOGY_UNCERTAIN.because(
            f"Another topology fits nearly as well without {_named(doubtful, model)}. Wait for more data."
        )


def of_halves(model: Model) -> Iterator[Reason]:
    if model.widening > _MOST_WIDENING:
        yield Code.HALVES_DISAGREE.because(
            f"The window's parts differ by {model.widening:.2g} times their sigmas, which are widened by as "
            "much. Something that the model lacks has changed: look for a tap, a switch or a sensor."
        )


def of_states(topology: Topology, is_present: bool) -> Iterator[Reason]:
    """`is_present` says whether the state of the grid that it gives is the present one."""
    if not (is_present and all(epoch_fits(topology.point, k + 1) for k in range(len(topology.epochs)))):
        yield STATES_DIFFER


def of_voltages(measurements: Measurements, config: Config) -> Iterator[Reason]:
    if measurements.rounded:
        yield Code.VOLTAGES_ROUNDED.because(
            f"The voltages' {' and '.join(measurements.rounded)} differ between buses by the same amounts "
            "while the loads change. They have too few digits, or come from one sensor. The lines are a "
            "guess: give each bus's own voltage, with every digit."
        )
    yield from of_level(float(np.median(measurements.levels.rms_voltage)), config.feeder.nominal_kv)


def of_level(volts: float, kv: float | None) -> Iterator[Reason]:
    """Voltages in the wrong unit fit just as well, and make every impedance wrong by the same factor."""
    if kv and not _LEVELS[0] < (share := volts * 3**0.5 / 1000 / kv) < _LEVELS[1]:
        found = f"{share:.3g} times those of feeder.nominal_kv"
    elif not kv and volts < LEAST_VOLTS:
        found = "too low for a feeder"
    else:
        return
    yield Code.VOLTAGE_LEVEL.because(
        f"The voltages are {volts:.4g} V, {found}, and the impedances scale with them. They must be "
        "volts RMS, line to neutral: check the units in [[input]], or set feeder.nominal_kv to match."
    )


def of_unmetered_load(near: Sequence[str]) -> Iterator[Reason]:
    """For where it moves with the metered load, is at a bus said to have none, or may cause another doubt."""
    if near:
        yield Code.UNMETERED_LOAD.because(
            f"Load has no PMU near bus {listing(near, most=len(near))}. The lines are the equivalent "
            "between the metered buses, and may be biased beyond their sigmas by load that moves with theirs."
        )


def _named(lines: Collection[Pair], model: Model) -> str:
    buses = model.fitted.circuit.buses
    names = [line_name((buses[a].name, buses[b].name)) for a, b in sorted(lines)]
    return f"line{'s' if len(names) > 1 else ''} {listing(names)}"
