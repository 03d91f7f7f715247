"""The DB-API cursor, as SQLAlchemy needs it, and one whose rows arrive as they are fetched."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

from typing_extensions import Self

from .._columns import tuples_of
from .._proto import transaction_pb2 as pb
from .._stream import RowStream
from ..dbapi import Cursor, NotSupportedError
from ..dbapi._errors import mistake
from ..dbapi._placeholders import Binder, Parameters, convert


class DialectCursor(Cursor):
    _text_results = True

    def _prepare(self, operation: str) -> tuple[str, Binder]:
        # SQLAlchemy numbers its own placeholders, so percent signs need no escaping there.
        if "$1" in re.sub("'[^']*'", "", operation) or "%" not in operation:
            return operation, lambda parameters: cast(Sequence[Any], parameters)
        return convert(operation, "postgresql")

    def _statement(self, operation: str, parameters: Parameters | None) -> pb.Statement:
        if self.connection._database() != "postgresql":
            raise mistake(
                "the SQLAlchemy dialect is for PostgreSQL, and this data source is MariaDB or "
                "MySQL; use txcoord.dbapi or the client's own methods",
                NotSupportedError,
            )
        return super()._statement(operation, parameters or None)

    async def _async_soft_close(self) -> None:
        """SQLAlchemy asks this of asyncio cursors. The rows are already here."""


class StreamingCursor(DialectCursor):
    server_side = True
    _stream: RowStream | None = None

    def execute(self, operation: str, parameters: Parameters | None = None) -> Self:
        self._finish(None)
        statement = self._build(lambda: self._statement(operation, parameters))
        self._stream = self.connection._stream(statement)
        first = self._next_chunk()
        if first is not None and first.columns:
            self._describe(first.columns)
            self._rows = self._read(first)
        elif first is not None:
            self.rowcount = first.rows_affected
            self._finish(None)
        return self

    def close(self) -> None:
        super().close()
        self._finish(None)

    def _read(self, chunk: pb.QueryResponse | None) -> Iterator[tuple[Any, ...]]:
        while chunk is not None:
            yield from tuples_of(chunk, self.connection._loads)
            chunk = self._next_chunk()

    def _next_chunk(self) -> pb.QueryResponse | None:
        if self._stream is None:
            return None
        try:
            chunk = self.connection._wait(self._stream.next_chunk())
        except BaseException as error:
            self._finish(error)
            raise
        if chunk is None:
            self._finish(None)
        return chunk

    def _finish(self, error: BaseException | None) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            self.connection._wait(stream.close(error))
