"""Statements, savepoints and streams in the current scope."""

from __future__ import annotations

from . import _callbacks
from ._core import AnswerLost, Core, fits_beside_begin
from ._deferred import Deferred
from ._ending import end
from ._errors import from_message, outcome_unknown
from ._proto import transaction_pb2 as pb
from ._scope import Outcome, Savepoint, ScopeState

REQUIRED = pb.Definition(propagation=pb.PROPAGATION_REQUIRED)


async def execute(
    core: Core, request: pb.SessionRequest, otherwise: pb.Definition = REQUIRED
) -> pb.SessionResponse:
    """Runs statements in the current scope, or else in one of their own."""
    position = core.ambient.position()
    if scope := position.own_scope:
        return await core.perform(scope, request)
    if not (position.scope or core.ambient.test_scope) and fits_beside_begin(request):
        _, context = await core.parent_of(position)
        return await _execute_alone(core, request, otherwise, context)
    scope = await core.begin(otherwise)
    try:
        response = await core.perform(scope, request)
    except BaseException as error:
        await end(core, scope, error)
        raise
    await end(core, scope, None)
    return response


async def _execute_alone(
    core: Core, request: pb.SessionRequest, definition: pb.Definition, context: str
) -> pb.SessionResponse:
    """Begin, the statements and Commit, in one request if all goes well."""
    execute = request.execute
    execute.begin.definition.CopyFrom(definition)
    execute.begin.parent_context, execute.commit, execute.keep_scope = context, True, True
    opening = Deferred(core.ambient.traceparent(), lambda _: None)
    try:
        response = await core.open(opening, request, any_node=not context)
    except AnswerLost:
        raise outcome_unknown(
            "the connection to txcoord ended under a statement outside any scope, which may have "
            "committed; check the data, and use a scope where the outcome must be known"
        ) from None
    if not response.execute.HasField("error"):
        return response
    scope = ScopeState(opening.outcome(), definition, core.runtime.spawner(), None, False)
    if response.execute.results:
        # A repeated commit gets the first one's answer, and settles one that is unknown.
        await end(core, scope, None)
        return response
    error = from_message(response.execute.error)
    await end(core, scope, error)
    raise error


async def set_rollback_only(core: Core, reason: str) -> None:
    scope = core.current("set_rollback_only", or_joined=True)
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
