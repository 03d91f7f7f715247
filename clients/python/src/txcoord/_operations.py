"""Statements, savepoints and streams in the current scope."""

from __future__ import annotations

from typing import Any

import grpc

from . import _callbacks
from ._core import INTERRUPTED, NODE_LOST, Core, lost_in
from ._ending import end, roll_back
from ._errors import NodeLost, UsageError, from_message
from ._proto import transaction_pb2 as pb
from ._rows import Row, rows_of
from ._scope import Outcome, Savepoint, ScopeState
from ._statement import Statement

REQUIRED = pb.Definition(propagation=pb.PROPAGATION_REQUIRED)


async def execute(
    core: Core, request: pb.SessionRequest, otherwise: pb.Definition = REQUIRED
) -> pb.SessionResponse:
    """Runs statements in the current scope, or else in one of their own."""
    if scope := core.ambient.position().own_scope:
        return await core.perform(scope, request)
    # Not one request that also commits: without the id, a lost answer could not be settled.
    scope = await core.begin(otherwise)
    try:
        response = await core.perform(scope, request)
    except BaseException as error:
        await end(core, scope, error)
        raise
    await end(core, scope, None)
    return response


async def set_rollback_only(core: Core, reason: str) -> None:
    scope = core.current("set_rollback_only")
    request = pb.SetRollbackOnlyRequest(reason=reason)
    await core.perform(scope, pb.SessionRequest(set_rollback_only=request))
    scope.rollback_only = True


async def create_savepoint(
    core: Core, scope: ScopeState, name: str, *, for_orm: bool = False
) -> Savepoint:
    """The ORM looks after its own session around the savepoints that it asks for."""
    if not for_orm:
        await core.flush(scope)
    request = pb.CreateSavepointRequest(name=name)
    await core.perform(scope, pb.SessionRequest(create_savepoint=request))
    scope.carried_children.clear()
    marks = {} if for_orm else {resource: resource.mark() for resource in scope.resources.values()}
    scope.savepoints.append(Savepoint(name, marks, scope.doom, scope.marked))
    return scope.savepoints[-1]


def _index(scope: ScopeState, name: str) -> int:
    return max(index for index, saved in enumerate(scope.savepoints) if saved.name == name)


async def rollback_to_savepoint(
    core: Core, scope: ScopeState, name: str, *, for_orm: bool = False
) -> None:
    request = pb.RollbackToSavepointRequest(name=name)
    children = scope.carried_children.copy()
    await core.perform(scope, pb.SessionRequest(rollback_to_savepoint=request))
    for child in children:
        child.cut_off = True
    del scope.savepoints[_index(scope, name) + 1 :]
    savepoint = scope.savepoints[-1]
    if not for_orm:
        for resource in scope.resources.values():
            resource.undo(savepoint.marks.get(resource))
            savepoint.marks[resource] = resource.mark()
    scope.doom, scope.marked = savepoint.doom, savepoint.marked
    undone = _callbacks.take(scope, lambda callback: callback.tick > savepoint.tick)
    await _callbacks.fire(core, undone, Outcome.ROLLED_BACK)


async def release_savepoint(
    core: Core, scope: ScopeState, name: str, *, for_orm: bool = False
) -> None:
    if not for_orm:
        await core.flush(scope)
    request = pb.ReleaseSavepointRequest(name=name)
    await core.perform(scope, pb.SessionRequest(release_savepoint=request))
    index = _index(scope, name)
    savepoint = scope.savepoints[index]
    del scope.savepoints[index:]
    for resource, mark in savepoint.marks.items():
        resource.keep(mark)


class RowStream:
    """One Query call, and the scope that was opened for it if none was current."""

    def __init__(self, core: Core, statement: Statement) -> None:
        self._core = core
        self._statement = statement
        self._names: tuple[str, ...] = ()
        self._call: Any = None
        self._finished = False
        self._closed = False

    async def open(self) -> None:
        current = self._core.ambient.position().own_scope
        self._scope = scope = current or await self._core.begin(REQUIRED)
        self._owns_scope = current is None
        request = pb.QueryRequest(handle=scope.info.handle, statement=self._statement._message)
        try:
            self._call = scope.link.query(request, self._core.ambient.traceparent())
        except BaseException as error:
            if self._owns_scope:
                await end(self._core, scope, error)
            raise

    async def more(self) -> list[Row] | None:
        if self._closed:
            raise UsageError("the rows can be read only inside their with block")
        chunk = await self._next()
        return None if chunk is None else rows_of(chunk.rows, self._names)

    async def close(self, error: BaseException | None) -> None:
        self._closed = True
        try:
            # Hanging up would doom the transaction, and the statement may yet fail.
            while error is None and await self._next() is not None:
                pass
        except BaseException as raised:
            error = raised
            raise
        finally:
            if not self._finished:
                self._call.cancel()
                self._scope.condemn(INTERRUPTED)
            if self._owns_scope and isinstance(error, Exception):
                await roll_back(self._core, self._scope)
            elif self._owns_scope:
                await end(self._core, self._scope, error)

    async def _next(self) -> pb.QueryResponse | None:
        if self._finished:
            return None
        try:
            chunk: pb.QueryResponse | None = await self._core.runtime.offload(
                lambda: next(self._call, None)
            )
        except grpc.RpcError as failed:
            self._finished = True
            error = self._scope.link.error_of(failed)
            if error is not None and error.reason == NodeLost.reason:
                self._scope.condemn(NODE_LOST)
            raise (lost_in(self._scope) if error is None else from_message(error)) from None
        self._finished = chunk is None
        if chunk is not None and chunk.columns:
            self._names = tuple(column.name for column in chunk.columns)
        return chunk
