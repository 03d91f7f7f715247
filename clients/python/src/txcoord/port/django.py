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

_SAVEPOINT_COMMANDS = ("SAVEPOINT ", "RELEASE SAVEPOINT ", "ROLLBACK TO SAVEPOINT ")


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

        def check(execute: Callable[..., object], *statement: object) -> object:
            _scopes.check_still_open(connection.connection)
            return execute(*statement)

        with connection.execute_wrapper(check):
            yield
        if not connection.needs_rollback:
            _scopes.check_still_open(connection.connection)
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


def _join_all(stack: contextlib.ExitStack, aliases: list[str], parent: str) -> None:
    """The first alias joins the caller, and the others join the first.

    A savepoint covers every database, but shuts out all scopes except its own and later children.
    So the first alias makes each one, while the others step out.
    """
    home, *guests = aliases
    stack.enter_context(atomic(home, parent=parent, name="HTTP request"))
    if not guests:
        return
    shared = context(home)

    def run_savepoints_at_home(execute: Callable[..., object], sql: Any, *rest: object) -> object:
        if not isinstance(sql, str) or not sql.startswith(_SAVEPOINT_COMMANDS):
            return execute(sql, *rest)
        for guest in guests:
            with connections[guest].wrap_database_errors:
                connections[guest].connection.commit()
        try:
            return _run_directly(home, sql)
        finally:
            for guest in guests:
                _run_directly(guest, "SELECT txcoord.scope(%s, 'SUPPORTS')", [shared])

    for guest in guests:
        stack.enter_context(atomic(guest, parent=shared, propagation="SUPPORTS"))
    for alias in aliases:
        stack.enter_context(connections[alias].execute_wrapper(run_savepoints_at_home))


def _run_directly(alias: str, sql: str, params: Sequence[object] | None = None) -> object:
    with connections[alias].wrap_database_errors, connections[alias].connection.cursor() as cursor:
        return cursor.execute(sql, params)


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
                    if parent:
                        _join_all(opening, self._aliases, parent)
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
        has_failed = any(connections[alias].needs_rollback for alias in self._aliases)
        if has_raised or has_failed or response.status_code >= 500:
            for alias in self._aliases:
                transaction.set_rollback(True, alias)
