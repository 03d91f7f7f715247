"""What the decorators and with blocks of both clients share."""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from ._ambient import Position, request_scopes
from ._core import Core, is_enclosed
from ._definition import Options, Retry, checked_key, copy_of, define, pauses
from ._ending import end
from ._errors import UsageError, is_retryable
from ._proto import transaction_pb2 as pb
from ._scope import Outcome, Scope, ScopeKind, ScopeState
from ._threads import is_entering_for_another
from ._warnings import OutsideTransactionWarning, warn

Key = str | Callable[..., str] | None


class Block:
    """One scope, current from `enter` to `exit`."""

    def __init__(self, core: Core, definition: pb.Definition) -> None:
        self._core = core
        self._definition = definition
        self._entered = False
        self.scope: ScopeState | None = None

    async def enter(self) -> Scope:
        if self._entered:
            raise UsageError("a transaction block works once; call transaction() again")
        self._entered = True
        ambient = self._core.ambient
        if not self._core.runtime.is_async and is_entering_for_another():
            _object_to_dependency(ambient.joins_tasks)
        self.scope = await self._core.begin(self._definition, may_defer=True)
        if (of_request := request_scopes.get()) is not None:
            of_request[:] = [*(other for other in of_request if not other.ended), self.scope]
        around = ambient.position()
        inside = Position(self.scope, incoming=around.incoming, traceparent=around.traceparent)
        self._frame = ambient.push(inside)
        return self.scope.view()

    async def exit(self, error: BaseException | None) -> None:
        assert self.scope is not None
        await end(self._core, self.scope, error, lambda: self._core.ambient.pop(self._frame))


def _object_to_dependency(joins_tasks: bool) -> None:
    message = (
        "a transaction that a `def` dependency opens does not reach the handler, whose work would "
        "commit by itself; put @transactional on the handler, or make the dependency `async def` "
        "and give the client join_tasks=True"
    )
    if joins_tasks:
        raise UsageError(message)
    warn(message, OutsideTransactionWarning)


class Declaration:
    """A decorated function's definition, checked when it is decorated."""

    def __init__(
        self, core: Core, function: Any, options: Options, key: Key, retry: Retry | None
    ) -> None:
        name = _check_kind(function, core.runtime.is_async)
        if not isinstance(retry, Retry | None):
            raise TypeError("retry must be a txcoord.Retry")
        self._core = core
        self._function = function
        self._key = key
        self._retry = retry or Retry(attempts=1)
        self._definition = define({"name": name, **options}, None if callable(key) else key)

    def attempts(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Attempts:
        definition = self._definition
        if callable(self._key):
            definition = copy_of(definition)
            definition.idempotency_key = checked_key(self._key(*args, **kwargs))
        return Attempts(self._core, definition, self._retry)

    def check_result(self, block: Block, result: object) -> None:
        """Catches a coroutine or generator that another decorator had disguised."""
        lazy = inspect.iscoroutine(result) or inspect.isasyncgen(result)
        if inspect.isgenerator(result):
            lazy = result.gi_code.co_name != "<genexpr>"
        elif isinstance(
            result, contextlib.AbstractContextManager | contextlib.AbstractAsyncContextManager
        ):
            lazy = _is_generator(inspect.unwrap(self._function))
        if lazy:
            if inspect.iscoroutine(result):
                result.close()
            assert block.scope is not None
            block.scope.condemn("its function returned work that had not run")
            raise TypeError(
                f"{self._definition.name} returned a {type(result).__name__}, "
                "whose body would run after the scope had ended"
            )


class Attempts:
    """The attempts of one call."""

    def __init__(self, core: Core, definition: pb.Definition, retry: Retry) -> None:
        self._core = core
        self._definition = definition
        self._handling = sys.exc_info()[1]
        self._pauses: Iterator[float] = islice(pauses(retry.backoff), retry.attempts - 1)

    def next(self) -> Block:
        self._block = Block(self._core, self._definition)
        return self._block

    async def retries(self, error: Exception) -> bool:
        """Says whether to run the function again, after waiting if so."""
        scope = self._block.scope
        undone = scope is None or (
            (scope.kind is ScopeKind.NEW or scope.stands_in)
            and scope.outcome is Outcome.ROLLED_BACK
        )
        if not undone or is_enclosed(self._core.ambient.position()):
            return False
        pause = next(self._pauses, None)
        if pause is None or not is_retryable(error, self._handling):
            return False
        await self._core.runtime.sleep(pause)
        return True


def _is_generator(function: Any) -> bool:
    return inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)


def body_of(function: Any) -> Any:
    """The function behind a partial or a callable object."""
    while isinstance(function, functools.partial):
        function = function.func
    return function if inspect.isroutine(function) else type(function).__call__


def _check_kind(function: Any, is_async: bool) -> str:
    """Gives the function's name."""
    if isinstance(function, staticmethod | classmethod | property):
        raise TypeError(f"put @transactional below @{type(function).__name__}")
    if isinstance(function, type) or not callable(function):
        raise TypeError("transactional takes a function; give its options by keyword")
    body = body_of(function)
    name = f"{getattr(body, '__module__', '')}.{getattr(body, '__qualname__', '')}"
    if _is_generator(body):
        raise TypeError(
            f"{name} is a generator, whose body would run after the scope had ended; "
            "decorate the function that consumes it"
        )
    if inspect.iscoroutinefunction(body) and not is_async:
        raise TypeError(f"{name} is async, so it needs txcoord.AsyncClient")
    if is_async and not any(map(inspect.iscoroutinefunction, (body, inspect.unwrap(body)))):
        raise TypeError(f"{name} is not async, so it needs txcoord.Client")
    return name
