"""Which scope is current.

A context variable holds a chain of frames. Tasks and some threads start with a copy of it, so each
frame names its owner and counts for nobody else.
"""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from typing import TypeVar

from . import _tracing
from ._headers import parse_headers
from ._scope import ScopeState

T = TypeVar("T")


@dataclass(frozen=True)
class Position:
    """Where code stands: in a scope, under another task's scope, under a caller's, or nowhere."""

    scope: ScopeState | None = None
    carried: bool = False
    incoming: str = field(default="", repr=False)
    traceparent: str = ""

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


class Ambient:
    def __init__(self) -> None:
        self._top: ContextVar[Frame | None] = ContextVar("txcoord", default=None)
        self.test_scope: ScopeState | None = None

    def position(self) -> Position:
        frame, me = self._top.get(), _owner()
        # Another's frame hides those below it even once closed: what was spawned inside a scope
        # must not fall back to the request's context.
        while frame is not None and frame.closed and frame.owner in (me, None):
            frame = frame.previous
        if frame is None:
            return Position()
        if frame.owner in (me, None):
            return frame.position
        return Position(traceparent=frame.position.traceparent)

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
        return replace(self.position(), carried=True, traceparent=self.traceparent())


def read_headers(headers: Iterable[tuple[str, object]]) -> Position:
    incoming, traceparent = parse_headers(headers)
    return Position(incoming=incoming, traceparent=traceparent)
