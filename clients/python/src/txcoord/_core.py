"""The heart of both clients: sends operations, opens scopes and runs statements in them."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ._ambient import Ambient, Position
from ._deferred import Deferred, Opened
from ._definition import copy_of, pauses
from ._errors import (
    ConnectionLost,
    Error,
    NodeLost,
    ScopeEnded,
    ShuttingDown,
    UsageError,
    from_message,
    outcome_unknown,
)
from ._headers import CONTEXT_HEADER, TRACE_HEADER
from ._link import MAX_STREAMED_BYTES, Link, Witness
from ._proto import transaction_pb2 as pb
from ._runtime import Blocking, Runtime, drive
from ._scope import Outcome, ScopeKind, ScopeState, never_begun
from ._transport import Transport
from ._warnings import OutsideTransactionWarning, warn

T = TypeVar("T")

INTERRUPTED = "a statement was interrupted"
NODE_LOST = "a call in it got NODE_LOST, and may or may not have run"
_INDEPENDENT = (pb.PROPAGATION_REQUIRES_NEW, pb.PROPAGATION_NOT_SUPPORTED, pb.PROPAGATION_NEVER)
_STARTING = (pb.PROPAGATION_UNSPECIFIED, pb.PROPAGATION_REQUIRED, pb.PROPAGATION_NESTED)
_ROOTS = (*_STARTING, pb.PROPAGATION_REQUIRES_NEW)


class AnswerLost(Exception):
    """The request was sent, and may have run. Never leaves the package."""


@dataclass(eq=False)
class Core:
    transport: Transport
    runtime: Runtime
    connect_timeout: float
    outcome_timeout: float
    callback_timeout: float
    ambient: Ambient = field(default_factory=Ambient)
    # What kind of database each data source is.
    databases: dict[str, str] = field(default_factory=dict)

    def current(self, purpose: str, *, or_joined: bool = False) -> ScopeState:
        position = self.ambient.position()
        scope = position.usable_scope if or_joined else position.own_scope
        if scope is None:
            raise UsageError(f"{purpose} needs a scope, and this task or thread has none open")
        return scope

    async def parent_of(
        self, position: Position, definition: pb.Definition | None = None
    ) -> tuple[ScopeState | None, str]:
        """The local scope, if there is one, and the context under which work would begin."""
        would_join = definition is None or definition.propagation not in _INDEPENDENT
        if position.left and would_join:
            warn(
                "this task or thread was started inside a transaction, but its work is not part of "
                "it and commits by itself; give the client join_tasks=True, wrap the function with "
                "carry(), or declare that it is separate with Propagation.REQUIRES_NEW",
                OutsideTransactionWarning,
            )
        parent = position.scope or (None if position.incoming else self.ambient.test_scope)
        is_root = parent is None and not position.incoming
        if is_root and would_join and self.ambient.is_in_another_clients_transaction():
            warn(
                "another client has a transaction or a caller's context here, but this client's "
                "work is not part of it and commits by itself; use one client for both, or declare "
                "that the work is separate with Propagation.REQUIRES_NEW",
                OutsideTransactionWarning,
            )
        if parent is None:
            return None, position.incoming
        if position.joined and parent.outcome is Outcome.ROLLED_BACK:
            raise ScopeEnded(
                "this task or thread was started in a scope that has rolled back; if its work is "
                "separate, start it or run it under `with client.accept({})`",
                metadata={"outcome": "ROLLED_BACK", "retryable": "false"},
            )
        await self.ready(parent)
        return parent, parent.info.context

    async def flush(self, scope: ScopeState | None) -> None:
        if scope is not None:
            for resource in list(scope.resources.values()):
                await resource.flush()

    async def headers(self) -> dict[str, str]:
        position = self.ambient.position()
        await self.flush(position.own_scope)
        headers = {
            CONTEXT_HEADER: (await self.parent_of(position))[1],
            TRACE_HEADER: self.ambient.traceparent(),
        }
        return {name: value for name, value in headers.items() if value}

    async def send(
        self,
        link: Link,
        request: pb.SessionRequest,
        *,
        timeout: float | None = None,
        witness: Witness | None = None,
        hangs_up: bool = True,
        traceparent: str | None = None,
    ) -> pb.SessionResponse:
        """`hangs_up` says whether an interruption cancels the operation."""
        request.traceparent = self.ambient.traceparent() if traceparent is None else traceparent
        answer, hang_up = link.submit(request, witness)
        try:
            await self.runtime.wait(answer, timeout)
        except BaseException:
            answer.source.follow(answer)
            if hangs_up:
                hang_up()
            raise
        if not answer.done():
            hang_up()
            raise AnswerLost
        response = answer.result()
        if response is None:
            raise AnswerLost
        if response.HasField("error"):
            raise from_message(response.error)
        return response

    async def connected(self, link: Link, timeout: float | None = None) -> Link:
        if not link.greeting.done():
            await self.runtime.wait(link.greeting, min(self.connect_timeout, timeout or 1e9))
        if not link.was_connected():
            if timeout is None or timeout >= self.connect_timeout:
                link.close(f"no answer from {self.transport.address} in {self.connect_timeout} s")
            raise link.failure()
        return link

    async def on_a_server(
        self,
        parent: ScopeState | None,
        action: Callable[[Link], Awaitable[T]],
        *,
        any_node: bool = False,
    ) -> T:
        """Runs an action for which ConnectionLost means that it has left nothing behind.

        With `any_node` a retryable NodeLost means so too, and another node can take the action.
        """
        if parent is not None:
            return await action(parent.link)
        deadline, waits, refused = time.monotonic() + self.connect_timeout, pauses(), False
        while True:
            link = self.transport.link()
            may_be_stale = link.was_connected()
            try:
                return await action(await self.connected(link))
            except (ShuttingDown, ConnectionLost, NodeLost) as error:
                if isinstance(error, NodeLost) and not (any_node and error.retryable):
                    raise
                link.retire()
                refused = refused or not isinstance(error, ConnectionLost)
                if not (refused or may_be_stale) or time.monotonic() >= deadline:
                    raise
            await self.runtime.sleep(next(waits))

    def plan_for_test(
        self, definition: pb.Definition, parent: ScopeState | None
    ) -> tuple[pb.Definition, bool]:
        """Under a test's transaction, a savepoint stands in for a transaction of one's own."""
        if parent is None or not parent.under_test or definition.propagation in _INDEPENDENT:
            return definition, False
        definition = copy_of(definition)
        definition.ClearField("isolation")
        outermost = parent is self.ambient.test_scope
        if outermost and definition.propagation in _STARTING:
            definition.propagation = pb.PROPAGATION_NESTED
            definition.ClearField("idempotency_key")
        return definition, outermost

    async def begin(self, definition: pb.Definition, *, may_defer: bool = False) -> ScopeState:
        """Opens a scope under the current position, without making it current."""
        position = self.ambient.position()
        await self.flush(position.own_scope)
        parent, context = await self.parent_of(position, definition)
        definition, stands_in = self.plan_for_test(definition, parent)
        spawn, traceparent = self.runtime.spawner(), self.ambient.traceparent()
        opening = Deferred(traceparent, self._begin_now)
        if may_defer and not context and _can_wait(definition) and self.transport.is_connected():
            return ScopeState(opening, definition, spawn, None, position.carried)
        request = pb.BeginRequest(definition=definition, parent_context=context)
        await self.open(opening, pb.SessionRequest(begin=request), parent, any_node=not context)
        local_parent = None if stands_in else parent
        scope = ScopeState(opening.outcome(), definition, spawn, local_parent, position.carried)
        scope.enclosed = is_enclosed(position)
        scope.stands_in = stands_in
        scope.under_test = stands_in or (scope.outer is not None and scope.outer.under_test)
        if not scope.owns_resources:
            try:
                scope.marks = {resource: resource.mark() for resource in scope.resources.values()}
            except BaseException:
                scope.abandon("a session could not follow the scope")
                raise
        return scope

    async def open(
        self,
        opening: Deferred,
        request: pb.SessionRequest,
        parent: ScopeState | None = None,
        *,
        any_node: bool = True,
    ) -> pb.SessionResponse:
        """Sends a request that begins a scope, and settles `opening` with that or the error."""
        has_work = request.HasField("execute")

        async def attempt(link: Link) -> pb.SessionResponse:
            hold = link.hold()

            def witness(response: pb.SessionResponse | None) -> None:
                info = response and (response.execute if has_work else response.begin).scope
                if not (info and info.handle) or (response and response.execute.outcome):
                    return link.release(hold)
                hold.handle, hold.last_used = info.handle, time.monotonic()
                if not opening.settle(opened := Opened(info, link, hold)):
                    opened.abandon("its Begin was interrupted")

            try:
                return await self.send(
                    link,
                    request,
                    witness=witness,
                    hangs_up=has_work,
                    traceparent=opening.traceparent,
                )
            except (Error, AnswerLost) as error:
                link.release(hold)
                if isinstance(error, Error):
                    raise
                # Statements may have had effects that no rollback undoes, so they are not resent.
                raise (AnswerLost(link) if has_work else link.failure()) from None

        try:
            return await self.on_a_server(parent, attempt, any_node=any_node)
        except AnswerLost as lost:
            opening.settle(lost.args[0].failure())
            raise
        except Error as error:
            opening.settle(error)
            raise
        except BaseException:
            opening.give_up(never_begun(INTERRUPTED if has_work else "its Begin was interrupted"))
            raise

    def _begin_now(self, scope: ScopeState) -> None:
        # Bounded, since the caller that is beginning it may need the event loop that this blocks.
        drive(replace(self, runtime=Blocking())._begin_deferred(scope, self.connect_timeout))

    async def _begin_deferred(self, scope: ScopeState, timeout: float | None = None) -> None:
        if (late := scope.deferred) is None:
            return
        if late.claim():
            await self.open(
                late, pb.SessionRequest(begin=pb.BeginRequest(definition=scope.definition))
            )
        elif not late.result.done():
            await self.runtime.wait(late.result, timeout)
        late.outcome()

    async def ready(self, scope: ScopeState) -> None:
        """Before any operation: begins the scope, and frees its transaction's connection."""
        await self._begin_deferred(scope)
        for stream in scope.streams.copy():
            stream.spool()
            await self.runtime.wait(stream.status)
            scope.streams.pop(stream, None)

    async def _begin_with(
        self, scope: ScopeState, request: pb.SessionRequest
    ) -> pb.SessionResponse | None:
        """Sends the scope's Begin with these statements, if it can."""
        late = scope.deferred
        if late is None or scope.is_watched or not fits_beside_begin(request):
            return None
        if late.traceparent != self.ambient.traceparent() or not late.claim():
            return None
        request.execute.begin.definition.CopyFrom(scope.definition)
        request.execute.keep_scope = True
        try:
            response = await self.open(late, request)
        except AnswerLost:
            late.outcome()
            raise
        if response.execute.HasField("error"):
            raise from_message(response.execute.error)
        return response

    async def perform(self, scope: ScopeState, request: pb.SessionRequest) -> pb.SessionResponse:
        """Runs an operation in an open scope."""
        try:
            if scope.deferred is not None or scope.streams:
                if (response := await self._begin_with(scope, request)) is not None:
                    return response
                await self.ready(scope)
            opened = scope.opened
            getattr(request, str(request.WhichOneof("operation"))).handle = opened.info.handle
            opened.hold.last_used = time.monotonic()
            return await self.send(opened.link, request)
        except AnswerLost:
            raise lost_in(scope) from None
        except NodeLost:
            scope.condemn(NODE_LOST)
            raise
        except Error:
            raise
        except BaseException:
            # The server marks the transaction only if the statement was still running.
            scope.condemn(INTERRUPTED)
            raise

    async def get_outcome(self, subject: pb.GetOutcomeRequest) -> Outcome:
        async def ask(link: Link) -> Outcome:
            hold = link.hold()
            try:
                response = await self.send(link, pb.SessionRequest(get_outcome=subject))
            except AnswerLost:
                raise link.failure() from None
            finally:
                link.release(hold)
            return Outcome(response.get_outcome.outcome)

        return await self.on_a_server(None, ask)


def _can_wait(definition: pb.Definition) -> bool:
    """With a timeout or a key, the moment of the Begin matters."""
    is_timed = definition.timeout_ms or definition.idempotency_key
    return definition.propagation in _ROOTS and not is_timed


def fits_beside_begin(request: pb.SessionRequest) -> bool:
    return request.HasField("execute") and request.ByteSize() <= MAX_STREAMED_BYTES


def is_enclosed(position: Position) -> bool:
    if position.scope is None:
        return bool(position.incoming)
    return position.scope.enclosed or position.scope.kind is not ScopeKind.NONE


def lost_in(scope: ScopeState) -> Error:
    """The error for a statement whose answer was lost with the connection."""
    if scope.kind is ScopeKind.NONE:
        return outcome_unknown(
            "the connection to txcoord ended under a statement with no transaction, "
            "which may have committed; check the data"
        )
    return scope.link.failure()
