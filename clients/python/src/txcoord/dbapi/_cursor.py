"""PEP 249's cursor. It holds all of a statement's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

from typing_extensions import Self

from .._columns import tuples_of
from .._proto import transaction_pb2 as pb
from .._statement import Statement, batch_request
from .._warnings import warn_of_session_state
from ._errors import InterfaceError, mistake
from ._placeholders import Binder, Parameters, convert

if TYPE_CHECKING:
    from ._connection import Connection

T = TypeVar("T")


class Cursor:
    _text_results = False
    _rows: Iterator[tuple[Any, ...]]
    _later_results: Iterator[pb.ResultSet]

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.arraysize = 1
        self._closed = False
        self._clear()

    def execute(self, operation: str, parameters: Parameters | None = None) -> Self:
        """With no parameters, a percent sign is just that, and there may be several statements."""
        statement = self._build(lambda: self._statement(operation, parameters))
        statement.split = not statement.params
        request = pb.SessionRequest(execute=pb.ExecuteRequest(statements=[statement]))
        results = self.connection._execute(operation, request).execute.results
        for result in results:
            warn_of_session_state(result.warnings)
        self._later_results = iter(results)
        self.nextset()
        return self

    def executemany(self, operation: str, seq_of_parameters: Iterable[Parameters]) -> Self:
        def build() -> pb.SessionRequest:
            sql, bind = self._prepare(operation)
            return batch_request(sql, map(bind, seq_of_parameters))

        request = self._build(build)
        request.execute_batch.text_results = self._text_results
        result = self.connection._execute(operation, request).execute_batch.result
        warn_of_session_state(result.warnings)
        self._load(result)
        return self

    def nextset(self) -> bool | None:
        """Moves to the result of the next statement, or gives None if there is none."""
        if (result := next(self._later_results, None)) is None:
            return None
        self._load(result)
        return True

    def fetchone(self) -> tuple[Any, ...] | None:
        return next(self._remaining(), None)

    def fetchmany(self, size: int | None = None) -> list[tuple[Any, ...]]:
        return list(islice(self._remaining(), self.arraysize if size is None else size))

    def fetchall(self) -> list[tuple[Any, ...]]:
        return list(self._remaining())

    def setinputsizes(self, sizes: object) -> None:
        """The server finds the types by itself."""

    def setoutputsize(self, size: int, column: int | None = None) -> None:
        """Values always come whole."""

    def close(self) -> None:
        self._closed = True
        self._rows = iter(())

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return self._remaining()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _prepare(self, operation: str) -> tuple[str, Binder]:
        return convert(operation, self.connection._database())

    def _statement(self, operation: str, parameters: Parameters | None) -> pb.Statement:
        if parameters is None:
            return pb.Statement(sql=operation, text_results=self._text_results)
        sql, bind = self._prepare(operation)
        statement = Statement(sql, *bind(parameters))._message
        statement.text_results = self._text_results
        return statement

    def _check_open(self) -> None:
        if self._closed:
            raise mistake("the cursor is closed", InterfaceError)

    def _clear(self) -> None:
        self.description: list[tuple[str, int, None, None, None, None, None]] | None = None
        self.rowcount = -1
        self.lastrowid: int | None = None
        self._rows = iter(())
        self._later_results = iter(())

    def _build(self, build: Callable[[], T]) -> T:
        self._check_open()
        self.connection._check_open()
        self._clear()
        try:
            return build()
        except (TypeError, ValueError) as error:
            raise mistake(str(error)) from error

    def _describe(self, columns: Sequence[pb.Column]) -> None:
        self.description = [
            (c.name, c.type_id, None, None, None, None, None) for c in columns
        ] or None

    def _load(self, result: pb.ResultSet) -> None:
        self._describe(result.columns)
        self.rowcount = result.rows_affected
        self.lastrowid = result.last_insert_id if result.HasField("last_insert_id") else None
        self._rows = iter(tuples_of(result, self.connection._loads))

    def _remaining(self) -> Iterator[tuple[Any, ...]]:
        self._check_open()
        if self.description is None:
            raise mistake("the last statement gave no rows to fetch")
        return self._rows
