"""A statement whose rows are read as they arrive."""

from __future__ import annotations

from ._chunks import Chunks
from ._core import INTERRUPTED, NODE_LOST, Core, lost_in
from ._ending import end, roll_back
from ._errors import NodeLost, UsageError, from_message
from ._operations import REQUIRED
from ._proto import transaction_pb2 as pb
from ._rows import Row, rows_of
from ._scope import ScopeState
from ._warnings import warn_of_session_state


class RowStream:
    """One Query call, and the scope that was opened for it if none was given or current."""

    _chunks: Chunks

    def __init__(self, core: Core, statement: pb.Statement) -> None:
        self._core = core
        self._statement = statement
        self._names: tuple[str, ...] = ()
        self._finished = False
        self._closed = False

    async def open(
        self, scope: ScopeState | None = None, otherwise: pb.Definition = REQUIRED
    ) -> None:
        given = scope or self._core.ambient.position().own_scope
        self._scope = scope = given or await self._core.begin(otherwise)
        self._owns_scope = given is None
        try:
            await self._core.ready(scope)
            request = pb.QueryRequest(handle=scope.info.handle, statement=self._statement)
            self._chunks = scope.link.query(request, self._core.ambient.traceparent())
        except BaseException as error:
            if self._owns_scope:
                await end(self._core, scope, error)
            raise
        scope.streams[self._chunks] = scope

    async def finish_own_scope(self) -> None:
        """For a reader that may never close it: sets all the rows aside, and ends the scope."""
        if self._owns_scope:
            try:
                await self._core.ready(self._scope)
                self._check_status()
            except BaseException as error:
                await self.close(error)
                raise
            self._owns_scope = False
            await end(self._core, self._scope, None)

    async def more(self) -> list[Row] | None:
        if self._closed:
            raise UsageError("the rows can be read only inside their with block")
        chunk = await self.next_chunk()
        return None if chunk is None else rows_of(chunk, self._names)

    async def close(self, error: BaseException | None) -> None:
        self._closed = True
        try:
            # Hanging up would doom the transaction, and the statement may yet fail.
            while error is None and not self._scope.ended and await self.next_chunk() is not None:
                pass
        except BaseException as raised:
            error = raised
            raise
        finally:
            if not self._finished and not self._scope.ended:
                self._scope.condemn(INTERRUPTED)
            self._chunks.close()
            self._scope.streams.pop(self._chunks, None)
            if self._owns_scope and isinstance(error, Exception):
                await roll_back(self._core, self._scope)
            elif self._owns_scope:
                await end(self._core, self._scope, error)

    async def next_chunk(self) -> pb.QueryResponse | None:
        if self._finished:
            return None
        if (arrival := self._chunks.arrival()) is not None:
            await self._core.runtime.wait(arrival)
        if (message := self._chunks.take()) is None:
            self._finished = True
            self._check_status()
            return None
        chunk = pb.QueryResponse.FromString(message)
        if chunk.columns:
            self._names = tuple(column.name for column in chunk.columns)
        warn_of_session_state(chunk.warnings)
        return chunk

    def _check_status(self) -> None:
        status = self._chunks.status.result()
        if self._chunks.file_error is not None:
            self._scope.condemn("a stream's rows could not be kept in a temporary file")
            raise self._chunks.file_error
        if status.is_ok:
            return
        if self._chunks.is_cancelled:
            raise UsageError("the rows' scope has rolled back, so the rest cannot be read")
        error = self._scope.link.error_of(status)
        if error is not None and error.reason == NodeLost.reason:
            self._scope.condemn(NODE_LOST)
        raise lost_in(self._scope) if error is None else from_message(error)
