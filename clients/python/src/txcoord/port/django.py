"""Lets a Django application share transactions. Its databases must point at the PostgreSQL port."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, Error, connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase, StreamingHttpResponse
from typing_extensions import Unpack

from .._errors import InvalidRequest
from .._headers import parse_headers
from .._runtime import start_thread
from . import _scopes
from ._scopes import Options

__all__ = ["Middleware", "atomic", "context", "headers"]


def _ask(using: str, sql: str, params: Sequence[Any] = ()) -> object:
    with connections[using].cursor() as cursor:
        cursor.execute(sql.replace("{}", "%s"), params)
        return cursor.fetchone()[0]


def context(using: str = DEFAULT_DB_ALIAS) -> str:
    """The context of the open transaction. It is empty outside any atomic block."""
    return (
        str(_ask(using, "SELECT txcoord.context()")) if connections[using].in_atomic_block else ""
    )


def headers(using: str = DEFAULT_DB_ALIAS) -> dict[str, str]:
    """The headers that let a callee join the open transaction."""
    return _scopes.headers_for(context(using))


@contextlib.contextmanager
def atomic(using: str = DEFAULT_DB_ALIAS, **options: Unpack[Options]) -> Iterator[None]:
    """An outermost `transaction.atomic` block that says which scope it is.

    If it joins another's transaction, its `on_commit` callbacks wait for that to commit.
    """
    connection, deferred = connections[using], []
    with transaction.atomic(using, durable=True):
        scope = _scopes.open_scope(functools.partial(_ask, using), options)
        yield
        if scope.leaves_outcome_to_owner and not connection.needs_rollback:
            deferred = [callback for _, callback, *_ in connection.run_on_commit]
            connection.run_on_commit = []
    if deferred:
        start_thread("on-commit", lambda: _follow(using, scope.id, deferred))


def _follow(using: str, scope_id: str, callbacks: Sequence[Callable[[], object]]) -> None:
    def ask_outcome() -> object:
        try:
            return _ask(using, _scopes.OUTCOME, [scope_id])
        except Error:
            connections[using].close()
            return None

    try:
        if _scopes.await_commit(scope_id, ask_outcome):
            _scopes.run_callbacks(callbacks)
    finally:
        connections.close_all()


class Middleware:
    """Runs a request that has a context in an atomic block that joins its caller's transaction."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self._get_response = get_response
        on_postgres = [alias for alias in connections if connections[alias].vendor == "postgresql"]
        self._aliases: list[str] = getattr(settings, "TXCOORD_DATABASES", on_postgres)
        if not self._aliases:
            raise ImproperlyConfigured(
                "txcoord's middleware needs a database on the PostgreSQL port"
            )

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        with contextlib.ExitStack() as stack:
            try:
                parent, traceparent = parse_headers(request.headers.items())
                stack.callback(
                    _scopes.incoming_trace.reset, _scopes.incoming_trace.set(traceparent)
                )
                with contextlib.ExitStack() as opening:
                    for alias in self._aliases if parent else ():
                        opening.enter_context(atomic(alias, parent=parent, name="HTTP request"))
                    stack.push(opening.pop_all())
            except (InvalidRequest, Error) as error:
                status, text = _scopes.refusal(error)
                return HttpResponse(text, status=status, content_type="text/plain")
            response = self._get_response(request)
            if parent:
                self._finish(request, response)
            return response

    def process_exception(self, request: HttpRequest, exception: Exception) -> None:
        """Django makes a response of a view's exception before `__call__` sees it."""
        vars(request)["_txcoord_failed"] = True

    def _finish(self, request: HttpRequest, response: HttpResponseBase) -> None:
        if isinstance(response, StreamingHttpResponse):
            # Its queries would otherwise run after the scope has ended.
            response.streaming_content = list(response)
        # Django REST framework handles exceptions inside the view, and marks its response.
        has_raised = "_txcoord_failed" in vars(request) or getattr(response, "exception", False)
        if has_raised or response.status_code >= 500:
            for alias in self._aliases:
                transaction.set_rollback(True, alias)
