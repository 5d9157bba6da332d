"""/metrics, /healthz and /readyz, served from a thread so that they answer whatever the worker is doing."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import Metric

from streamfilter.errors import SettingsError

_TEXT = "text/plain; version=0.0.4; charset=utf-8"


class Report(NamedTuple):
    """A worker's condition. An empty list of complaints is a pass."""

    stalled: list[str]
    unready: list[str]
    families: list[Metric]

    def collect(self) -> list[Metric]:
        """Return the metrics, as a Prometheus registry does."""
        return self.families


Reporter = Callable[[bool], Report]  # its argument asks for the metrics too


class Endpoints(ThreadingHTTPServer):
    """The HTTP server. Until it is given a `reporter`, the worker is alive and not ready."""

    request_queue_size = 64

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.reporter: Reporter = lambda _: Report([], ["the worker is starting"], [])
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            reason = getattr(error, "strerror", error)
            raise SettingsError(f"cannot serve metrics on {host}:{port}: {reason}") from None
        threading.Thread(target=self.serve_forever, name="endpoints", daemon=True).start()

    def server_bind(self) -> None:
        """Bind without HTTPServer's reverse look-up of the host, which can take many seconds."""
        TCPServer.server_bind(self)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Keep a client that hangs up out of the logs."""


class _Handler(BaseHTTPRequestHandler):
    server: Endpoints
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self._reply(HTTPStatus.OK, generate_latest(self.server.reporter(True)))
        elif path in ("/healthz", "/readyz"):
            report = self.server.reporter(False)
            complaints = report.stalled if path == "/healthz" else report.stalled + report.unready
            status = HTTPStatus.SERVICE_UNAVAILABLE if complaints else HTTPStatus.OK
            self._reply(status, "".join(f"{line}\n" for line in complaints or ["ok"]).encode())
        else:
            self._reply(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")

    def _reply(self, status: HTTPStatus, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", _TEXT)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
