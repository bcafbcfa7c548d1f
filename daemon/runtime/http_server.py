"""The read-only HTTP side: /metrics, /healthz, /readyz and the console."""

import ipaddress
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import make_wsgi_app
from waitress import wasyncore
from waitress.server import create_server

from thetamle.daemon import posix
from thetamle.daemon.config.schema import Http
from thetamle.daemon.console.routes import Reply, Routes
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.addresses import (
    EndpointError,
    family_of,
    host_of,
    split_address,
    warn_if_exposed,
)

Check = Callable[[], str | None]  # returns what is wrong, or None

_POLL_S = 0.1
_CLIENT_PATIENCE_S = 10
_SETTINGS: dict[str, Any] = {
    "threads": 4,
    "connection_limit": 200,
    "channel_timeout": _CLIENT_PATIENCE_S,
    "cleanup_interval": 2,
    "max_request_header_size": 2**15,
    "max_request_body_size": 2**15,
    "outbuf_overflow": 2**24,  # a larger reply would be spooled to a temporary file
    "outbuf_high_watermark": 2**21,
    "log_socket_errors": False,
    "ident": "thetamle",
}
_HEADERS = [
    ("Content-Security-Policy", "default-src 'self'"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
]
_NOT_FOUND = Reply("404 Not Found", b"thetamle serves /, /metrics, /healthz and /readyz\n")
_FOREIGN_HOST = Reply("403 Forbidden", b"to use this host name, add it to http.allowed_hosts\n")


class WebServer:
    """One thread polls every socket, so a slow client holds up only its own connection."""

    def __init__(
        self,
        settings: Http,
        ledger: Ledger,
        checks: Mapping[str, Check],
        console: Routes,
        before_scrape: Callable[[], None],
    ) -> None:
        listen, self._ledger = settings.listen, ledger
        names = "localhost", socket.gethostname(), listen, *settings.allowed_hosts
        self._hosts = set(filter(None, map(host_of, names)))
        self._allows_any_host = "*" in settings.allowed_hosts
        listener = _listener(listen)
        self.url = f"http://{listen.rpartition(':')[0]}:{listener.getsockname()[1]}"
        self._metrics = make_wsgi_app(ledger.metrics.registry)
        self._checks, self._console, self._before_scrape = checks, console, before_scrape
        self._channels: dict[int, Any] = {}
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it logs each queued request
        self._server: Any = create_server(
            self._respond, self._channels, sockets=[listener], **_SETTINGS
        )
        self._closing, self._serving = threading.Event(), threading.Lock()

    def serve(self) -> None:
        with self._serving:
            while not self._closing.is_set():
                wasyncore.loop(_POLL_S, use_poll=True, map=self._channels, count=1)

    def close(self) -> None:
        self._closing.set()
        with self._serving:
            self._server.task_dispatcher.shutdown(timeout=1)
            wasyncore.close_all(self._channels)

    def _respond(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        path, method = environ["PATH_INFO"], environ["REQUEST_METHOD"]
        if method not in ("GET", "HEAD"):
            reply = Reply("405 Method Not Allowed", b"this server is read-only\n")
        elif path == "/metrics":
            self._before_scrape()
            return self._metrics(environ, start)  # type: ignore[no-any-return]
        elif path in self._checks:
            complaint = self._checks[path]()
            status = "503 Service Unavailable" if complaint else "200 OK"
            reply = Reply(status, f"{complaint or 'ok'}\n".encode())
        elif not self._allows(host := environ.get("HTTP_HOST")):
            cause = f"it asks for the host {host!r:.80}, which is not in http.allowed_hosts"
            self._ledger.incident("foreign_host", "refused a request for the console", cause)
            reply = _FOREIGN_HOST
        else:
            reply = self._console.answer(path, environ.get("QUERY_STRING", "")) or _NOT_FOUND
        start(reply.status, [("Content-Type", reply.content_type), *_HEADERS])
        return [] if method == "HEAD" else [reply.body]

    def _allows(self, header: str | None) -> bool:
        """Browsers always send the header, and DNS rebinding cannot take over a numeric address."""
        if header is None or self._allows_any_host or (host := host_of(header)) in self._hosts:
            return True
        try:
            ipaddress.ip_address(host or "")
        except ValueError:
            return False
        return True


def _listener(listen: str) -> socket.socket:
    host, port = split_address(listen) or ("", -1)
    try:
        found = socket.getaddrinfo(host.strip("*") or "0.0.0.0", port, family_of(host))[0][4]
        listener = socket.create_server(found, family=family_of(host), dualstack_ipv6=host == "::")
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise EndpointError(f"cannot bind {listen}: {cause}") from None
    posix.drop_stalled_readers(listener, _CLIENT_PATIENCE_S)
    host, port = listener.getsockname()[:2]
    warn_if_exposed(f"http://{host}:{port}", "read the metrics and the console")
    return listener
