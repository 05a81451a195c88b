"""Buses that lack a phase, through each way in."""

import json

import numpy as np
import pytest

from streamid.config.loading import parse_config
from streamid.errors import InputError
from streamid.ingest import packed
from streamid.ingest.frames import RejectedError
from streamid.ingest.inbox import Inbox
from streamid.ingest.topics import Topics
from support import T0, command

CONFIG = parse_config(
    {"feeder": {"name": "north"}, "bus": [{"name": "1"}, {"name": "2", "phases": "ca"}]}, "test"
)
A, C = [2400, 0, 10, 3], [2390, 2.1, 12, -1]


def decoded(payload):
    inbox = Inbox(CONFIG)
    inbox.put(Topics(CONFIG).frames("2"), payload)
    return inbox.take().polar[0].tolist()


@pytest.mark.parametrize(
    "payload",
    [
        json.dumps({"t": T0, "v": [A[:2], C[:2]], "i": [A[2:], C[2:]]}).encode(),
        json.dumps({"t": T0, "v": [A[:2], None, C[:2]], "i": [A[2:], None, C[2:]]}).encode(),
        packed.encode(np.array([T0]), np.array([A + C])),
        packed.encode(np.array([T0]), np.array([A + [0] * 4 + C])),
    ],
    ids=["its own phases", "null", "packed", "packed with three"],
)
def test_a_message_may_have_its_own_phases_or_all_three(payload):
    assert decoded(payload) == pytest.approx(A + [0] * 4 + C)


def test_a_message_that_lacks_one_of_its_phases_is_rejected():
    with pytest.raises(RejectedError, match="each of the phases ac"):
        decoded(json.dumps({"t": T0, "v": [A[:2], C[:2], None], "i": [A[2:], C[2:], None]}).encode())


@pytest.mark.parametrize("phases", ["", "ad", "aa", "1"])
def test_phases_that_are_none_are_named(phases):
    with pytest.raises(InputError, match=r"bus\.phases.*of '2'"):
        parse_config({"bus": [{"name": "1"}, {"name": "2", "phases": phases}]}, "test")


@pytest.mark.slow
def test_a_simulated_circuit_through_files_with_no_configuration(tmp_path):
    options = "--hours", 4, "--switch", "150 open brook orchard"
    assert (
        command("streamid-sim", "simulate", "ridgeway", "-o", "day.csv", *options, cwd=tmp_path).returncode
        == 0
    )
    headings = (tmp_path / "day.csv").read_text().partition("\n")[0]
    assert ("farm.vb_mag" in headings, "farm.va_mag" in headings) == (True, False)
    found = json.loads(command("streamid", "identify", "day.csv", "--json", cwd=tmp_path).stdout)
    truth = {own["to"]: own for own in json.loads((tmp_path / "day.truth.json").read_text())["elements"]}
    assert (found["verdict"], found["events"][-1]["to"], truth["orchard"]["in_service"]) == (
        "good",
        "orchard",
        False,
    )
    brook = next(own for own in found["elements"] if own["to"] == "brook")
    assert brook["phases"] == truth["brook"]["phases"]
    np.testing.assert_allclose(brook["x_matrix_ohm"], truth["brook"]["x_matrix_ohm"], atol=0.01)


@pytest.mark.slow
def test_an_option_that_a_circuit_cannot_take_is_refused(tmp_path):
    done = command("streamid-sim", "simulate", "ridgeway", "-o", "day.csv", "--loops", 1, cwd=tmp_path)
    assert (done.returncode, "taken as it is" in done.stderr) == (2, True)
