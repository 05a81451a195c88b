import logging

from streamid.logs import QUIET_SECONDS, Throttle


def test_each_kind_is_logged_once_in_a_while_with_a_count_of_the_rest(caplog):
    times = iter([0, 1, 2, 3, QUIET_SECONDS])
    throttle = Throttle(logging.getLogger("test"), lambda: next(times))
    for number, kind in enumerate("aaaba"):
        throttle.warn(kind, f"{kind} {number} %s")
    assert caplog.messages == ["a 0 %s", "b 3 %s", "a 4 %s (2 more like this were not logged)"]
