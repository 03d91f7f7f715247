"""Finds out how a transaction ended, when the first answer did not tell."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from . import _errors as errors
from ._core import AnswerLost, Core
from ._definition import pauses
from ._link import Link
from ._proto import transaction_pb2 as pb
from ._scope import Outcome, ScopeKind, ScopeState

T = TypeVar("T")
Ask = Callable[[pb.SessionRequest], Awaitable[pb.SessionResponse]]

_ROLLED_BACK = (
    errors.AlreadyCommitted,
    errors.SqlError,
    errors.TransactionTimedOut,
    errors.UnexpectedRollback,
    errors.WorkerLost,
)
_FINAL = (Outcome.COMMITTED, Outcome.ROLLED_BACK)


def proves_rollback(scope: ScopeState, ending: pb.SessionRequest, error: errors.Error) -> bool:
    """Whether this answer to an ending, which may be a repeat, shows that nothing committed."""
    if isinstance(error, errors.NodeLost):
        # The server promises so only for a transaction's commit.
        return scope.kind is ScopeKind.NEW and not ending.HasField("rollback")
    if isinstance(error, errors.ScopeEnded):
        return error.metadata.get("outcome", "").endswith("ROLLED_BACK")
    return isinstance(error, _ROLLED_BACK)


async def _poll(
    core: Core, own: Link | None, seconds: float, probe: Callable[[Ask], Awaitable[T | None]]
) -> T | None:
    deadline, waits = time.monotonic() + seconds, pauses()

    async def ask(request: pb.SessionRequest) -> pb.SessionResponse:
        left = max(deadline - time.monotonic(), 0.001)
        # The scope's own link leads to the server that knows most.
        link = own if own is not None and own.why_closed is None else core.transport.link()
        return await core.send(await core.connected(link, left), request, timeout=left)

    while True:
        try:
            if (found := await probe(ask)) is not None:
                return found
        except (errors.Error, AnswerLost):
            pass
        left = deadline - time.monotonic()
        if left <= 0 or core.transport.closed:
            return None
        await core.runtime.sleep(min(next(waits), left))


async def _by_id(ask: Ask, transaction_id: str, scope_id: str = "") -> Outcome | None:
    subject = pb.GetOutcomeRequest(transaction_id=transaction_id)
    # A server of an earlier release gives no scope id.
    if scope_id:
        subject.scope_id = scope_id
    outcome = Outcome((await ask(pb.SessionRequest(get_outcome=subject))).get_outcome.outcome)
    return outcome if outcome in _FINAL else None


async def _by_key(ask: Ask, scope: ScopeState) -> Outcome | errors.Error | None:
    subject = pb.GetOutcomeRequest(idempotency_key=scope.definition.idempotency_key)
    reply = (await ask(pb.SessionRequest(get_outcome=subject))).get_outcome
    if reply.outcome == pb.OUTCOME_ROLLED_BACK:
        return Outcome.ROLLED_BACK
    # The key may have been committed by another attempt.
    winner = reply.transaction_id
    if reply.outcome != pb.OUTCOME_COMMITTED or not winner:
        return None
    if winner == scope.info.transaction_id:
        return Outcome.COMMITTED
    return errors.AlreadyCommitted(
        "another attempt has committed under this idempotency key",
        metadata={"transaction_id": winner, "retryable": "false"},
    )


def outcome_in(response: pb.SessionResponse) -> Outcome:
    return Outcome(getattr(response, str(response.WhichOneof("result"))).outcome)


async def settle(core: Core, scope: ScopeState, ending: pb.SessionRequest) -> Outcome:
    """Repeats a scope's ending. Any error but OutcomeUnknown means that it rolled back."""

    async def probe(ask: Ask) -> Outcome | errors.Error | None:
        try:
            outcome = outcome_in(await ask(ending))
            if outcome is not Outcome.UNKNOWN:
                return outcome
        except errors.Error as error:
            if proves_rollback(scope, ending, error):
                return error
        found: Outcome | errors.Error | None = await _by_id(ask, scope.info.transaction_id)
        if found is Outcome.COMMITTED and scope.kind is not ScopeKind.NEW:
            # That the transaction committed does not prove that a part of it was kept.
            return None
        if found is None and scope.definition.idempotency_key:
            found = await _by_key(ask, scope)
        if found is Outcome.ROLLED_BACK and not scope.rollback_only:
            return errors.connection_lost("the commit's answer was lost, and it has rolled back")
        return found

    found: Outcome | errors.Error | None = await _poll(
        core, scope.link, core.outcome_timeout, probe
    )
    if isinstance(found, Outcome):
        return found
    raise found or errors.outcome_unknown(
        f"transaction {scope.info.transaction_id} may or may not have committed, and "
        f"{core.outcome_timeout} s of asking did not tell; ask get_outcome before running it again",
        scope.info.transaction_id,
    )


async def await_outcome(
    core: Core, link: Link | None, transaction_id: str, seconds: float
) -> Outcome:
    """How a transaction ends that this process has no handle to."""
    found = await _poll(core, link, seconds, lambda ask: _by_id(ask, transaction_id))
    return found or Outcome.UNKNOWN


async def outcome_of_work(core: Core, scope: ScopeState) -> Outcome:
    """Whether the owner of a callee's transaction commits the work of that callee's scope."""
    ids = scope.info.transaction_id, scope.info.scope_id
    found = await _poll(core, scope.link, core.callback_timeout, lambda ask: _by_id(ask, *ids))
    return found or Outcome.UNKNOWN
