"""The read-only HTTP side: /metrics, /healthz and /readyz."""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterable
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app

from thetamle.daemon.config.schema import split_address
from thetamle.daemon.transport.sockets import EndpointError

Check = Callable[[], bool]


class _Handler(WSGIRequestHandler):
    timeout = 10  # seconds; frees the thread of a client that stalls

    def log_message(self, format: str, *args: Any) -> None:
        """A line for every scrape would bury the log."""


class WebServer(socketserver.ThreadingMixIn, WSGIServer):
    """Serves from its own threads as soon as it is made."""

    daemon_threads = True

    def __init__(
        self, listen: str, registry: CollectorRegistry, healthy: Check, ready: Check
    ) -> None:
        host, port = split_address(listen) or ("", -1)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__(("" if host == "*" else host, port), _Handler)
        except OSError as error:
            raise EndpointError(f"cannot bind {listen}: {error.strerror}") from None
        self.url = f"http://{listen.rpartition(':')[0]}:{self.server_port}"
        self._metrics = make_wsgi_app(registry)
        self._checks = {"/healthz": (healthy, "failed"), "/readyz": (ready, "not ready")}
        self.set_app(self._respond)
        threading.Thread(target=self.serve_forever, args=[0.1], name="http", daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def server_bind(self) -> None:
        """As the base class does, less a reverse DNS look-up that can stall an isolated host."""
        socketserver.TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that stalls or hangs up is its own problem."""

    def _respond(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        path, method = environ["PATH_INFO"], environ["REQUEST_METHOD"]
        if method not in ("GET", "HEAD"):
            status, text = "405 Method Not Allowed", "this server is read-only"
        elif path == "/metrics":
            return self._metrics(environ, start)  # type: ignore[no-any-return]
        elif path in self._checks:
            check, complaint = self._checks[path]
            status, text = ("200 OK", "ok") if check() else ("503 Service Unavailable", complaint)
        else:
            status = "200 OK" if path == "/" else "404 Not Found"
            text = "thetamle serves /metrics, /healthz and /readyz"
        start(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [] if method == "HEAD" else [f"{text}\n".encode()]
