"""The heart of both clients: sends operations, opens scopes and runs statements in them."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

from ._ambient import Ambient, Position
from ._definition import copy_of, pauses
from ._errors import (
    ConnectionLost,
    Error,
    NodeLost,
    ShuttingDown,
    UsageError,
    from_message,
    outcome_unknown,
)
from ._headers import CONTEXT_HEADER, TRACE_HEADER
from ._link import Answer, Hold, Link
from ._proto import transaction_pb2 as pb
from ._runtime import Runtime
from ._scope import Outcome, ScopeKind, ScopeState, rollback_request
from ._transport import Transport

T = TypeVar("T")

INTERRUPTED = "a statement was interrupted"
NODE_LOST = "a call in it got NODE_LOST, and may or may not have run"
_INDEPENDENT = (pb.PROPAGATION_REQUIRES_NEW, pb.PROPAGATION_NOT_SUPPORTED, pb.PROPAGATION_NEVER)
_STARTING = (pb.PROPAGATION_UNSPECIFIED, pb.PROPAGATION_REQUIRED, pb.PROPAGATION_NESTED)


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

    def current(self, purpose: str) -> ScopeState:
        scope = self.ambient.position().own_scope
        if scope is None:
            raise UsageError(f"{purpose} needs a scope, and this task or thread has none open")
        return scope

    def parent_of(self, position: Position) -> tuple[ScopeState | None, str]:
        """The local scope, if there is one, and the context under which work would begin."""
        if position.context or self.ambient.test_scope is None:
            return position.scope, position.context
        return self.ambient.test_scope, self.ambient.test_scope.info.context

    async def flush(self, scope: ScopeState | None) -> None:
        if scope is not None:
            for resource in list(scope.resources.values()):
                await resource.flush()

    async def headers(self) -> dict[str, str]:
        position = self.ambient.position()
        await self.flush(position.own_scope)
        headers = {
            CONTEXT_HEADER: self.parent_of(position)[1],
            TRACE_HEADER: self.ambient.traceparent(),
        }
        return {name: value for name, value in headers.items() if value}

    async def send(
        self,
        link: Link,
        request: pb.SessionRequest,
        *,
        timeout: float | None = None,
        on_interrupt: Callable[[Answer], None] | None = None,
    ) -> pb.SessionResponse:
        """An interruption hangs up on the operation, unless `on_interrupt` takes it over."""
        request.traceparent = self.ambient.traceparent()
        answer, hang_up = link.submit(request)
        try:
            await self.runtime.wait(answer, timeout)
        except BaseException:
            if on_interrupt:
                answer.add_done_callback(on_interrupt)
            else:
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

    async def begin(self, definition: pb.Definition) -> ScopeState:
        """Opens a scope under the current position, without making it current."""
        position = self.ambient.position()
        parent, context = self.parent_of(position)
        definition, stands_in = self.plan_for_test(definition, parent)
        await self.flush(position.own_scope)
        request = pb.BeginRequest(definition=definition, parent_context=context)
        link, hold, info = await self.on_a_server(
            parent, lambda link: self._open(link, request), any_node=not context
        )
        local_parent = None if stands_in else parent
        spawn = self.runtime.spawner()
        scope = ScopeState(info, definition, link, hold, spawn, local_parent, position.carried)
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

    async def _open(self, link: Link, begin: pb.BeginRequest) -> tuple[Link, Hold, pb.Scope]:
        def roll_back(answer: Answer) -> None:
            response = answer.result()
            if response is not None and response.HasField("begin"):
                link.post(rollback_request(response.begin.scope.handle, "Begin was interrupted"))

        hold = link.hold()
        try:
            response = await self.send(link, pb.SessionRequest(begin=begin), on_interrupt=roll_back)
        except BaseException as error:
            link.release(hold)
            if isinstance(error, AnswerLost):
                raise link.failure() from None
            raise
        hold.handle = response.begin.scope.handle
        return link, hold, response.begin.scope

    async def perform(self, scope: ScopeState, request: pb.SessionRequest) -> pb.SessionResponse:
        """Runs an operation in an open scope."""
        operation = str(request.WhichOneof("operation"))
        getattr(request, operation).handle = scope.info.handle
        scope.hold.last_used = time.monotonic()
        try:
            return await self.send(scope.link, request)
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
