"""OpenDSS records with laterals, against the feeder that they are meant to describe."""

import pytest

from streamid.config.schema import Config
from streamid.outputs.page.sources import status_of, with_differences
from streamid_sim.circuits.simulation import RIDGEWAY
from streamid_sim.circuits.trials import identified
from whole_feeders import assert_right, ridgeway, ridgeway_day

pytestmark = pytest.mark.slow

EXPECTED = [("phases_differ", "farm", "barn"), ("impedance_differs", "mill", "brook")]


@pytest.fixture
def wrong(tmp_path):
    text = RIDGEWAY.read_text().replace("pair length=1.2", "pair length=1.56")
    (path := tmp_path / "wrong.dss").write_text(
        text.replace("bus1=farm.2 bus2=barn.2", "bus1=farm.1 bus2=barn.1")
    )
    return path


def listed(estimate):
    assert all(own.confirmed for own in estimate.differences)
    return [(own.kind, own.from_bus, own.to_bus) for own in estimate.differences]


def test_right_records_differ_nowhere_and_say_which_twin_a_line_ends_at():
    estimate = identified(ridgeway(), records={"file": str(RIDGEWAY)})
    assert_right(estimate, ridgeway(), median=1e-3)
    assert (listed(estimate), estimate.notes) == ([], ())
    true = {own.ends for own in ridgeway().solved.branches}
    assert {(own.from_bus, own.to_bus) for own in estimate.elements} == true


def test_a_wrong_length_and_a_wrong_phase_are_listed_and_the_data_prevail(wrong):
    estimate = identified(ridgeway(), records={"file": str(wrong)})
    assert_right(estimate, ridgeway(), median=1e-3)
    assert listed(estimate) == EXPECTED
    assert "on phase a on record, but the data show b" in estimate.differences[0].message
    assert estimate.differences[1].off_by == pytest.approx(0.3, abs=0.01)


def test_a_saved_estimate_is_held_against_records_by_phase(wrong):
    status = with_differences(status_of([ridgeway_day()[0]], Config()), wrong)
    assert set(EXPECTED) <= set(listed(status.estimate))
