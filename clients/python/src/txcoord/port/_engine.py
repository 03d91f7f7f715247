"""Makes each transaction of a SQLAlchemy engine a scope."""

from __future__ import annotations

import contextlib
import os
import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Engine, Pool, QueuePool, event, text

from .. import _sql
from .._errors import UsageError
from . import _scopes
from ._scopes import Opened, Options

_KEY = "txcoord"


@dataclass(eq=False)
class Request:
    """A call from another service. Its scope is the parent of all the call's work."""

    scope: Opened
    # Some of that work may be waiting for the transaction's outcome.
    holds_work: bool = False
    has_failed: bool = False
    # Its latest commit was a real one, as of a REQUIRES_NEW.
    has_just_committed: bool = False
    callbacks: list[Callable[[], object]] = field(default_factory=list)


current_request: ContextVar[Request | None] = ContextVar("txcoord.request", default=None)


@dataclass(eq=False)
class _Block:
    """A connection's open transaction."""

    request: Request | None
    scope: Opened | None = None
    is_shared: bool = False
    called: set[str] = field(default_factory=set)


def ask(connection: Connection, sql: str, params: Sequence[object] = ()) -> object:
    names = [f"p{index}" for index in range(len(params))]
    statement = text(sql.format(*(f":{name}" for name in names)))
    values = dict(zip(names, params, strict=True))
    return connection.execute(statement, values, execution_options={"txcoord_own": True}).scalar()


def attach(engine: Engine) -> None:
    if not event.contains(engine, "begin", _open):
        event.listen(engine, "begin", _open)
        event.listen(engine, "before_cursor_execute", _before_statement)
        event.listen(engine, "commit", _commit)
        event.listen(engine, "rollback", _roll_back)
        event.listen(engine, "checkout", lambda _, record, __: record.info.pop(_KEY, None))
        event.listen(engine, "engine_disposed", lambda _: _spare_pools.pop(engine, None))


def _open(connection: Connection) -> None:
    if _KEY in connection.info:
        return
    request = current_request.get()
    options: Options = connection.get_execution_options().get(_KEY, {}).copy()
    if request is not None:
        options.setdefault("parent", request.scope.context)
    block = _Block(request)
    is_autocommit = getattr(connection.connection.dbapi_connection, "autocommit", False)
    if options or (_scopes.traceparent() and not is_autocommit):
        block.scope = _scopes.open_scope(lambda *query: ask(connection, *query), options)
    connection.info[_KEY] = block


def _before_statement(
    connection: Connection, cursor: Any, sql: str, params: Any, context: Any, many: bool
) -> None:
    if context is not None and context.execution_options.get("txcoord_own"):
        return
    _open(connection)
    block: _Block = connection.info[_KEY]
    if current_request.get() not in (None, block.request):
        raise UsageError(
            "this connection's transaction began before the request, and so has not joined its "
            "caller's; use a new session for each request"
        )
    if block.scope is not None:
        _scopes.check_still_open(connection.connection.driver_connection)
        if block.scope.kind == "joined":
            block.called |= _sql.called_names(sql)


def _take(connection: Connection) -> _Block | None:
    return None if connection.invalidated else connection.info.pop(_KEY, None)


def _commit(connection: Connection) -> None:
    block = _take(connection)
    if block and block.scope:
        _scopes.check_still_open(connection.connection.driver_connection)
        if block.request:
            block.request.holds_work |= block.scope.leaves_outcome_to_owner
            block.request.has_just_committed = not block.scope.leaves_outcome_to_owner


def _roll_back(connection: Connection) -> None:
    """SQLAlchemy rolls back on every close, which must not doom a transaction that it only read."""
    block = _take(connection)
    if not block or not block.scope or block.scope.kind != "joined" or block.is_shared:
        return
    # After an error the transaction is doomed already.
    with contextlib.suppress(connection.dialect.loaded_dbapi.Error):
        # The server has also seen what went through the driver's own cursors.
        cursor = connection.connection.cursor()
        cursor.execute("SELECT txcoord.only_read()")
        if cursor.fetchall()[0][0] != "true":
            return
        if block.called:
            # The names are of letters, digits and underscores alone.
            names = ", ".join(f"'{name}'" for name in block.called)
            cursor.execute(_sql.COUNT_WRITERS.format(f"ARRAY[{names}]"))
            if cursor.fetchall()[0][0]:
                return
        connection.connection.commit()


def note_shared(connection: Connection) -> None:
    """A callee's work is part of this block's, so a rollback must undo it."""
    if block := connection.info.get(_KEY):
        block.is_shared = True


def scope_of(connection: Connection) -> Opened | None:
    block: _Block = connection.info[_KEY]
    return block.scope


_spare_pools: weakref.WeakKeyDictionary[Engine, tuple[int, Pool]] = weakref.WeakKeyDictionary()


def spare_connection(engine: Engine) -> Connection:
    """From a pool of its own. Requests that held the engine's would starve its sessions."""
    pid, pool = _spare_pools.get(engine, (0, engine.pool))
    if pid != os.getpid():
        pool = engine.pool.recreate()
        if isinstance(pool, QueuePool):
            # Calls that come back to this service would otherwise wait for each other.
            pool._max_overflow = -1
        _spare_pools[engine] = os.getpid(), pool
    return Connection(engine, pool.connect())
