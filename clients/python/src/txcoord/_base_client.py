"""The part of a client that never waits, and so is the same with and without asyncio."""

from __future__ import annotations

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar, cast

from ._ambient import Ambient, read_headers
from ._callbacks import register
from ._core import Core
from ._declarative import body_of
from ._proto import transaction_pb2 as pb
from ._runtime import Runtime
from ._scope import Phase, Scope
from ._transport import TLS, Transport, checked_seconds

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=Callable[[], object])


class BaseClient:
    _runtime: ClassVar[Callable[[], Runtime]]

    def __init__(
        self,
        address: str,
        *,
        tls: TLS | None = None,
        token: str | None = None,
        connect_timeout: float = 10,
        outcome_timeout: float = 30,
        callback_timeout: float = 600,
        ping_interval: float = 10,
        join_tasks: bool = False,
    ) -> None:
        """Connects on first use. Times are in seconds.

        `outcome_timeout` bounds the asking after a lost commit reply, and `callback_timeout` a
        callee's wait for the end of its caller's transaction. A server that leaves a ping
        unanswered for twice `ping_interval` counts as dead.

        With `join_tasks`, a task or thread that is started inside a scope works in that scope's
        transaction. Without it such work commits by itself, with a warning.
        """
        self._core = Core(
            Transport(
                address,
                tls,
                token,
                checked_seconds("connect_timeout", connect_timeout),
                ping_interval,
            ),
            type(self)._runtime(),
            connect_timeout,
            checked_seconds("outcome_timeout", outcome_timeout),
            checked_seconds("callback_timeout", callback_timeout),
            Ambient(join_tasks, address),
        )
        weakref.finalize(self._core, self._core.transport.close)

    def __repr__(self) -> str:
        return f"<txcoord.{type(self).__name__} {self._core.transport.address}>"

    @property
    def current_scope(self) -> Scope | None:
        """The innermost scope that this task or thread has open on this client, or has joined."""
        scope = self._core.ambient.position().usable_scope
        return scope.view() if scope else None

    def before_commit(self, callback: C) -> C:
        """Runs inside the transaction just before it commits. An error rolls it back."""
        register(self._core, Phase.BEFORE_COMMIT, callback)
        return callback

    def after_commit(self, callback: C) -> C:
        """Runs once the transaction has committed. An error is only logged."""
        register(self._core, Phase.AFTER_COMMIT, callback)
        return callback

    def after_rollback(self, callback: C) -> C:
        """Runs once this work has been undone. An error is only logged."""
        register(self._core, Phase.AFTER_ROLLBACK, callback)
        return callback

    @contextlib.contextmanager
    def accept(self, headers: Mapping[str, str] | Iterable[tuple[str, str]]) -> Iterator[None]:
        """Makes a caller's headers the parent of the outermost scopes in a with block."""
        pairs = headers.items() if hasattr(headers, "items") else headers
        with self._core.ambient.at(read_headers(pairs)):
            yield

    async def _carry(self, function: F) -> F:
        ambient, body = self._core.ambient, body_of(function)
        if inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body):
            raise TypeError("a generator cannot be carried; carry the function that consumes it")
        await self._core.flush(ambient.position().own_scope)
        position = ambient.to_carry()
        if position.scope is not None:
            await self._core.ready(position.scope)

        async def finish(coroutine: Any) -> Any:
            with ambient.at(position):
                return await coroutine

        @functools.wraps(function)
        async def carried_async(*args: Any, **kwargs: Any) -> Any:
            return await finish(function(*args, **kwargs))

        @functools.wraps(function)
        def carried(*args: Any, **kwargs: Any) -> Any:
            with ambient.at(position):
                result = function(*args, **kwargs)
            # As from a lambda: its body has yet to run.
            return finish(result) if inspect.iscoroutine(result) else result

        return cast(F, carried_async if inspect.iscoroutinefunction(body) else carried)


def outcome_subject(transaction_id: str | None, key: str | None) -> pb.GetOutcomeRequest:
    if (transaction_id is None) == (key is None):
        raise TypeError("give either a transaction_id or an idempotency_key")
    return pb.GetOutcomeRequest(transaction_id=transaction_id, idempotency_key=key)
