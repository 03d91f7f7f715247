"""Ends a scope: decides between commit and rollback, and brings local state into line."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from ._callbacks import fire_after_end, fire_before_commit, log
from ._core import NODE_LOST, AnswerLost, Core
from ._deferred import rollback_request
from ._definition import commits_despite, failure_of
from ._errors import (
    Cancelled,
    ConnectionLost,
    Error,
    NodeLost,
    OutcomeUnknown,
    UnexpectedRollback,
    UsageError,
)
from ._proto import transaction_pb2 as pb
from ._scope import Outcome, ScopeKind, ScopeState
from ._settle import outcome_in, proves_rollback, settle

# These need not mean that nothing committed. A plain Error has a reason newer than the client.
_INCONCLUSIVE = (Error, Cancelled, NodeLost)


async def end(
    core: Core,
    scope: ScopeState,
    error: BaseException | None,
    leave: Callable[[], None] = lambda: None,
) -> None:
    """Ends a scope whose body raised `error`, or none. Raises only what must replace that.

    `leave` is called when the scope must stop being current.
    """
    commit = error is None or commits_despite(scope.definition, error)
    failure: BaseException | None = None
    if commit:
        try:
            await _prepare(core, scope)
            await core.ready(scope)
        except BaseException as raised:
            commit, failure = False, raised
    scope.ended = True
    if scope.outer is None:
        scope.transaction.closing = True
    leave()

    if core.runtime.is_async and isinstance(failure or error, GeneratorExit):
        # A coroutine that is being closed may not await.
        scope.abandon("its coroutine was closed")
        _conclude(scope, _undone(scope))
        scope.spawn(lambda: fire_after_end(core, scope))
    else:
        try:
            if commit:
                outcome, failure = await _commit(core, scope, error)
            elif await _has_begun(core, scope, failure or error):
                outcome = await _roll_back(core, scope, _rollback_for(scope, error, failure))
            else:
                outcome = Outcome.ROLLED_BACK
        except BaseException:
            _end_in_background(core, scope, commit)
            raise
        _conclude(scope, outcome, commit)
        await fire_after_end(core, scope)

    if failure is not None:
        if failure.__context__ is None and failure is not error:
            failure.__context__ = error
        raise failure


async def _prepare(core: Core, scope: ScopeState) -> None:
    if scope.rollback_only:
        return
    if not scope.doom:
        await core.flush(scope)
        if not all(resource.intact for resource in scope.resources.values()):
            scope.condemn("a flush of the ORM session failed")
    if not (scope.doom or scope.marked) and (scope.outer is None or scope.transaction.closing):
        await fire_before_commit(core, scope)
    if scope.doom and not scope.rollback_only:
        raise UnexpectedRollback(
            f"the scope was rolled back instead of committed, because {scope.doom}",
            metadata={
                "marked_by": scope.definition.name,
                "cause": scope.doom,
                "retryable": "false",
            },
        )


async def _has_begun(core: Core, scope: ScopeState, cause: BaseException | None) -> bool:
    """For a rollback. A scope that failed before its first statement still gets its span."""
    if scope.deferred is not None and isinstance(cause, Exception):
        with contextlib.suppress(Error):
            await core.ready(scope)
    if scope.deferred is None:
        return True
    scope.abandon("it ended before it had begun")
    return False


def _undone(scope: ScopeState) -> Outcome:
    return Outcome.NO_TRANSACTION if scope.kind is ScopeKind.NONE else Outcome.ROLLED_BACK


def _fail_request(scope: ScopeState, error: BaseException) -> pb.SessionRequest:
    fail = pb.FailRequest(handle=scope.info.handle, failure=failure_of(error))
    return pb.SessionRequest(fail=fail)


def _rollback_for(
    scope: ScopeState, error: BaseException | None, failure: BaseException | None
) -> pb.SessionRequest:
    if failure is None and isinstance(error, Exception):
        return _fail_request(scope, error)
    return rollback_request(scope.info.handle, scope.doom or type(failure or error).__name__)


async def _roll_back(core: Core, scope: ScopeState, request: pb.SessionRequest) -> Outcome:
    """No commit is under way, so the work is undone whether or not the server answers."""
    try:
        await core.send(scope.link, request, hangs_up=False)
    except (ConnectionLost, AnswerLost):
        log.debug("the connection ended, which rolled back scope %r", scope.definition.name)
    except Error as error:
        log.warning("rolling back scope %r failed with %s", scope.definition.name, error.reason)
        scope.abandon("its first rollback failed")
    return _undone(scope)


async def _commit(
    core: Core, scope: ScopeState, error: BaseException | None
) -> tuple[Outcome, Error | None]:
    request = pb.SessionRequest(commit=pb.CommitRequest(handle=scope.info.handle))
    if error is not None:
        request = _fail_request(scope, error)
    try:
        return outcome_in(await core.send(scope.link, request, hangs_up=False)), None
    except (AnswerLost, OutcomeUnknown):
        if scope.kind is ScopeKind.NONE:
            return Outcome.NO_TRANSACTION, None
        if scope.outer is not None and not scope.transaction.closing and scope.link.why_closed:
            # The enclosing scope went down with the same stream.
            return Outcome.ROLLED_BACK, scope.link.failure()
    except UsageError as forked:
        return Outcome.UNKNOWN, forked
    except Error as refusal:
        if scope.kind is ScopeKind.NONE and isinstance(refusal, ConnectionLost | NodeLost):
            return Outcome.NO_TRANSACTION, None
        if isinstance(refusal, NodeLost) and scope.outer and not scope.owns_resources:
            # Whatever became of this scope, its work now goes with its parent's.
            scope.outer.condemn(NODE_LOST)
        elif type(refusal) in _INCONCLUSIVE and not proves_rollback(scope, request, refusal):
            undo = rollback_request(scope.info.handle, refusal.reason)
            outcome, failure = await _settled(core, scope, undo)
            return outcome, refusal if outcome is Outcome.ROLLED_BACK else failure
        # Some refusals, such as SCOPE_BUSY, leave the scope open.
        if not isinstance(refusal, UnexpectedRollback):
            await _roll_back(core, scope, rollback_request(scope.info.handle, refusal.reason))
        return _undone(scope), refusal
    return await _settled(core, scope, request)


async def _settled(
    core: Core, scope: ScopeState, request: pb.SessionRequest
) -> tuple[Outcome, Error | None]:
    try:
        return await settle(core, scope, request), None
    except OutcomeUnknown as unknown:
        return Outcome.UNKNOWN, unknown
    except Error as refusal:
        return Outcome.ROLLED_BACK, refusal


def _end_in_background(core: Core, scope: ScopeState, committing: bool) -> None:
    """The ending was interrupted. A Rollback stops a commit that has not reached the database."""
    why = "its ending was interrupted"
    scope.abandon(why)
    if not committing or scope.kind is ScopeKind.NONE:
        _conclude(scope, _undone(scope))
        scope.spawn(lambda: fire_after_end(core, scope))
        return
    if scope.outer is not None:
        scope.outer.condemn("the commit of an inner scope was interrupted")
    _conclude(scope, Outcome.UNKNOWN)

    async def finish() -> None:
        scope.outcome, _ = await _settled(core, scope, rollback_request(scope.info.handle, why))
        await fire_after_end(core, scope)

    scope.spawn(finish)


def _conclude(scope: ScopeState, outcome: Outcome, committing: bool = False) -> None:
    scope.outcome = outcome
    if scope.deferred is None:
        scope.link.release(scope.opened.hold)
    scope.savepoints.clear()
    scope.cancel_streams()
    kept = committing and outcome not in (Outcome.ROLLED_BACK, Outcome.UNKNOWN)
    if scope.outer is not None:
        scope.outer.carried_children.discard(scope)
        if scope.kind is ScopeKind.JOINED and not scope.cut_off and (scope.marked or not kept):
            scope.outer.marked = True
    for resource in list(scope.resources.values()):
        # Whatever a session still holds was never flushed, and must not be now.
        keep = kept and not scope.rollback_only
        try:
            if scope.owns_resources:
                resource.close(keep)
            elif keep:
                resource.keep(scope.marks.get(resource))
            else:
                resource.undo(scope.marks.get(resource))
        except Exception:
            # The outcome stands, and the caller must hear of that instead.
            log.exception("an ORM session could not follow the end of its scope")
            if scope.outer is not None and not scope.owns_resources:
                scope.outer.condemn("its ORM session could not follow an inner scope")
    if scope.owns_resources:
        scope.resources.clear()
    scope.marks.clear()


class RollbackRequested(BaseException):
    """Not an Exception, so that no rule can make it commit."""


async def roll_back(core: Core, scope: ScopeState) -> None:
    await end(core, scope, RollbackRequested())
