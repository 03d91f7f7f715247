"""PEP 249's connection: it works in the current scope, or else in a scope of its own."""

from __future__ import annotations

import weakref
from collections.abc import Coroutine
from typing import Any, TypeVar

from typing_extensions import Self

from .. import _errors, _operations
from .._core import Core
from .._definition import Options, Propagation, define
from .._ending import end, roll_back
from .._proto import transaction_pb2 as pb
from .._runtime import drive
from .._scope import ScopeState
from .._values import Loads
from ._cursor import Cursor
from ._errors import InterfaceError, mistake, translate

T = TypeVar("T")


class Connection:
    """Inside a scope, `commit` leaves the decision to the scope and `rollback` dooms it."""

    def __init__(self, core: Core, options: Options) -> None:
        define(options)
        self.autocommit = False
        self._core = core
        self._options = options
        self._loads: Loads | None = None
        self._closed = False
        self._own: ScopeState | None = None
        # The scopes that hold work which a rollback() would have to undo.
        self._uncommitted: set[ScopeState] = set()

    def cursor(self) -> Cursor:
        self._check_open()
        return Cursor(self)

    def commit(self) -> None:
        self._check_open()
        self._uncommitted.clear()
        if own := self._take_own():
            self._wait(end(self._core, own, None))

    def rollback(self) -> None:
        self._check_open()
        self._condemn_uncommitted("a connection in it was rolled back")
        if own := self._take_own():
            self._wait(roll_back(self._core, own))

    def close(self) -> None:
        """Rolls back a transaction of its own. Work done in a scope is left to that scope."""
        self._closed = True
        if own := self._take_own():
            self._wait(roll_back(self._core, own))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Commits, or after an error rolls back, and then closes."""
        if not self._closed:
            try:
                self.commit() if error is None else self.rollback()
            finally:
                self.close()

    def _drive(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return drive(coroutine)

    def _wait(self, coroutine: Coroutine[Any, Any, T]) -> T:
        try:
            return self._drive(coroutine)
        except _errors.Error as error:
            raise translate(error) from error

    def _check_open(self) -> None:
        if self._closed:
            raise mistake("the connection is closed", InterfaceError)

    def _needs_undoing(self, sql: str) -> bool:
        return True

    def _condemn_uncommitted(self, why: str) -> None:
        while self._uncommitted:
            self._uncommitted.pop().condemn(why)

    def _take_own(self) -> ScopeState | None:
        own, self._own = self._own, None
        if own is not None:
            self._finalizer.detach()
        return own

    def _scope(self) -> ScopeState:
        current = self._core.ambient.position().own_scope
        if current is not None and self._own is not None:
            raise mistake(
                "this connection began a transaction of its own outside the current scope; "
                "commit it or roll it back before entering the scope"
            )
        if current is not None:
            return current
        if self._own is None:
            self._own = self._wait(self._core.begin(define(self._options)))
            self._finalizer = weakref.finalize(
                self, self._own.abandon, "its connection was dropped"
            )
        return self._own

    def _execute(self, sql: str, request: pb.SessionRequest) -> pb.SessionResponse:
        self._check_open()
        if self.autocommit and self._own is None:
            alone = define({**self._options, "propagation": Propagation.SUPPORTS})
            return self._wait(_operations.execute(self._core, request, alone))
        scope = self._scope()
        if self._needs_undoing(sql):
            self._uncommitted.add(scope)
        return self._wait(self._core.perform(scope, request))
