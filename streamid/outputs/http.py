"""A read-only HTTP server on threads of its own."""

import errno
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from streamid.config.values import host_and_port
from streamid.errors import BusyError, InputError

MOST_CLIENTS = 32


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


Routes = Mapping[str, Callable[[], Response]]


def readiness(trouble: str | None) -> Response:
    return probe(not trouble, trouble or "")


def probe(passed: bool, otherwise: str) -> Response:
    if passed:
        return Response(HTTPStatus.OK, b"ok\n")
    return Response(HTTPStatus.SERVICE_UNAVAILABLE, f"{otherwise}\n".encode())


def metrics_route(collector: Collector) -> Callable[[], Response]:
    registry = CollectorRegistry()
    registry.register(collector)
    ProcessCollector(registry=registry)
    return lambda: Response(
        HTTPStatus.OK, generate_latest(registry), "text/plain; version=0.0.4; charset=utf-8"
    )


def listening(listen: str, routes: Routes, key: str) -> "Server":
    try:
        return Server(host_and_port(listen), routes)
    except OSError as error:
        # At boot, an interface may not have its address yet, nor the resolver an answer.
        may_pass = error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL, socket.EAI_AGAIN)
        raise (BusyError if may_pass else InputError)(f"{key}: cannot listen on {listen}: {error}") from None


class Server(ThreadingTCPServer):
    """Binds at once, and raises OSError if it cannot. HTTPServer would also wait on a DNS lookup."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, address: tuple[str, int], routes: Routes) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.routes = routes
        self._clients: list[socket.socket] = []
        super().__init__(address, _Handler)

    def process_request(self, request: Any, client_address: Any) -> None:
        """The oldest connection gives way, so slow clients can neither pile up nor keep a scrape out."""
        self._clients = [client for client in self._clients if client.fileno() >= 0] + [request]
        if len(self._clients) > MOST_CLIENTS:
            with suppress(OSError):
                self._clients.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    @contextmanager
    def running(self) -> Iterator[None]:
        threading.Thread(target=self.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()
            self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def do_GET(self) -> None:
        self.wfile.write(self._begin())

    def do_HEAD(self) -> None:
        self._begin()

    def _refuse(self) -> None:
        self.send_response(HTTPStatus.METHOD_NOT_ALLOWED)
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_POST = do_PUT = do_PATCH = do_DELETE = _refuse

    def _begin(self) -> bytes:
        routes = self.server.routes
        route = routes.get(self.path.partition("?")[0])
        public = ", ".join(name for name in routes if name.count("/") == 1)
        response = route() if route else Response(HTTPStatus.NOT_FOUND, f"Try {public}\n".encode())
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        return response.body

    def handle(self) -> None:
        with suppress(ConnectionError):  # a client that hangs up is no fault of ours
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """Scrapes and probes would fill the log."""
