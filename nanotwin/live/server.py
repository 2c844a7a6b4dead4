"""The web server of the live page: loopback only, read only, and with nothing from the internet."""

import os
import re
import threading
import time
from collections.abc import Callable
from functools import cache, cached_property, partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from socketserver import TCPServer
from typing import TYPE_CHECKING, Any, Self

from protocols.errors import InputError

if TYPE_CHECKING:
    from nanotwin.live.view import View

_LOOPBACK = "127.0.0.1"
# Another name would be a web site that has pointed its own at this computer. Any port may be a
# tunnel's.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
        "connect-src 'self'; img-src data: blob:; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# In s: how long a browser counts as present after a request, and may take for the last state.
_PRESENCE = 5.0
_FAREWELL = 30.0


class LivePage:
    """Serves one record, or the newest of a folder, inside a ``with`` block."""

    def __init__(self, run: Path, port: int = 0) -> None:
        self._run, self._last_request = run, -_FAREWELL
        self._view_lock = threading.Lock()
        if not 0 <= port <= 65535:
            raise InputError(f"A port is a number from 1 to 65535, not {port}.")
        try:
            self._server = _Server((_LOOPBACK, port), partial(_Handler, self.answer))
        except OSError as error:
            raise InputError(
                f"Port {port} cannot be used ({error.strerror}); choose another."
            ) from None

    @property
    def address(self) -> str:
        """What to open in a browser."""
        return f"http://{_LOOPBACK}:{self._server.server_port}/"

    def answer(self, route: str) -> tuple[str, bytes] | None:
        """Return the type and the content of a route; None if there is no such route."""
        path, _, query = route.partition("?")
        if path == "/status":
            self._last_request = time.monotonic()
            return "application/json", self._view().status()
        if path == "/charts":
            return "application/json", self._view().charts(query.removeprefix("have="))
        return _files().get(path)

    def wait(self) -> None:
        """Serve until Ctrl-C."""
        while True:
            time.sleep(1)

    def deliver_last_state(self) -> None:
        """Wait a little, until a browser that is watching has seen how the run ended."""
        ended = time.monotonic()
        while (
            now := time.monotonic()
        ) < ended + _FAREWELL and now < self._last_request + _PRESENCE:
            if self._view().delivered_at > ended:
                # Its next look at the status is at most this far off.
                time.sleep(2)
                return
            time.sleep(0.1)

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *failure: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _view(self) -> "View":
        with self._view_lock:
            return self._loaded_view

    @cached_property
    def _loaded_view(self) -> "View":
        # Late, so that a run need not wait for the analysis to load.
        from nanotwin.live.view import View

        return View(self._run)


def watch(run: Path | str, port: int = 0) -> LivePage:
    """Return the live page of an existing record, or of a folder's newest run, for a `with` block.

    Its `address` is what to open. `port` is on 127.0.0.1; by default a free one.
    """
    from protocols.records.listing import run_entry

    if not os.path.isdir(run):  # noqa: PTH112 (Path.is_dir raises on long names)
        run_entry(Path(run))
    return LivePage(Path(run), port)


@cache
def _files() -> dict[str, tuple[str, bytes]]:
    here, plotly = Path(__file__).parent, find_spec("plotly")
    files = {
        "/": ("text/html", here / "page.html"),
        "/page.js": ("text/javascript", here / "page.js"),
    }
    if plotly is not None and plotly.origin is not None:
        library = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
        files["/plotly.js"] = ("text/javascript", library)
    return {route: (kind, path.read_bytes()) for route, (kind, path) in files.items()}


class _Server(ThreadingHTTPServer):
    block_on_close = False
    # On Windows this would let two programs share a port.
    allow_reuse_address = os.name != "nt"

    def server_bind(self) -> None:
        # The inherited method looks up the computer's name, which can take seconds.
        TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def handle_error(self, request: object, client_address: object) -> None:
        """Say nothing: browsers hang up whenever a tab is closed."""


class _Handler(BaseHTTPRequestHandler):
    timeout = 30

    def __init__(self, answer: Callable[[str], tuple[str, bytes] | None], *connection: Any) -> None:
        self._answer = answer
        super().__init__(*connection)

    def do_GET(self) -> None:
        if not _OWN_HOST.fullmatch(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
        elif (found := self._answer(self.path)) is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            kind, content = found
            self.send_response(HTTPStatus.OK)
            about = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
            for name, value in (_HEADERS | about).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    def do_POST(self) -> None:
        self.send_error(HTTPStatus.METHOD_NOT_ALLOWED, "This page only shows the run")

    do_PUT = do_PATCH = do_DELETE = do_POST

    def log_message(self, *message: Any) -> None:
        """Keep the terminal free of a line for each request."""
