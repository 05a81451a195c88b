"""What an estimate says while the latest samples misfit it."""

from streamid.estimate import Reason
from streamid.estimation.check.verdict import Code
from streamid.textual.times import utc_minute


def grid_changed(start: float) -> Reason:
    return Code.GRID_CHANGED.because(
        f"The grid changed at {utc_minute(start)}, and these are the lines from before. "
        "Wait for the new ones."
    )


def change_suspected(start: float) -> Reason:
    return Code.CHANGE_SUSPECTED.because(
        f"The samples since {utc_minute(start)} do not fit these lines. The next few will tell why."
    )
