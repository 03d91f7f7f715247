"""The DB-API connection, as SQLAlchemy needs it."""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any, TypeVar

from sqlalchemy.util import await_only

from .. import _operations
from .._core import Core
from .._scope import Savepoint, ScopeKind, ScopeState
from .._sql import is_query
from .._values import Loads
from ..dbapi import Connection, Cursor
from ._cursors import DialectCursor

T = TypeVar("T")


class DialectConnection(Connection):
    def __init__(self, core: Core, loads: Loads | None) -> None:
        super().__init__(core, {})
        self._loads = loads
        # While set, a savepoint only mirrors one of txcoord's own, and needs no request.
        self.mirroring = False
        self._savepoints: dict[str, tuple[ScopeState, Savepoint, set[ScopeState]]] = {}

    def cursor(self) -> Cursor:
        self._check_open()
        return DialectCursor(self)

    def rollback(self) -> None:
        own = self._own
        if own is not None and own.kind is ScopeKind.JOINED and not self._uncommitted:
            # It only read, so the caller's transaction need not be doomed.
            self.commit()
        else:
            super().rollback()

    def create_savepoint(self, name: str) -> None:
        if not self.mirroring:
            scope = self._scope()
            # Connections in one scope all count their savepoints from 1.
            unique = f"{name}.{id(self):x}"
            saved = self._wait(
                _operations.create_savepoint(self._core, scope, unique, for_orm=True)
            )
            self._savepoints[name] = (scope, saved, set(self._uncommitted))

    def end_savepoint(self, name: str, *, keep: bool) -> None:
        if name not in self._savepoints:
            return
        scope, saved, uncommitted = self._savepoints.pop(name)
        if saved not in scope.savepoints:
            # It ended with its scope, or with an earlier savepoint.
            if not keep and scope.ended:
                scope.condemn("a savepoint was rolled back after its scope had ended")
            return
        if not keep:
            self._wait(
                _operations.rollback_to_savepoint(self._core, scope, saved.name, for_orm=True)
            )
            self._uncommitted = uncommitted
        self._wait(_operations.release_savepoint(self._core, scope, saved.name, for_orm=True))

    def _needs_undoing(self, sql: str) -> bool:
        # SQLAlchemy rolls back whenever it closes a connection, which must not doom a scope that
        # it only read from.
        return not is_query(sql)

    def _drive(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return await_only(coroutine) if self._core.runtime.is_async else super()._drive(coroutine)
