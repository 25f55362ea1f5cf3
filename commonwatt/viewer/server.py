"""The viewer's web server. No route takes a path, so no file can be asked for."""

import errno
import re
import socket
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from commonwatt.errors import InputError
from commonwatt.viewer.document import document, encode
from commonwatt.viewer.watch import Watch

DEFAULT_PORT = 8000
_PORTS_TRIED = 20
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:\[\]]+))(?::[0-9]{1,5})?")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",  # The page's own policy cannot say this.
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def host_allowed(header: str, bound: str) -> bool:
    """Another site can reach us only under a name of its own (DNS rebinding), so other names are refused."""
    if not (found := _HOST.fullmatch(header.lower())):
        return False
    name = found[1] or found[2]
    if name in ("localhost", "127.0.0.1", "::1", bound.lower()):
        return True
    try:
        ip_address(name)
        return ip_address(bound).is_unspecified
    except ValueError:
        return False


def application(path: Path, host: str) -> ASGIApp:
    watch, page = Watch(path), document()

    def reply(value: Any) -> Response:
        return Response(encode(value), media_type="application/json", headers=_HEADERS)

    def state(request: Request) -> Response:
        key, version = (request.query_params.get(name, "") for name in ("key", "version"))
        return reply(watch.state(key, version, _count(request, "known") or 0))

    def messages(request: Request) -> Response:
        slot, number, skip = (_count(request, name) for name in ("slot", "page", "skip"))
        return reply(watch.messages(slot or 0, number, skip or 0))

    routes = Starlette(
        routes=[
            Route("/", lambda _: HTMLResponse(page, headers=_HEADERS)),
            Route("/health", lambda _: PlainTextResponse("ok\n", headers=_HEADERS)),
            Route("/api/state", state),
            Route("/api/messages", messages),
            Route("/api/audit", lambda _: reply(watch.audit())),
        ]
    )

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        allowed = host_allowed(Headers(scope=scope).get("host", ""), host)
        refusal = PlainTextResponse("Unknown Host header. Open the viewer at localhost.\n", 400, _HEADERS)
        await (routes if allowed else refusal)(scope, receive, send)

    return guarded


def _count(request: Request, name: str) -> int | None:
    text = request.query_params.get(name)
    if text is not None and not re.fullmatch(r"[0-9]{1,12}", text):
        raise HTTPException(400, f"{name} should be a whole number")
    return None if text is None else int(text)


def listen(host: str, port: int | None) -> socket.socket:
    """With no port asked for, the first free one from the default."""
    ports = range(DEFAULT_PORT, DEFAULT_PORT + _PORTS_TRIED) if port is None else range(port, port + 1)
    for each in ports:
        try:
            return socket.create_server(
                (host, each), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except (OSError, TypeError) as error:  # TypeError: a host that cannot be encoded.
            if getattr(error, "errno", None) != errno.EADDRINUSE:
                cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
                raise InputError(f"cannot listen on {host!r}, port {each}: {cause}") from None
    taken = f"port {port} is" if port is not None else f"ports {ports[0]} to {ports[-1]} are"
    raise InputError(f"{taken} in use on {host}; choose another with --port, or any free one with --port 0")


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    name = "localhost" if ip_address(host).is_unspecified else f"[{host}]" if ":" in host else host
    return f"http://{name}:{port}/"


def server(path: Path, host: str) -> uvicorn.Server:
    config = uvicorn.Config(
        application(path, host),
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
    )
    return uvicorn.Server(config)
