"""A daemon, watched over HTTP."""

import time
from collections.abc import Callable
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException

import msgspec

from streamid.errors import UnreachableError
from streamid.estimate import Estimate


class Monitor:
    def __init__(self, address: tuple[str, int]) -> None:
        host, self._port = address
        self._host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)

    def get(self, route: str) -> tuple[int, bytes]:
        try:
            with closing(HTTPConnection(self._host, self._port, timeout=10)) as connection:
                connection.request("GET", route)
                response = connection.getresponse()
                return response.status, response.read()
        except (OSError, HTTPException) as error:
            raise UnreachableError(f"no daemon answers at {self._host}:{self._port}: {error}") from None

    def metrics(self) -> dict[str, float]:
        """By series, as the page writes them, but without the prefix `streamid_`."""
        lines = self.get("/metrics")[1].decode().split("\n")
        series = (line.rpartition(" ") for line in lines if line.startswith("streamid_"))
        return {name.removeprefix("streamid_"): float(value) for name, _, value in series}

    def estimate(self) -> Estimate | None:
        status, body = self.get("/estimate")
        return msgspec.json.decode(body, type=Estimate) if status == HTTPStatus.OK else None

    def answers(self, route: str) -> bool:
        try:
            return self.get(route)[0] == HTTPStatus.OK
        except UnreachableError:
            return False


def wait_until(condition: Callable[[], object], what: str, seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise UnreachableError(f"waited {seconds:g} s in vain for {what}")
        time.sleep(0.02)
