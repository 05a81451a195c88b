"""Prometheus metrics, read from the stages' own counters at each scrape. See docs/reference/monitoring.md."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from streamid.averaging.alignment import Drop
from streamid.estimate import LEFT_OUT, DifferenceKind, Estimate, EventKind, Verdict
from streamid.feeder_state import FeederState
from streamid.ingest.inbox import Inbox
from streamid.pipeline import Pipeline
from streamid.window.readings import ReadingWindow


@dataclass
class Activity:
    """What the service knows, and the stages do not."""

    subscribed: bool = False
    subscriptions: int = 0
    unpublished: Mapping[str, int] = field(default_factory=lambda: {"refused": 0, "too_large": 0})
    refused_topics: int = 0
    lag_seconds: float = 0.0
    solving: bool = False
    solves: int = 0
    failed_solves: int = 0
    gpu_failures: int = 0
    solve_seconds: float = 0.0
    estimate: Estimate | None = None
    state: FeederState | None = None
    events: Counter[str] = field(default_factory=Counter)
    dead_buses: int = 0
    undelivered_events: int = 0
    solver_restarts: int = 0
    skipped_samples: int = 0
    saving: bool = True
    state_failures: int = 0
    unsaved_samples: int = 0
    damaged_files: int = 0
    readings: ReadingWindow = field(default_factory=ReadingWindow)
    readings_received: int = 0
    last_reading: float = 0.0


def families(inbox: Inbox, pipeline: Pipeline, activity: Activity, buses: Sequence[str]) -> list[Metric]:
    return [
        *_ingestion(inbox, pipeline, activity),
        *_devices(pipeline, buses),
        *_meters(inbox, activity, len(buses)),
        *_estimation(pipeline, activity),
        *_flows(activity.state),
        *_state(activity),
    ]


def _ingestion(inbox: Inbox, pipeline: Pipeline, activity: Activity) -> Iterator[Metric]:
    averager = pipeline.averager
    dropped = {cause.label: averager.dropped[cause].sum() for cause in Drop}
    rejected = {cause.value: count for cause, count in inbox.rejected.items()}
    yield metric("subscribed", "1 while subscribed at the broker.", activity.subscribed)
    yield metric("subscriptions_total", "Times that it has subscribed.", activity.subscriptions)
    yield metric(
        "topics_refused",
        "The daemon's topics on which the broker refused the last message.",
        activity.refused_topics,
    )
    yield labelled(
        "publish_failures_total",
        "The daemon's messages that the broker did not take.",
        "reason",
        activity.unpublished,
    )
    yield metric("messages_total", "Messages received.", inbox.messages)
    yield labelled("messages_rejected_total", "Messages that gave no frame.", "reason", rejected)
    yield metric("frames_total", "Frames decoded, each of one bus at one instant.", averager.received)
    yield metric("frames_restored_total", "Frames that were pending at the last stop.", averager.restored)
    yield metric("frames_used_total", "Frames that entered a sample.", averager.used)
    yield metric("frames_pending", "Frames in samples that are still open.", averager.pending)
    yield labelled("frames_dropped_total", "Decoded frames that were not used.", "reason", dropped)
    yield metric("frames_missing_total", "Frames that closed samples should have had.", averager.missing)
    yield metric("gaps_total", "Times that data time skipped a sample or more.", pipeline.gaps)
    yield metric("clock_steps_back_total", "Times that most clocks stepped back.", pipeline.steps_back)
    yield metric("data_timestamp_seconds", "The data time that most buses have reached.", averager.time or 0)
    yield metric("lag_seconds", "Wall clock less data time, when frames last arrived.", activity.lag_seconds)


def _devices(pipeline: Pipeline, buses: Sequence[str]) -> Iterator[Metric]:
    averager = pipeline.averager
    for name, description, values in (
        (
            "bus_last_frame_timestamp_seconds",
            "The time on the PMU's last valid frame.",
            np.nan_to_num(averager.last_frame),
        ),
        ("bus_frames_dropped_total", "The PMU's frames that were not used.", averager.dropped.sum(axis=0)),
        ("bus_absences_total", "Samples for which the PMU had too few frames.", averager.absences),
    ):
        yield labelled(name, description, "bus", dict(zip(buses, values.tolist(), strict=True)))


def _meters(inbox: Inbox, activity: Activity, pmus: int) -> Iterator[Metric]:
    """Yield the metrics of the meters without angles. They are too many for a label each."""
    readings = activity.readings
    dropped = {cause.value: count for cause, count in inbox.readings.dropped.items()} | readings.dropped
    yield metric("pmus", "PMUs that are configured.", pmus)
    yield metric("meters", "Meters without angles that have had readings.", len(readings.meters))
    yield metric("readings_total", "Values that meters without angles have sent.", activity.readings_received)
    yield metric("readings_held", "Values that are kept for the next estimate.", len(readings))
    yield labelled("readings_dropped_total", "Values that are not kept.", "reason", dropped)
    yield metric(
        "readings_timestamp_seconds", "The median data time of the latest readings.", activity.last_reading
    )


def _estimation(pipeline: Pipeline, activity: Activity) -> Iterator[Metric]:
    window, estimate = pipeline.window, activity.estimate
    yield metric("samples_total", "Samples closed.", pipeline.closed)
    yield metric("samples_skipped_total", "Samples that left the window unchecked.", activity.skipped_samples)
    yield metric("window_samples", "Samples in the window.", len(window))
    yield metric("window_capacity_samples", "Samples in a full window.", window.capacity)
    yield metric(
        "solving",
        "1 while samples await their check, or an estimate is being made.",
        activity.solving or pipeline.unchecked,
    )
    yield metric("solves_total", "Solves that have ended, failures included.", activity.solves)
    yield metric("solve_failures_total", "Solves that gave no estimate.", activity.failed_solves)
    yield metric(
        "solver_restarts_total", "Times that the solver's process was replaced.", activity.solver_restarts
    )
    yield metric("solve_duration_seconds", "How long the last estimate took.", activity.solve_seconds)
    backends = {name: bool(estimate and estimate.solve.backend == name) for name in ("cpu", "gpu")}
    yield labelled("solve_backend", "1 for the back end that made the last estimate.", "backend", backends)
    yield metric("gpu_failures_total", "Solves that the CPU took over from the GPU.", activity.gpu_failures)
    end, misfit = (estimate.window.end.timestamp(), estimate.misfit) if estimate else (0, np.nan)
    verdicts = {name: bool(estimate and estimate.verdict == name) for name in get_args(Verdict)}
    yield metric("estimate_timestamp_seconds", "Data time of the last estimate.", end)
    yield metric("estimate_misfit", "Residual variance over that of the noise.", misfit)
    yield labelled("estimate_verdict", "1 for the verdict of the last estimate.", "verdict", verdicts)
    left_out = {cause: estimate.left_out.get(cause, 0) if estimate else 0 for cause in (*LEFT_OUT, "outage")}
    yield labelled(
        "estimate_samples_left_out",
        "Samples in the window that the last estimate did not use.",
        "reason",
        left_out,
    )
    wrong = Counter(own.kind for own in (estimate and estimate.differences) or () if own.confirmed)
    by_kind = {kind: wrong[kind] for kind in get_args(DifferenceKind)}
    yield labelled("estimate_differences", "Confirmed differences from the records.", "kind", by_kind)
    yield _taps(estimate)
    yield metric("dead_buses", "Metered buses that are dead, as of the last check.", activity.dead_buses)
    yield labelled(
        "events_total", "Events reported.", "kind", {k: activity.events[k] for k in get_args(EventKind)}
    )
    yield metric("events_undelivered", "Events that no broker has acknowledged.", activity.undelivered_events)


def _taps(estimate: Estimate | None) -> Metric:
    description = "A regulator's ratio with no load, at the last sample of the last estimate."
    family = _family("regulator_ratio", description, ["from", "to", "phase"])
    for own in estimate.elements if estimate else ():
        if own.kind == "regulator" and own.standing != "unmeasured":
            for phase, ratio in zip(own.phases, own.ratio or (), strict=False):
                family.add_metric([own.from_bus, own.to_bus, phase], ratio)
    return family


def _flows(state: FeederState | None) -> Iterator[Metric]:
    voltages = state.live_voltages if state else []
    loadings = [
        element.loading for element in (state.elements if state else ()) if element.loading is not None
    ]
    time = state.time.timestamp() if state else 0
    yield metric("voltage_timestamp_seconds", "Data time of the last sample that has a state.", time)
    yield metric(
        "voltage_lowest_pu", "The lowest live phase voltage in the last state.", min(voltages, default=np.nan)
    )
    yield metric(
        "voltage_highest_pu", "The highest phase voltage in the last state.", max(voltages, default=np.nan)
    )
    yield metric(
        "loading_highest_ratio",
        "The largest ratio of current to rating in the last state.",
        max(loadings, default=np.nan),
    )


def _state(activity: Activity) -> Iterator[Metric]:
    yield metric("state_saving", "0 while the state file cannot be written.", activity.saving)
    yield metric(
        "state_failures_total", "Reads and writes of the state file that failed.", activity.state_failures
    )
    yield metric("state_unsaved_samples", "Samples that are only in memory.", activity.unsaved_samples)
    yield metric("state_damaged_files", "Damaged files that are set aside.", activity.damaged_files)


def _family(name: str, description: str, labels: list[str]) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"streamid_{name}", description, labels=labels)


def metric(name: str, description: str, value: float) -> Metric:
    family = _family(name, description, [])
    family.add_metric([], float(value))
    return family


def labelled(name: str, description: str, label: str, values: Mapping[str, float]) -> Metric:
    family = _family(name, description, [label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
