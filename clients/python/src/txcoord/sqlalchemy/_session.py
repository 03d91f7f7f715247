"""One ORM session for each transaction, kept in step with its scopes."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from sqlalchemy import Engine, orm

from .._core import Core
from .._errors import UsageError
from .._scope import ScopeState
from ._connection import DialectConnection
from ._dialect import Dialect

if TYPE_CHECKING:
    from sqlalchemy.ext import asyncio as orm_asyncio

# Objects stay readable after their scope, and a session that has ended refuses more work.
_DEFAULTS: dict[str, Any] = {"expire_on_commit": False, "close_resets_only": False}
_NO_MARK = object()


class _Session(orm.Session):
    follower: _Follower

    def commit(self) -> None:
        """Only flushes: the scope commits."""
        self.flush()

    def rollback(self) -> None:
        self.follower.owner.condemn("its ORM session was rolled back")
        super().rollback()

    def flush(self, objects: Any = None) -> None:
        if not self.follower.is_current() and (self.new or self.dirty or self.deleted):
            raise UsageError(
                "this session has changes for another transaction, task or thread than the "
                "current one; load the objects again here"
            )
        super().flush(objects)


class _Follower:
    """The session as a resource of its transaction. Its marks are SQLAlchemy's savepoints."""

    def __init__(self, core: Core, scope: ScopeState, public: Any) -> None:
        while not scope.owns_resources and scope.outer is not None:
            scope = scope.outer
        self.owner = scope
        self.public = public
        self._core = core
        self._session: _Session = getattr(public, "sync_session", public)
        self._session.follower = self
        self._lock = asyncio.Lock()
        self._flusher: object = None

    def is_current(self) -> bool:
        scope = self._core.ambient.position().own_scope
        return scope is not None and scope.resources is self.owner.resources

    @property
    def intact(self) -> bool:
        return self._session.is_active

    async def flush(self) -> None:
        if not self._core.runtime.is_async:
            return self._flush()
        # gRPC calls that are made side by side each flush, from tasks of their own.
        if self._flusher is not asyncio.current_task():
            async with self._lock:
                self._flusher = asyncio.current_task()
                try:
                    await self.public.run_sync(lambda _: self._flush())
                finally:
                    self._flusher = None

    def _can_act(self) -> bool:
        # An event handler may open a scope in the middle of a flush.
        return self._session.is_active and not self._session._flushing

    def _flush(self) -> None:
        if self._can_act() and self._session.in_transaction():
            self._session.flush()
            # Connects, and makes any savepoint that SQLAlchemy has put off, while I/O is allowed.
            self._session.connection()

    def mark(self) -> object:
        if not self._can_act():
            return _NO_MARK
        if not self._session.in_transaction():
            return None
        connection = cast(DialectConnection, self._session.connection().connection.dbapi_connection)
        connection.mirroring = True
        try:
            mark = self._session.begin_nested()
            self._session.connection()
        finally:
            connection.mirroring = False
        return mark

    def _nested_down_to(self, mark: object) -> list[orm.SessionTransaction]:
        """The mark and the savepoints inside it, innermost first. Empty if it has gone."""
        found, transaction = [], self._session.get_nested_transaction()
        while transaction is not None:
            found += [transaction] if transaction.nested else []
            if transaction is mark:
                return found
            transaction = transaction.parent
        return []

    def keep(self, mark: object) -> None:
        for transaction in self._nested_down_to(mark):
            transaction.commit()

    def undo(self, mark: object) -> None:
        if mark is _NO_MARK:
            return
        nested = self._nested_down_to(mark)
        for transaction in nested:
            transaction.rollback()
        if not nested:
            orm.Session.rollback(self._session)
        # SQLAlchemy expires only what it changed, but a load may have seen other undone writes.
        self._session.expire_all()

    def close(self, kept: bool) -> None:
        try:
            if kept:
                orm.Session.commit(self._session)
            else:
                orm.Session.rollback(self._session)
        finally:
            self._session.close()


class _Registry:
    """Takes the place of SQLAlchemy's thread-local registry."""

    def __init__(self, engine: Engine, factory: Callable[[], Any], is_async: bool) -> None:
        dialect = engine.dialect
        if not isinstance(dialect, Dialect) or dialect._client is None:
            raise TypeError("the engine's URL must start with postgresql+txcoord://")
        if dialect.is_async != is_async:
            raise TypeError(
                "scoped_session takes an Engine, and async_scoped_session an AsyncEngine"
            )
        self._core = dialect._client._core
        self._factory = factory

    def __call__(self) -> Any:
        scope = self._core.current("an ORM session")
        if self not in scope.resources:
            scope.resources[self] = _Follower(self._core, scope, self._factory())
        return cast(_Follower, scope.resources[self]).public

    def has(self) -> bool:
        """Makes `remove` harmless: a session is closed by the end of its scope."""
        return False

    def clear(self) -> None:
        """See `has`."""

    def set(self, session: object) -> None:
        raise UsageError("give a session's options to scoped_session")


def scoped_session(engine: Engine, **options: Any) -> orm.scoped_session[orm.Session]:
    """Stands for the current transaction's session. Options go to `sessionmaker`."""
    factory = orm.sessionmaker[orm.Session](engine, class_=_Session, **{**_DEFAULTS, **options})
    sessions = orm.scoped_session(factory)
    sessions.registry = cast(Any, _Registry(engine, factory, is_async=False))
    return sessions


def async_scoped_session(
    engine: orm_asyncio.AsyncEngine, **options: Any
) -> orm_asyncio.async_scoped_session[orm_asyncio.AsyncSession]:
    """Stands for the current transaction's session. Options go to `async_sessionmaker`."""
    from sqlalchemy.ext import asyncio as orm_asyncio  # It needs greenlet.

    factory = orm_asyncio.async_sessionmaker(
        engine, sync_session_class=_Session, **{**_DEFAULTS, **options}
    )
    sessions = orm_asyncio.async_scoped_session(factory, asyncio.current_task)
    sessions.registry = cast(Any, _Registry(engine.sync_engine, factory, is_async=True))
    return sessions
