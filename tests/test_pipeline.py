from streamid.pipeline import Pipeline
from support import T0, config_for, steady_rows


def test_estimates_fall_due_by_data_time_and_a_gap_evicts_nothing():
    config = config_for(3, feeder={"frames_per_second": 1}, estimator={"every_minutes": 3})
    pipeline, due = Pipeline(config), []
    for minute in [*range(1, 9), *range(50_000, 50_003)]:
        pipeline.add(steady_rows(60, rate=1, start=T0 + 60 * minute).frames())
        if pipeline.estimate_due:
            due.append(len(pipeline.window))
            pipeline.estimate_due = False
    assert due == [3, 6, 9, 10]  # the first sample after the gap, and then on the old beat
    assert len(pipeline.window) == 10


def test_frames_that_are_sent_again_make_no_second_sample():
    pipeline, rows = Pipeline(config_for(3, feeder={"frames_per_second": 1})), steady_rows(600, rate=1)
    for _ in range(2):
        pipeline.add(rows.frames())
    starts, averager = pipeline.window.since(0).span[:, 0], pipeline.averager
    assert starts.tolist() == [T0 + 60 * minute for minute in range(10)]
    assert averager.received == averager.used + averager.pending + averager.dropped.sum()
