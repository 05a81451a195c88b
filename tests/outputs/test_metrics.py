"""The whole page against a golden file, since users' rules depend on each name."""

from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from prometheus_client import generate_latest

from streamid.ingest import packed
from streamid.ingest.frames import RejectedError
from streamid.ingest.inbox import Inbox
from streamid.ingest.topics import Topics
from streamid.outputs.metrics import Activity, families
from streamid.pipeline import Pipeline
from support import ROOT, config_for, steady_rows

GOLDEN = Path(__file__).with_name("metrics.txt")


def page():
    config = config_for(["650", 'a "b"\n'], window={"wait_seconds": 10})
    topics, pipeline, rows = Topics(config), Pipeline(config), steady_rows(71)
    inbox = Inbox(config)
    for bus in (*config.bus_names, "unknown"):
        for part in (rows[:1], rows[:3400], rows[3400:]):
            with suppress(RejectedError):
                inbox.put(topics.frames(bus), packed.encode(part.time, part.polar[:, 0]))
    pipeline.add(inbox.take())
    metrics = families(inbox, pipeline, Activity(subscribed=True, lag_seconds=0.25), config.bus_names)
    return generate_latest(SimpleNamespace(collect=lambda: metrics)).decode()


def test_the_page_is_the_golden_one():
    assert page() == GOLDEN.read_text()


def test_the_manual_names_every_metric():
    manual = (ROOT / "docs/reference/monitoring.md").read_text()
    names = [line.split()[2] for line in page().splitlines() if line.startswith("# TYPE")]
    assert [name for name in names if f"`{name}" not in manual] == []
