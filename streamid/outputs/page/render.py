"""A status as HTML: one whole file, or a light page with routes for its heavy parts."""

import base64
import hashlib
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache
from http import HTTPStatus
from importlib.resources import files
from typing import Any

import jinja2
import msgspec
from markupsafe import Markup

from streamid.outputs.abridging import abridging_text
from streamid.outputs.http import Response, Routes
from streamid.outputs.listings import consequence_listing, element_listing, group_listing, measured, rounded
from streamid.outputs.marks import finding, tally
from streamid.outputs.page.figures import figures, is_calibrated
from streamid.outputs.page.status import Status
from streamid.outputs.table import (
    certainty_text,
    left_out_text,
    outlook_sentences,
)
from streamid.textual.text import printable

REFRESH_SECONDS = 5
_FRESH_SECONDS = 1.0
"""However many people watch, the page is made no more often than this: it shares a core with the frames."""


def report(status: Status) -> bytes:
    data = msgspec.json.encode(figures(status)).decode().replace("<", r"\u003c")
    scripts = [_plotly(), _asset("page.js")]
    hashes = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    allowed = " ".join(f"'sha256-{own}'" for own in hashes)
    return _html(status, allowed=allowed, scripts=list(map(Markup, scripts)), data=Markup(data))


class LivePage:
    def __init__(self, status: Callable[[], Status]) -> None:
        self._status, self._lock = status, threading.Lock()
        self._made, self._page = -_FRESH_SECONDS, b""
        self._figures = "", b""

    def routes(self) -> Routes:
        """All but the first are the page's own business."""
        script = "text/javascript; charset=utf-8"
        return {
            "/": self._page_response,
            "/page/figures.json": self._figures_response,
            "/page/page.js": lambda: Response(HTTPStatus.OK, _asset("page.js").encode(), script),
            "/page/plotly.js": lambda: Response(HTTPStatus.OK, _plotly().encode(), script),
        }

    def _page_response(self) -> Response:
        with self._lock:
            if time.monotonic() > self._made + _FRESH_SECONDS:
                status = self._status()
                self._page = _html(
                    status, allowed="'self'", refresh=REFRESH_SECONDS, version=_version(status)
                )
                self._made = time.monotonic()
            return Response(HTTPStatus.OK, self._page, "text/html; charset=utf-8")

    def _figures_response(self) -> Response:
        with self._lock:
            if (version := _version(status := self._status())) != self._figures[0]:
                self._figures = version, msgspec.json.encode(figures(status))
            return Response(HTTPStatus.OK, self._figures[1], "application/json")


def _version(status: Status) -> str:
    """It changes with anything that the figures show."""
    estimate = status.estimate
    shown = estimate and (estimate.window, estimate.misfit, estimate.verdict, len(estimate.events))
    troubles = [pmu.bus for pmu in status.pmus if pmu.trouble]
    return hashlib.sha256(repr((shown, troubles, status.state and status.state.time)).encode()).hexdigest()[
        :16
    ]


def _html(status: Status, **parts: Any) -> bytes:
    page = {"refresh": None, "version": "", "scripts": (), "data": None, **parts}
    rows = {name: k for k, name in enumerate(status.config.bus_names)}
    now = datetime.now(UTC)
    return (
        _template()
        .render(status=status, estimate=status.estimate, shown=status.shown, rows=rows, now=now, **page)
        .encode()
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["utc"] = _utc
    helpers = (
        measured,
        rounded,
        element_listing,
        group_listing,
        consequence_listing,
        finding,
        tally,
        certainty_text,
        left_out_text,
        outlook_sentences,
        is_calibrated,
        abridging_text,
    )
    environment.globals |= {helper.__name__: helper for helper in helpers}
    return environment.get_template("page.html")


def _utc(moment: datetime | float, seconds: bool = False) -> str:
    if not isinstance(moment, datetime):
        if moment != moment:
            return "never"
        moment = datetime.fromtimestamp(moment, UTC)
    return f"{moment:%Y-%m-%d %H:%M}" + f":{moment:%S}" * seconds


@cache
def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


@cache
def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs())
