"""What a request must pass before any route sees it.

Any page in the user's browser can send requests to this machine. The token keeps those out. The
test of Host stops a name that was pointed here, and that of Origin a page from elsewhere.
"""

from __future__ import annotations

import hmac
import re
from collections.abc import Mapping

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sanpf.export import to_json

from .problems import problem

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src 'self' data: blob:; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
}


def refusal(
    status: int, kind: str, message: str, headers: Mapping[str, str] | None = None
) -> Response:
    """An error as an answer."""
    content = to_json({"error": problem(kind, message)})
    return Response(content, status, headers, "application/json")


class Guards:
    """Wraps the application."""

    def __init__(self, app: ASGIApp, token: str, body_bytes: int) -> None:
        self._app, self._token, self._body_bytes = app, token.encode(), body_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        is_api = scope["path"].startswith("/api/")
        added = _HEADERS | {"cache-control": "no-store" if is_api else "no-cache"}

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] += [(k.encode(), v.encode()) for k, v in added.items()]
            await send(message)

        if refused := self._refusal(Headers(scope=scope), is_api):
            return await refused(scope, receive, marked)
        if not is_api:
            return await self._app(scope, receive, marked)
        body, more = bytearray(), True
        while more:
            message = await receive()
            if message["type"] == "http.disconnect":
                return None
            body += message.get("body", b"")
            more = message.get("more_body", False)
            if len(body) > self._body_bytes:
                return await self._too_large()(scope, receive, marked)
        waiting: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return waiting.pop() if waiting else await receive()

        # curl calls a body a form unless told, and the token has shown that no form sent it.
        others = [pair for pair in scope["headers"] if pair[0] != b"content-type"]
        headers = [*others, (b"content-type", b"application/json")]
        return await self._app({**scope, "headers": headers}, replay, marked)

    def _refusal(self, headers: Headers, is_api: bool) -> Response | None:
        host = headers.get("host", "")
        if not _LOOPBACK.fullmatch(host):
            return refusal(403, "Forbidden", "the Host must be 127.0.0.1 or localhost")
        if any(origin.lower() != f"http://{host.lower()}" for origin in headers.getlist("origin")):
            return refusal(403, "Forbidden", "a page from another origin may not use this server")
        scheme, _, token = headers.get("authorization", "").partition(" ")
        is_known = hmac.compare_digest(token.strip().encode("latin-1"), self._token)
        if is_api and not (is_known and scheme.lower() == "bearer"):
            message = "send 'Authorization: Bearer TOKEN', with the token that sanpf serve printed"
            return refusal(401, "Unauthorized", message, {"www-authenticate": "Bearer"})
        return (
            self._too_large() if int(headers.get("content-length", 0)) > self._body_bytes else None
        )

    def _too_large(self) -> Response:
        return refusal(413, "TooLarge", f"the body is over the limit of {self._body_bytes:,} bytes")
