"""PEP 249's cursor. It holds all of a statement's rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

from typing_extensions import Self

from .._proto import transaction_pb2 as pb
from .._statement import Statement, batch_request, execute_request
from .._values import decode
from ._errors import InterfaceError, mistake

if TYPE_CHECKING:
    from ._connection import Connection

Parameters = Sequence[Any] | Mapping[str, Any]
Binder = Callable[[Parameters], Sequence[Any]]

_PLACEHOLDER = re.compile(r"%(?:\(([^)]*)\))?(.?)", re.DOTALL)


def _number_placeholders(operation: str) -> tuple[str, Binder]:
    """Turns %s and %(name)s into $1, and gives a function that puts parameters in that order."""
    keys: dict[str | int, int] = {}

    def replace(found: re.Match[str]) -> str:
        if found[0] == "%%":
            return "%"
        if found[2] != "s":
            raise mistake("a placeholder is %s or %(name)s; write a percent sign as %%")
        key = len(keys) if found[1] is None else found[1]
        return f"${keys.setdefault(key, len(keys) + 1)}"

    def bind(parameters: Any) -> Sequence[Any]:
        by_name = isinstance(parameters, Mapping)
        if isinstance(parameters, str | bytes) or any(isinstance(k, str) != by_name for k in keys):
            raise mistake("give a tuple or list for %s, or a mapping for %(name)s")
        if not by_name and len(parameters) != len(keys):
            raise mistake(f"there are {len(keys)} placeholders and {len(parameters)} parameters")
        try:
            return [parameters[key] for key in keys]
        except KeyError as missing:
            raise mistake(f"the parameter {missing} is missing") from None

    return _PLACEHOLDER.sub(replace, operation), bind


class Cursor:
    _rows: Iterator[tuple[Any, ...]]

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.arraysize = 1
        self._closed = False
        self._clear()

    def execute(self, operation: str, parameters: Parameters | None = None) -> Self:
        """With no parameters, a percent sign is just that."""

        def request() -> pb.SessionRequest:
            if parameters is None:
                return execute_request([Statement(operation)])
            sql, bind = self._prepare(operation)
            return execute_request([Statement(sql, *bind(parameters))])

        self._load(self._send(operation, request).execute.results[0])
        return self

    def executemany(self, operation: str, seq_of_parameters: Iterable[Parameters]) -> Self:
        def request() -> pb.SessionRequest:
            sql, bind = self._prepare(operation)
            return batch_request(sql, map(bind, seq_of_parameters))

        self._load(self._send(operation, request).execute_batch.result)
        return self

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
        return _number_placeholders(operation)

    def _check_open(self) -> None:
        if self._closed:
            raise mistake("the cursor is closed", InterfaceError)

    def _clear(self) -> None:
        self.description: list[tuple[str, int, None, None, None, None, None]] | None = None
        self.rowcount = -1
        self.lastrowid: int | None = None
        self._rows = iter(())

    def _send(self, sql: str, build: Callable[[], pb.SessionRequest]) -> pb.SessionResponse:
        self._check_open()
        self._clear()
        try:
            request = build()
        except (TypeError, ValueError) as error:
            raise mistake(str(error)) from error
        return self.connection._execute(sql, request)

    def _load(self, result: pb.ResultSet) -> None:
        columns = [(c.name, c.type_id, None, None, None, None, None) for c in result.columns]
        self.description = columns or None
        self.rowcount = result.rows_affected
        self.lastrowid = result.last_insert_id if result.HasField("last_insert_id") else None
        loads = self.connection._loads
        self._rows = (tuple(decode(value, loads) for value in row.values) for row in result.rows)

    def _remaining(self) -> Iterator[tuple[Any, ...]]:
        self._check_open()
        if self.description is None:
            raise mistake("the last statement gave no rows to fetch")
        return self._rows
