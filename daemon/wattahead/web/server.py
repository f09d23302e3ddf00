"""Sockets and threads. It reads only finished views, and shares no lock with the forecast loop."""

import socket
import threading
from collections.abc import Callable, Mapping
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

import structlog

from wattahead.errors import UserError
from wattahead.settings.integrations import WebSettings
from wattahead.view import HomeView
from wattahead.web.guard import check_host, check_token
from wattahead.web.response import Refusal, Response
from wattahead.web.routes import HEALTH_PATH, Routes

log = structlog.get_logger()

MAX_CONNECTIONS = 32  # a browser opens six
SILENCE_S = 10.0  # a client that says nothing for this long is dropped
_STOP_POLL_S = 0.25
_HEADERS = (
    ("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'"),
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "no-referrer"),
    ("Cache-Control", "no-store"),
)


class WebServer:
    def __init__(
        self, settings: WebSettings, views: Callable[[], Mapping[str, HomeView]], now_s: Callable[[], float]
    ) -> None:
        self._settings = settings
        self._routes = Routes(views, now_s)
        self._listener: _Listener | None = None

    @property
    def url(self) -> str | None:
        """None unless it is listening."""
        if self._listener is None:
            return None
        host, port = self._listener.socket.getsockname()[:2]
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    def start(self) -> None:
        if not self._settings.enabled:
            return
        host, port = self._settings.host, self._settings.port
        try:
            self._listener = _Listener(host, port, partial(_Handler, self._settings, self._routes))
        except OSError as error:
            raise UserError(
                f"Cannot serve on {host}, port {port}: {error.strerror}. See [web] in the config."
            ) from error
        threading.Thread(target=self._listener.serve_forever, args=(_STOP_POLL_S,), name="web", daemon=True).start()

    def stop(self) -> None:
        if self._listener:
            self._listener.shutdown()
            self._listener.server_close()
            self._listener = None


class _Listener(ThreadingTCPServer):
    """Not `HTTPServer`, whose start waits for a reverse DNS look-up."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, host: str, port: int, handler: Callable[..., BaseHTTPRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._free = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__((host, port), handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # the client went away
        finally:
            self._free.release()


class _Handler(BaseHTTPRequestHandler):
    """Methods other than GET and HEAD have no handler, and so get 501."""

    timeout = SILENCE_S

    def __init__(self, settings: WebSettings, routes: Routes, *connection: Any) -> None:
        self._settings, self._routes = settings, routes
        super().__init__(*connection)

    def do_HEAD(self) -> None:
        self._send_head(self._answer())

    def do_GET(self) -> None:
        response = self._answer()
        self._send_head(response)
        self.wfile.write(response.body)

    def _answer(self) -> Response:
        path, _, query = self.path.partition("?")
        try:
            check_host(self._settings, self.headers.get("Host", ""))
            if path != HEALTH_PATH:  # container health checks have no token, and learn one word
                check_token(self._settings, self.headers.get("Authorization", ""))
            return self._routes.get(path, dict(parse_qsl(query)))
        except Refusal as refusal:
            return refusal.response
        except Exception:
            log.exception("A web request failed")
            return Refusal(HTTPStatus.INTERNAL_SERVER_ERROR, "The daemon's log has the cause.").response

    def _send_head(self, response: Response) -> None:
        self.send_response(response.status)
        content = (("Content-Type", response.content_type), ("Content-Length", str(len(response.body))))
        for name, value in (*content, *response.headers, *_HEADERS):
            self.send_header(name, value)
        self.end_headers()

    def version_string(self) -> str:
        return "wattahead"

    def log_message(self, format: str, *args: Any) -> None:
        """No access log: a page that refreshes itself would wear the card."""
