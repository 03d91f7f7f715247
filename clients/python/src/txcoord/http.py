"""Middleware for WSGI and ASGI servers, and a hook for httpx."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping
from typing import Any

from ._ambient import Ambient, Frame, Position, read_headers, request_scopes
from ._async_client import AsyncClient
from ._client import Client
from ._errors import InvalidRequest
from ._headers import asgi_headers, wsgi_headers
from ._outgoing import add_headers
from ._scope import ScopeState

__all__ = ["ASGIMiddleware", "WSGIMiddleware", "httpx_hook"]

_ASGI_BODIES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")
_MAX_HELD_BYTES = 2**24


class WSGIMiddleware:
    """Lets callers' transactions in: a request's context parents its outermost scopes."""

    def __init__(self, app: Callable[..., Iterable[bytes]], client: Client) -> None:
        self._app = app
        self._ambient = client._core.ambient

    def __call__(
        self, environ: dict[str, Any], start_response: Callable[..., object]
    ) -> Iterable[bytes]:
        try:
            position = read_headers(wsgi_headers(environ))
        except InvalidRequest as error:
            start_response("400 Bad Request", [("Content-Type", "text/plain")])
            return [error.message.encode()]
        if position == Position():
            return self._app(environ, start_response)
        with self._ambient.at(position):
            body = self._app(environ, start_response)
        return body if type(body) in (list, tuple) else _Body(body, self._ambient, position)


class _Body:
    """A body that is made as it is read, in the request's context."""

    def __init__(self, body: Iterable[bytes], ambient: Ambient, position: Position) -> None:
        self._body = body
        self._steps = ambient.steps(position, lambda: body)

    def __iter__(self) -> Iterator[bytes]:
        return self._steps

    def close(self) -> None:
        self._steps.close()
        if hasattr(self._body, "close"):
            self._body.close()


class ASGIMiddleware:
    """Lets callers' transactions in: a request's context parents its outermost scopes.

    Frameworks run handlers in tasks and threads of their own, so these see the context too. It
    lapses with the end of the response, before background tasks start.

    A response that is whole waits for a scope that is still open around it, as a FastAPI
    dependency's is. So a failed commit gives a 500, and not a success.
    """

    def __init__(self, app: Callable[..., Awaitable[None]], client: Client | AsyncClient) -> None:
        self._app = app
        self._ambient = client._core.ambient

    async def __call__(
        self,
        scope: MutableMapping[str, Any],
        receive: Callable[[], Awaitable[Any]],
        send: Callable[[Any], Awaitable[None]],
    ) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        try:
            position = read_headers(asgi_headers(scope))
        except InvalidRequest as error:
            headers = [(b"content-type", b"text/plain")]
            await send({"type": "http.response.start", "status": 400, "headers": headers})
            return await send({"type": "http.response.body", "body": error.message.encode()})

        held: list[Any] = []
        opened: list[ScopeState] = []
        with contextlib.ExitStack() as stack:
            stack.callback(request_scopes.reset, request_scopes.set(opened))
            around = self._ambient.position()
            # A scope that an outer middleware has opened stays current, unless there is a caller's.
            if position.incoming or not (around.scope or around.left):
                frame = stack.enter_context(self._ambient.at(position, shared=True))
            else:
                frame = Frame(position, None, None)

            async def send_and_lapse(message: MutableMapping[str, Any]) -> None:
                is_last = message["type"] in _ASGI_BODIES and not message.get("more_body")
                if message["type"] == "http.response.start":
                    must_wait = not all(each.ended for each in opened)
                else:
                    must_wait = bool(held) and (is_last or _is_whole(held[0]))
                held.append(message)
                if must_wait:
                    return
                frame.closed = frame.closed or is_last
                while held:
                    await send(held.pop(0))

            try:
                await self._app(scope, receive, send_and_lapse)
            except asyncio.CancelledError:
                # A handler's thread goes on, and with no context its work would commit by itself.
                frame.lingers = True
                raise
        for message in held:
            await send(message)


def _is_whole(start: Any) -> bool:
    """Another middleware may pass a whole response on in parts."""
    length = dict(start.get("headers", ())).get(b"content-length", b"")
    return bool(length.isdigit()) and int(length) <= _MAX_HELD_BYTES


def httpx_hook(client: Client | AsyncClient) -> Callable[[Any], Any]:
    """A request hook: for httpx.Client given a Client, for httpx.AsyncClient given the other."""
    if isinstance(client, Client):
        return lambda request: add_headers(request.headers, client.headers())

    async def hook(request: Any) -> None:
        add_headers(request.headers, await client.headers())

    return hook
