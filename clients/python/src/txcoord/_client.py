"""The blocking client: a thin face on the shared coroutines."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar, overload

from typing_extensions import Self, Unpack

from . import _operations, _program
from ._base_client import BaseClient, F, outcome_subject
from ._declarative import Block, Declaration, Key
from ._definition import Options, Retry, define
from ._program import Program, RunResult
from ._rows import BatchResult, Result, Row, batch_result_of, result_of
from ._runtime import Blocking, drive
from ._scope import Outcome, Scope
from ._statement import Statement, batch_request, execute_request
from ._stream import RowStream

P = ParamSpec("P")
R = TypeVar("R")


class _Transaction:
    def __init__(self, block: Block) -> None:
        self._block = block

    def __enter__(self) -> Scope:
        return drive(self._block.enter())

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        drive(self._block.exit(error))


class _Stream:
    def __init__(self, stream: RowStream) -> None:
        self._stream = stream

    def __enter__(self) -> Iterator[Row]:
        drive(self._stream.open())
        return self._rows()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        drive(self._stream.close(error))

    def _rows(self) -> Iterator[Row]:
        while (rows := drive(self._stream.more())) is not None:
            yield from rows


class Client(BaseClient):
    """A connection to txcoord. Threads can share one; each has its own current scope."""

    _runtime = Blocking

    @overload
    def transactional(self, function: Callable[P, R], /) -> Callable[P, R]: ...

    @overload
    def transactional(
        self,
        /,
        *,
        retry: Retry | None = None,
        idempotency_key: Key = None,
        **options: Unpack[Options],
    ) -> Callable[[Callable[P, R]], Callable[P, R]]: ...

    def transactional(
        self,
        function: Any = None,
        /,
        *,
        retry: Retry | None = None,
        idempotency_key: Key = None,
        **options: Unpack[Options],
    ) -> Any:
        """Runs each call in a scope. `idempotency_key` may be a function of its arguments."""

        def decorate(function: Any) -> Any:
            declaration = Declaration(self._core, function, options, idempotency_key, retry)

            @functools.wraps(function)
            def in_scope(*args: Any, **kwargs: Any) -> Any:
                attempts = declaration.attempts(args, kwargs)
                while True:
                    block = attempts.next()
                    try:
                        with _Transaction(block):
                            result = function(*args, **kwargs)
                            declaration.check_result(block, result)
                            return result
                    except Exception as error:
                        if not drive(attempts.retries(error)):
                            raise

            return in_scope

        return decorate if function is None else decorate(function)

    def transaction(
        self, *, idempotency_key: str | None = None, **options: Unpack[Options]
    ) -> contextlib.AbstractContextManager[Scope, None]:
        """Runs a with block in a scope."""
        return _Transaction(Block(self._core, define(options, idempotency_key)))

    def execute(
        self, sql: str, /, *params: object, expect_rows: int | None = None, data_source: str = ""
    ) -> Result:
        """Runs a statement in the current scope, or else in a transaction of its own."""
        statement = Statement(sql, *params, expect_rows=expect_rows, data_source=data_source)
        return self.execute_all(statement)[0]

    def execute_all(self, *statements: Statement) -> list[Result]:
        """Sends several statements at once. They run in order, up to the first that fails."""
        response = drive(_operations.execute(self._core, execute_request(statements)))
        return [result_of(result) for result in response.execute.results]

    def execute_batch(
        self,
        sql: str,
        rows: Iterable[Sequence[object]],
        /,
        *,
        expect_rows: int | None = None,
        data_source: str = "",
    ) -> BatchResult:
        """Runs a statement once for each row of parameters: all of them or none."""
        request = batch_request(sql, rows, expect_rows, data_source)
        return batch_result_of(drive(_operations.execute(self._core, request)).execute_batch)

    def stream(
        self, sql: str, /, *params: object, data_source: str = ""
    ) -> contextlib.AbstractContextManager[Iterator[Row], None]:
        """Gives a with block the rows as they arrive. Leaving early discards the rest."""
        statement = Statement(sql, *params, data_source=data_source)
        return _Stream(RowStream(self._core, statement._message))

    def run(self, program: Program, /, *, retry: Retry | None = None) -> RunResult:
        """Runs a program in one round trip, under the current scope if there is one."""
        return drive(_program.run(self._core, program, retry))

    def set_rollback_only(self, reason: str = "") -> None:
        """Makes the current scope roll back when it ends, with no error."""
        drive(_operations.set_rollback_only(self._core, reason))

    def create_savepoint(self, name: str) -> None:
        drive(_operations.create_savepoint(self._core, self._core.current("a savepoint"), name))

    def rollback_to_savepoint(self, name: str) -> None:
        """Undoes the work since the savepoint, which stays in place."""
        scope = self._core.current("a savepoint")
        drive(_operations.rollback_to_savepoint(self._core, scope, name))

    def release_savepoint(self, name: str) -> None:
        drive(_operations.release_savepoint(self._core, self._core.current("a savepoint"), name))

    def get_outcome(
        self, transaction_id: str | None = None, *, idempotency_key: str | None = None
    ) -> Outcome:
        return drive(self._core.get_outcome(outcome_subject(transaction_id, idempotency_key)))

    def headers(self) -> dict[str, str]:
        """The headers that let a callee join. Flushes ORM sessions, so that it sees their work."""
        return drive(self._core.headers())

    def carry(self, function: F, /) -> F:
        """Wraps a function so that, in any thread, it works under the scope that is current now."""
        return drive(self._carry(function))

    def close(self) -> None:
        """Disconnects for good. Scopes that are still open roll back."""
        self._core.transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
