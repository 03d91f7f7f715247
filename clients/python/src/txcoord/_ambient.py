"""Which scope is current.

A context variable holds a chain of frames. Tasks and some threads start with a copy of it, so each
frame names its owner. It counts for others only under `join_tasks`.
"""

from __future__ import annotations

import asyncio
import contextlib
import threading
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from typing import TypeVar

from . import _tracing
from ._headers import parse_headers
from ._scope import Outcome, ScopeKind, ScopeState
from ._threads import pass_to_threads

T = TypeVar("T")


@dataclass(frozen=True)
class Position:
    """Where code stands: in a scope, under another task's scope, under a caller's, or nowhere."""

    scope: ScopeState | None = None
    carried: bool = False
    incoming: str = field(default="", repr=False)
    traceparent: str = ""
    # It is carried because of `join_tasks`.
    joined: bool = False
    # The scope that this task or thread was started in, and is outside of.
    left: ScopeState | None = field(default=None, compare=False)

    @property
    def usable_scope(self) -> ScopeState | None:
        """For what a joined task may do as well as the scope's own."""
        is_usable = self.joined and self.scope is not None and not self.scope.ended
        return self.scope if is_usable else self.own_scope

    @property
    def own_scope(self) -> ScopeState | None:
        return None if self.carried else self.scope

    @property
    def context(self) -> str:
        return self.scope.info.context if self.scope else self.incoming


@dataclass(eq=False)
class Frame:
    position: Position
    # None opens it to every task and thread that has a copy.
    owner: object
    previous: Frame | None
    closed: bool = False
    # Its end does not close it to those who have a copy.
    lingers: bool = False


def _owner() -> object:
    try:
        return asyncio.current_task() or threading.current_thread()
    except RuntimeError:
        return threading.current_thread()


_NOWHERE = Position()

# The scopes that have been opened for the ASGI request in hand, in any task and on any client.
request_scopes: ContextVar[list[ScopeState] | None] = ContextVar("txcoord.scopes", default=None)


def _may_be_undone(scope: ScopeState) -> bool:
    """Whether it is open, or has ended in a way that its remaining tasks should share."""
    kept = (Outcome.COMMITTED, Outcome.PENDING)
    return scope.kind is not ScopeKind.NONE and scope.outcome not in kept


# Those of each server's clients. A tuple is replaced and never changed, as any thread may read it.
_by_address: dict[str, tuple[weakref.ref[Ambient], ...]] = {}


class Ambient:
    def __init__(self, joins_tasks: bool = False, address: str = "") -> None:
        self.joins_tasks = joins_tasks
        self._address = address
        if address:
            others = (weak for weak in _by_address.get(address, ()) if weak())
            _by_address[address] = (*others, weakref.ref(self))
        self._top: ContextVar[Frame | None] = ContextVar("txcoord", default=None)
        self.test_scope: ScopeState | None = None
        pass_to_threads(self._inheritance)

    def _inheritance(self) -> tuple[ContextVar[Frame | None], Frame | None]:
        top = self._top.get()
        # A shared frame would make the thread join, which only `join_tasks` may do.
        return self._top, top if top and (self.joins_tasks or top.owner is not None) else None

    def position(self) -> Position:
        frame = self._top.get()
        if frame is None:
            return _NOWHERE
        me = _owner()
        # Another's frame hides those below it even once closed: what was spawned inside a scope
        # must not fall back to the request's context.
        while frame is not None and frame.closed and frame.owner in (me, None):
            frame = frame.previous
        if frame is None:
            return _NOWHERE
        if frame.owner in (me, None):
            return frame.position
        return self._seen_by_another(frame)

    def is_in_another_clients_transaction(self) -> bool:
        """Only for a client of the same server, since only that one could have been meant."""
        for weak in _by_address.get(self._address, ()):
            if (other := weak()) is not None and other is not self:
                there = other.position()
                if there.incoming or there.left or (there.scope and _may_be_undone(there.scope)):
                    return True
        return False

    def _seen_by_another(self, top: Frame) -> Position:
        frame: Frame | None = top
        while frame is not None:
            scope = frame.position.scope
            # The server refuses work under a scope that has rolled back.
            if not frame.closed or (scope is not None and _may_be_undone(scope)):
                break
            frame = frame.previous if scope is not None else None
        if frame is not None and self.joins_tasks:
            return replace(frame.position, carried=True, joined=True)
        scope = frame.position.scope if frame else None
        left = scope if scope is not None and _may_be_undone(scope) else None
        return Position(traceparent=top.position.traceparent, left=left)

    def push(self, position: Position, *, shared: bool = False) -> Frame:
        frame = Frame(position, None if shared else _owner(), self._top.get())
        self._top.set(frame)
        return frame

    def pop(self, frame: Frame) -> None:
        """Works out of order and from any context, as when a generator is collected."""
        frame.closed = frame.closed or not frame.lingers
        if self._top.get() is frame:
            self._top.set(frame.previous)

    @contextlib.contextmanager
    def at(self, position: Position, *, shared: bool = False) -> Iterator[Frame]:
        frame = self.push(position, shared=shared)
        try:
            with _tracing.continuing(position.traceparent):
                yield frame
        finally:
            self.pop(frame)

    def steps(
        self, position: Position, start: Callable[[], Iterable[T]]
    ) -> Generator[T, None, None]:
        """Iterates at a position, which does not leak to the consumer between items."""
        context, stack = copy_context(), contextlib.ExitStack()
        frame = context.run(stack.enter_context, self.at(position))
        try:
            items = context.run(lambda: iter(start()))
            if isinstance(items, Generator):
                stack.callback(items.close)
            while True:
                # A server may fetch each item in another thread of its pool.
                frame.owner = _owner()
                try:
                    item = context.run(next, items)
                except StopIteration:
                    return
                yield item
        finally:
            context.run(stack.close)

    def traceparent(self) -> str:
        return _tracing.active() or self.position().traceparent

    def to_carry(self) -> Position:
        return replace(self.position(), carried=True, joined=False, traceparent=self.traceparent())


def read_headers(headers: Iterable[tuple[str, object]]) -> Position:
    incoming, traceparent = parse_headers(headers)
    return Position(incoming=incoming, traceparent=traceparent)
