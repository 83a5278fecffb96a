"""Who may talk to the service. Every request passes here before any route sees it."""

import base64
import hmac
import ipaddress
from http import HTTPStatus
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_OPEN_PATHS = ("/", "/healthz")
_SAFETY_HEADERS = [
    (b"cache-control", b"no-store"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]


def is_loopback(host: str) -> bool:
    """By its spelling alone: what a name resolves to is up to whoever owns the name."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_safely(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", []), *_SAFETY_HEADERS]
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        if scope.get("method") == "HEAD":
            # The server has the original, and so leaves out the body.
            scope = {**scope, "method": "GET"}
        await (refusal or self._app)(scope, receive, send_safely)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "localhost")
        is_open = scope["path"] in _OPEN_PATHS and scope["method"] in ("GET", "HEAD")
        # A page can point its own name at 127.0.0.1, and is then of the same origin as we are.
        if self._token is None and not is_loopback(_host_name(host)):
            return _forbidden("Without STREAMSOLVE_TOKEN, only localhost or its address is served.")
        if is_open:
            return None
        if _is_from_another_origin(headers, host):
            return _forbidden("Requests from a web page of another origin are refused.")
        if self._token is not None and not _bears(headers, self._token):
            return JSONResponse(
                {"detail": "Send the service's token, as 'Authorization: Bearer TOKEN'."},
                HTTPStatus.UNAUTHORIZED,
                {"WWW-Authenticate": "Bearer"},
            )
        return None


def _is_from_another_origin(headers: Headers, host: str) -> bool:
    # A browser's own word holds behind a proxy too, where Host may have been rewritten.
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != host.lower()


def _bears(headers: Headers, token: str) -> bool:
    """InfluxDB's clients say `Token`, and those of its version 1 send it as a password."""
    scheme, _, text = headers.get("authorization", "").partition(" ")
    scheme, given = scheme.lower(), text.strip().encode("latin-1")
    if scheme == "basic":
        try:
            given = base64.b64decode(given).partition(b":")[2]
        except ValueError:
            return False
    return hmac.compare_digest(given, token.encode()) and scheme in ("bearer", "token", "basic")


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _forbidden(detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail}, HTTPStatus.FORBIDDEN)
