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
from .._scope import ScopeKind, ScopeState
from .._sql import is_query
from .._statement import Statement, execute_request
from .._stream import RowStream
from .._values import Loads
from ._cursor import Cursor
from ._errors import InterfaceError, ProgrammingError, mistake, translate

T = TypeVar("T")


class Connection:
    """Inside a scope, `commit` leaves the decision to the scope and `rollback` dooms it."""

    def __init__(self, core: Core, options: Options) -> None:
        define(options)
        self._autocommit = False
        self._core = core
        self._options = options
        self._loads: Loads | None = None
        self._closed = False
        self._own: ScopeState | None = None
        self._own_may_have_written = False
        # The scopes that hold work which a rollback() would have to undo.
        self._uncommitted: set[ScopeState] = set()
        # The scope that was last found to have the isolation that this connection asks for.
        self._checked: ScopeState | None = None

    @property
    def autocommit(self) -> bool:
        return self._autocommit

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        if bool(value) != self._autocommit:
            self._end_for_change("autocommit")
        self._autocommit = bool(value)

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
        own, self._own, self._own_may_have_written = self._own, None, False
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
            self._check_isolation(current)
            return current
        if self._own is None:
            self._own = self._wait(self._core.begin(define(self._options), may_defer=True))
            self._finalizer = weakref.finalize(
                self, self._own.abandon, "its connection was dropped"
            )
        return self._own

    def _check_isolation(self, scope: ScopeState) -> None:
        """The server refuses a child that asks for more than its transaction has."""
        isolation = self._options.get("isolation")
        if isolation is None or scope is self._checked or scope.kind is ScopeKind.NONE:
            return
        asking = define({"propagation": Propagation.SUPPORTS, "isolation": isolation})
        if scope.kind is not ScopeKind.NEW or scope.definition.isolation < asking.isolation:
            self._wait(end(self._core, self._wait(self._core.begin(asking)), None))
        self._checked = scope

    def _set_options(self, changes: Options) -> None:
        wanted: Options = {**self._options, **changes}
        if define(wanted) != define(self._options):
            self._end_for_change(", ".join(changes))
            self._checked = None
        self._options = wanted

    def _end_for_change(self, what: str) -> None:
        """A new mode cannot apply to an open transaction. One that has not written just ends."""
        own = self._own
        if own is None:
            return
        has_written = self._own_may_have_written and own.kind is not ScopeKind.NONE
        if own.kind is ScopeKind.NEW and self._database() == "postgresql":
            asking = execute_request(
                [Statement("SELECT pg_catalog.txid_current_if_assigned() IS NOT NULL")]
            )
            reply = self._wait(self._core.perform(own, asking))
            has_written = reply.execute.results[0].rows[0].values[0].bool_value
        if has_written:
            raise mistake(
                f"{what} cannot change while this connection's transaction has work that is not "
                "committed; commit it or roll it back first"
            )
        self.commit()

    def _database(self) -> str:
        """What kind of database the next statement goes to."""
        position = self._core.ambient.position()
        scope = position.own_scope or self._own
        if scope is not None and scope.deferred is None:
            return scope.info.database or "postgresql"
        source = scope.definition.data_source if scope else self._options.get("data_source", "")
        # A child that names no source has its parent's.
        inherits = scope is None and not source and bool(position.scope or position.incoming)
        if not inherits and source in self._core.databases:
            return self._core.databases[source]
        if scope is None and not self._autocommit:
            scope = self._scope()
        if scope is None:
            scope = self._wait(self._core.begin(self._alone(Propagation.SUPPORTS)))
            self._wait(end(self._core, scope, None))
        self._wait(self._core.ready(scope))
        database = scope.info.database or "postgresql"
        if not inherits:
            self._core.databases[source] = database
        return database

    def _alone(self, propagation: Propagation) -> pb.Definition:
        return define({**self._options, "propagation": propagation})

    def _scope_for(self, sql: str) -> ScopeState:
        scope = self._scope()
        self._own_may_have_written |= scope is self._own and not is_query(sql)
        if self._needs_undoing(sql):
            self._uncommitted.add(scope)
        return scope

    def _execute(self, sql: str, request: pb.SessionRequest) -> pb.SessionResponse:
        self._check_open()
        if not self._autocommit:
            scope = self._scope_for(sql)
            return self._wait(self._core.perform(scope, request))
        script = pb.SessionRequest()
        if ";" in sql and any(statement.split for statement in request.execute.statements):
            script.CopyFrom(request)
            request.execute.statements[0].split = False
        try:
            return self._wait(
                _operations.execute(self._core, request, self._alone(Propagation.SUPPORTS))
            )
        except ProgrammingError as error:
            if not script.HasField("execute") or "several statements" not in error.message:
                raise
        # As on PostgreSQL, the statements of one string take effect together or not at all.
        return self._wait(
            _operations.execute(self._core, script, self._alone(Propagation.REQUIRED))
        )

    def _stream(self, statement: pb.Statement) -> RowStream:
        self._check_open()
        stream = RowStream(self._core, statement)
        scope = None if self._autocommit else self._scope_for(statement.sql)
        self._wait(stream.open(scope, self._alone(Propagation.SUPPORTS)))
        self._wait(stream.finish_own_scope())
        return stream
