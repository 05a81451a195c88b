"""What an estimate says while the latest samples misfit it."""

from datetime import UTC, datetime

from streamid.estimate import Reason
from streamid.estimation.check.verdict import Code


def grid_changed(start: float) -> Reason:
    return Code.GRID_CHANGED.because(
        f"The grid changed at {_minute(start)}, and these are the lines from before. Wait for the new ones."
    )


def change_suspected(start: float) -> Reason:
    return Code.CHANGE_SUSPECTED.because(
        f"The samples since {_minute(start)} do not fit these lines. The next few will tell why."
    )


def _minute(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M} UTC"
