"""Lets an ordinary SQLAlchemy engine share transactions. It must point at the PostgreSQL port."""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, MutableMapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session, scoped_session

from .._errors import InvalidRequest
from .._headers import asgi_headers, parse_headers, wsgi_headers
from . import _engine, _scopes
from ._engine import current_request
from ._requests import Anchor, runtime, without_blocking

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncEngine

__all__ = [
    "ASGIMiddleware",
    "WSGIMiddleware",
    "accept",
    "attach",
    "headers",
    "on_commit",
    "set_rollback_only",
]

T = TypeVar("T")


def attach(engine: Engine | AsyncEngine) -> None:
    """Makes the engine's transactions join the request's caller. The middleware does this itself.

    The execution option `txcoord`, a dict of `txcoord.scope`'s arguments, then takes effect too.
    """
    _engine.attach(_blocking(engine))


def _blocking(engine: Engine | AsyncEngine) -> Engine:
    return engine if isinstance(engine, Engine) else engine.sync_engine


def headers(work: Session | scoped_session[Any] | Connection | None = None) -> dict[str, str]:
    """The headers that let a callee join the transaction of `work`, or else the request's caller.

    It flushes a session first. With asyncio, use `await session.run_sync(headers)`.
    """
    request = current_request.get()
    if request is not None:
        request.holds_work = True
    if work is None:
        return _scopes.headers_for(request.scope.context if request else "")
    if not isinstance(work, Connection):
        work.flush()
        work = work.connection()
    context = str(_engine.ask(work, "SELECT txcoord.context()"))
    _engine.note_shared(work)
    return _scopes.headers_for(context)


def on_commit(callback: Callable[[], object]) -> None:
    """For work that a session has just committed: calls back once that is really so.

    In a request with a context, that is when the caller commits, and only if this request's work
    was kept. Otherwise it is now.
    """
    if (request := current_request.get()) is not None and not request.has_just_committed:
        request.callbacks.append(callback)
    elif inspect.iscoroutine(result := callback()):
        runtime.spawner()(lambda: result)


def set_rollback_only() -> None:
    """Rolls back what this request did in its caller's transaction, whatever its response."""
    if (request := current_request.get()) is not None:
        request.has_failed = True


@contextlib.contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def accept(engine: Engine, headers: Mapping[str, str]) -> Iterator[None]:
    """Runs a with block under a caller's transaction, for transports other than HTTP."""
    attach(engine)
    parent, traceparent = parse_headers(headers.items())
    with _setting(_scopes.incoming_trace, traceparent):
        if not parent:
            yield
            return
        anchor = Anchor(engine, parent)
        try:
            with _setting(current_request, anchor.request):
                yield
        except BaseException:
            anchor.end(False)
            raise
        anchor.end(True)
        anchor.follow_in_thread()


def _watch_flask(app: Any) -> None:
    """Flask makes a response of a view's exception, and has no signal for one that it handles."""
    if (handle := getattr(app, "handle_user_exception", None)) is not None:

        def fail_and_handle(error: Exception) -> object:
            set_rollback_only()
            return handle(error)

        app.handle_user_exception = fail_and_handle


class WSGIMiddleware:
    """Runs a request under its caller's transaction, and holds the response until its end."""

    def __init__(self, app: Callable[..., Iterable[bytes]], engine: Engine, *more: Engine) -> None:
        self._app, self._engine = app, engine
        _watch_flask(getattr(app, "__self__", app))
        for each in (engine, *more):
            attach(each)

    def __call__(
        self, environ: dict[str, Any], start_response: Callable[..., Any]
    ) -> Iterable[bytes]:
        if "HTTP_TXCOORD_CONTEXT" not in environ:
            return self._app(environ, start_response)
        head: list[Any] = []
        body: list[bytes] = []

        def hold(status: str, fields: Any, exc_info: Any = None) -> Callable[[bytes], None]:
            head[:] = status, fields
            return body.append

        with contextlib.ExitStack() as stack:
            try:
                given = {name: str(value) for name, value in wsgi_headers(environ)}
                stack.enter_context(accept(self._engine, given))
            except (InvalidRequest, DBAPIError) as error:
                status, text = _scopes.refusal(error)
                start_response(f"{status.value} {status.phrase}", [("Content-Type", "text/plain")])
                return [text.encode()]
            parts = self._app(environ, hold)
            stack.callback(getattr(parts, "close", lambda: None))
            body.extend(parts)
            if head[0].startswith("5"):
                set_rollback_only()
        start_response(*head)
        return body


class ASGIMiddleware:
    """Runs a request under its caller's transaction, and holds the response until its end."""

    def __init__(
        self,
        app: Callable[..., Awaitable[None]],
        engine: Engine | AsyncEngine,
        *more: Engine | AsyncEngine,
    ) -> None:
        self._app, self._engine = app, _blocking(engine)
        for each in (engine, *more):
            attach(each)

    async def __call__(
        self,
        scope: MutableMapping[str, Any],
        receive: Callable[[], Awaitable[Any]],
        send: Callable[[Any], Awaitable[None]],
    ) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        with contextlib.ExitStack() as stack:
            try:
                parent, traceparent = parse_headers(asgi_headers(scope))
                stack.enter_context(_setting(_scopes.incoming_trace, traceparent))
                anchor = await self._run(lambda: Anchor(self._engine, parent)) if parent else None
            except Exception as error:
                status, text = _scopes.refusal(error)
                fields = [(b"content-type", b"text/plain")]
                await send(
                    {"type": "http.response.start", "status": status.value, "headers": fields}
                )
                return await send({"type": "http.response.body", "body": text.encode()})
            if anchor is None:
                return await self._app(scope, receive, send)
            held: list[MutableMapping[str, Any]] = []

            async def hold(message: MutableMapping[str, Any]) -> None:
                # Starlette sends its response to an exception while it is still handling that.
                if sys.exc_info()[1] is not None:
                    set_rollback_only()
                held.append(message)

            has_succeeded = False
            try:
                # A dependency may commit its session after the response has been made.
                with _setting(current_request, anchor.request):
                    await self._app(scope, receive, hold)
                has_succeeded = bool(held) and held[0].get("status", 500) < 500
            finally:
                await self._run(lambda: anchor.end(has_succeeded))
        anchor.follow_in_task()
        for message in held:
            await send(message)

    async def _run(self, function: Callable[[], T]) -> T:
        return await without_blocking(self._engine, function)
