"""The scope's web server. It listens on loopback, and needs its token for all but the empty page."""

import hmac
import json
import math
import secrets
import socketserver
import sys
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

import pydantic_core

from firmware_bridge.errors import LinkError
from hil.output.json_types import jsonable
from hil.output.plotly_js import plotly_js
from hil.output.status_text import read_number
from hil.scope.feed import Feed
from hil.scope.frames import frame
from runtime.control.client import Control
from runtime.control.messages import has_left
from runtime.errors import InputError
from runtime.realtime.scheduling import in_short_bursts

ADDRESS = "127.0.0.1"
MAX_BODY_BYTES = 4096
PAGE = Path(__file__).parent / "page"

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
}

Reply = tuple[str, bytes]


class RefusalError(Exception):
    """A request that gets an error status and a sentence."""

    def __init__(self, status: HTTPStatus, sentence: str) -> None:
        super().__init__(sentence)
        self.status = status


class ScopeServer(socketserver.ThreadingTCPServer):
    """Shows `feed` at `url`. Port 0 takes a free one."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 32

    def __init__(self, feed: Feed, port: int = 0) -> None:
        if not 0 <= port <= 65535:
            raise InputError(f"--port: is {port}; give 1 to 65535, or 0 for a free one")
        self.feed, self.token = feed, secrets.token_urlsafe(24)
        self.files = {
            f"/{p.name}": (_TYPES[p.suffix], p.read_bytes()) for p in PAGE.iterdir() if p.suffix in _TYPES
        }
        self.files["/"] = self.files["/index.html"]
        self.files["/plotly.js"] = (_TYPES[".js"], plotly_js())
        try:
            super().__init__((ADDRESS, port), _Handler)
        except OSError as error:
            raise InputError(f"--port {port}: cannot be used ({error.strerror}); choose another") from error
        self.port = self.server_address[1]
        suffix = "" if self.port == 80 else f":{self.port}"
        self.hosts = {ADDRESS + suffix, "localhost" + suffix}
        # A browser sends the fragment nowhere; the page's script reads the token from it.
        self.url = f"http://{ADDRESS}:{self.port}/#{self.token}"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may leave at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: ScopeServer
    timeout = 10

    def do_GET(self) -> None:
        with in_short_bursts():
            self._reply(self._look)

    def do_POST(self) -> None:
        self._reply(self._command)

    def log_message(self, *_: Any, **__: Any) -> None:
        pass

    def _reply(self, make: Callable[[], Reply]) -> None:
        status = HTTPStatus.OK
        try:
            # A page from elsewhere can point its own name at this address, but must then send that name.
            if self.headers["Host"] not in self.server.hosts:
                raise RefusalError(HTTPStatus.FORBIDDEN, "open the address that `pdeloop scope` printed")
            kind, body = make()
        except (RefusalError, InputError, LinkError) as error:
            usual = HTTPStatus.BAD_REQUEST if isinstance(error, InputError) else HTTPStatus.BAD_GATEWAY
            status, (kind, body) = getattr(error, "status", usual), _json({"error": str(error)})
        self.send_response(status)
        sized = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | sized).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _look(self) -> Reply:
        path, _, query = self.path.partition("?")
        if path in self.server.files:
            return self.server.files[path]
        if path != "/frame":
            raise RefusalError(HTTPStatus.NOT_FOUND, "there is no such page")
        self._check_token()
        spans = parse_qs(query).get("span")
        span_s = read_number(spans[0]) if spans else None
        if span_s is not None and not 0 < span_s < math.inf:
            raise InputError("span: must be a positive time in seconds")
        return _json(frame(self.server.feed, span_s))

    def _command(self) -> Reply:
        body = self._body()  # read first: closing on unread bytes would reset the connection
        self._check_token()
        if self.headers["Origin"] != f"http://{self.headers['Host']}":
            raise RefusalError(HTTPStatus.FORBIDDEN, "commands are taken only from the scope's own page")
        if self.path not in ("/stop", "/disarm", "/set"):
            raise RefusalError(HTTPStatus.NOT_FOUND, "there is no such command")
        order, path = _order(body), self.server.feed.path
        if path is None:
            raise LinkError(self.server.feed.trouble)
        control = Control(path, run=order["run"])
        if self.path == "/set":
            if has_left(self.connection):  # as when the scope was suspended meanwhile
                raise LinkError("the page gave up waiting; nothing was done")
            status = control.set_reference(_set_point(order.get("values", "")))
        else:
            status = control.stop() if self.path == "/stop" else control.disarm()
        return _json({key: status[key] for key in ("state", "reason", "plant_side")})

    def _body(self) -> bytes:
        size = self.headers["Content-Length"] or "0"
        if not (size.isascii() and size.isdecimal() and len(size) < 9 and int(size) <= MAX_BODY_BYTES):
            raise InputError(f"a command may have at most {MAX_BODY_BYTES} bytes")
        return self.rfile.read(int(size))

    def _check_token(self) -> None:
        given = (self.headers["Authorization"] or "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {self.server.token}".encode()):
            raise RefusalError(
                HTTPStatus.FORBIDDEN,
                "the token is missing or wrong; open the whole address that `pdeloop scope` printed",
            )


def _order(body: bytes) -> dict[str, Any]:
    try:
        order = json.loads(body)
    except (ValueError, RecursionError):
        order = None
    if not isinstance(order, dict) or not isinstance(order.get("run"), str):
        raise InputError("a command must be a JSON object that names the run")
    return order


def _set_point(values: Any) -> list[float] | None:
    if values is None:
        return None
    if not isinstance(values, list):
        raise InputError("values: must be a list, or null for the schedule")
    return [read_number(str(value)) for value in values]


def _json(content: Any) -> Reply:
    """pydantic's encoder is many times quicker than `json`, and each array gives it a place to pause."""
    try:
        body = pydantic_core.to_json(content, inf_nan_mode="null", fallback=lambda array: array.tolist())
    except pydantic_core.PydanticSerializationError:  # a file's name that is not UTF-8
        body = json.dumps(jsonable(content)).encode()
    return "application/json", body
