"""Run: a whole tree of scopes in one round trip."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from typing_extensions import Unpack

from ._core import NODE_LOST, AnswerLost, Core
from ._definition import Options, Retry, define, failure_of, pauses
from ._errors import (
    AlreadyCommitted,
    Error,
    NodeLost,
    OutcomeUnknown,
    UnexpectedRollback,
    connection_lost,
    from_message,
    outcome_unknown,
)
from ._link import Link
from ._proto import transaction_pb2 as pb
from ._rows import Result, result_of
from ._scope import Outcome, ScopeState
from ._settle import await_outcome
from ._statement import Statement

_RESULTS_LOST = "the program has committed, but its results were lost"


@dataclass(frozen=True)
class Call:
    """Runs a child program. With `continue_on_error`, its error becomes a result."""

    program: Program
    _: KW_ONLY
    continue_on_error: bool = False


@dataclass(frozen=True)
class Fail:
    """Ends the program as if it had raised this error. Its message is exported in traces."""

    error: Exception


@dataclass(frozen=True)
class SetRollbackOnly:
    reason: str = ""


class Program:
    """A scope and its steps. It commits after the last.

    `commit_early` lets the commit travel with the last statements, which saves a database round
    trip. It needs a key, and the program may then commit after its caller has gone. A child
    ignores it.
    """

    def __init__(
        self,
        *steps: Statement | Program | Call | Fail | SetRollbackOnly,
        idempotency_key: str | None = None,
        commit_early: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self._commit_early = commit_early
        self._message = pb.Program(
            definition=define(options, idempotency_key), steps=[_step(step) for step in steps]
        )


def _step(step: object) -> pb.Step:
    match step:
        case Statement():
            return pb.Step(statement=step._message)
        case Program():
            return _step(Call(step))
        case Call():
            call = pb.Call(program=step.program._message, continue_on_error=step.continue_on_error)
            return pb.Step(call=call)
        case Fail():
            failure = failure_of(step.error)
            failure.message = str(step.error)
            return pb.Step(fail=failure)
        case SetRollbackOnly():
            return pb.Step(set_rollback_only=step.reason)
    raise TypeError(f"a {type(step).__name__} is not a step; wrap SQL in txcoord.Statement")


@dataclass(frozen=True, kw_only=True)
class StepResult:
    """A statement's result, or the error of a child that was caught."""

    name: str
    result: Result | None
    error: Error | None


@dataclass(frozen=True, kw_only=True)
class RunResult:
    """`run_result[name]` is the result of the last statement with that name."""

    steps: Sequence[StepResult]
    outcome: Outcome
    transaction_id: str | None
    attempts: int

    def __getitem__(self, name: str) -> Result:
        for step in reversed(self.steps):
            if step.name == name and step.result is not None:
                return step.result
        raise KeyError(name)


async def run(core: Core, program: Program, retry: Retry | None) -> RunResult:
    position = core.ambient.position()
    await core.flush(position.own_scope)
    parent, context = await core.parent_of(position, program._message.definition)
    request = pb.RunRequest(program=program._message, parent_context=context)
    definition, _ = core.plan_for_test(program._message.definition, parent)
    request.program.definition.CopyFrom(definition)
    # Inside a test's transaction the key is left out.
    request.commit_early = program._commit_early and (
        bool(definition.idempotency_key) or not program._message.definition.idempotency_key
    )
    if retry is not None and not context:
        request.retry.max_attempts = retry.attempts
        request.retry.backoff_ms = math.ceil(retry.backoff * 1000)
    try:
        reply = await _send(core, parent, request)
    except OutcomeUnknown as unknown:
        if parent is not None or not definition.idempotency_key:
            await _settle_by_id(core, unknown)
            raise
        reply = await _resend(core, request, unknown)
    except NodeLost:
        if position.own_scope is not None:
            position.own_scope.condemn(NODE_LOST)
        raise
    except BaseException as error:
        if position.own_scope is not None and not isinstance(error, Error):
            position.own_scope.condemn("a program was interrupted")
        raise
    return RunResult(
        steps=[_step_result(step) for step in reply.results],
        outcome=Outcome(reply.outcome),
        transaction_id=reply.transaction_id or None,
        attempts=reply.attempts,
    )


def _step_result(step: pb.StepResult) -> StepResult:
    if step.HasField("error"):
        return StepResult(name=step.name, result=None, error=from_message(step.error))
    return StepResult(name=step.name, result=result_of(step.result_set), error=None)


async def _send(core: Core, parent: ScopeState | None, request: pb.RunRequest) -> pb.RunResponse:
    async def send(link: Link) -> pb.RunResponse:
        hold = link.hold()
        try:
            return (await core.send(link, pb.SessionRequest(run=request))).run
        except AnswerLost:
            raise outcome_unknown(
                "the connection to txcoord ended while the program ran, so it may have committed; "
                "only a program with an idempotency key is safe to run again"
            ) from None
        except NodeLost:
            # It is not resent, since it may have begun, and parts of it commit by themselves.
            if not request.parent_context:
                link.retire()
            raise
        finally:
            link.release(hold)

    return await core.on_a_server(parent, send)


async def _settle_by_id(core: Core, unknown: OutcomeUnknown) -> None:
    """Raises how the program ended, if that can be found out."""
    # Otherwise the doubt is about a child's transaction, or a statement that had none.
    if not unknown.transaction_id or not unknown.metadata.get("outcome", "").endswith("UNKNOWN"):
        return
    outcome = await await_outcome(core, None, unknown.transaction_id, core.outcome_timeout)
    if outcome is Outcome.ROLLED_BACK:
        raise connection_lost("the commit's answer was lost, and it has rolled back")
    if outcome is Outcome.COMMITTED:
        raise AlreadyCommitted(
            _RESULTS_LOST,
            metadata={"transaction_id": unknown.transaction_id, "retryable": "false"},
        )


async def _resend(core: Core, request: pb.RunRequest, unknown: OutcomeUnknown) -> pb.RunResponse:
    deadline, waits = time.monotonic() + core.outcome_timeout, pauses()
    key = pb.GetOutcomeRequest(idempotency_key=request.program.definition.idempotency_key)
    while time.monotonic() < deadline and not core.transport.closed:
        try:
            return await _send(core, None, request)
        except Error as error:
            if error.metadata.get("outcome") == "COMMITTED":
                raise
            # This attempt's failure says nothing of the first one.
            outcome = Outcome.UNKNOWN
            with contextlib.suppress(Error):
                outcome = await core.get_outcome(key)
            if outcome is Outcome.COMMITTED:
                if isinstance(error, AlreadyCommitted):
                    raise
                raise AlreadyCommitted(_RESULTS_LOST, metadata={"retryable": "false"}) from error
            # An older server passes a child's error on as it is.
            if isinstance(error, AlreadyCommitted) and outcome is Outcome.ROLLED_BACK:
                raise UnexpectedRollback(
                    "the program's answer was lost, and it has rolled back; "
                    "it cannot run again, because a child's idempotency key has committed",
                    metadata={"retryable": "false"},
                ) from error
            if outcome is Outcome.ROLLED_BACK and error.metadata.get("outcome") == "ROLLED_BACK":
                raise
        await core.runtime.sleep(next(waits))
    raise unknown
