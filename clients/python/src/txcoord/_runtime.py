"""The two ways to wait. All other logic is written once, as coroutines, on top of these.

Under `Blocking` a coroutine never suspends, so `drive` can run it with no event loop.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import inspect
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar, cast

T = TypeVar("T")
Job = Callable[[], Coroutine[Any, Any, None]]


class Source(Protocol):
    def read_until(self, future: Future[Any], timeout: float | None) -> bool: ...

    def follow(self, future: Future[Any]) -> None: ...


class Reply(Future[T]):
    """A future that comes true only if someone reads its connection."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source


class Runtime(Protocol):
    is_async: bool

    async def wait(self, future: Future[Any], timeout: float | None = None) -> None:
        """Returns when the future is done or the time is up. Never cancels the future."""

    async def sleep(self, seconds: float) -> None: ...

    async def offload(self, function: Callable[[], T]) -> T:
        """Calls a function that blocks."""

    async def call(self, callback: Callable[[], object]) -> None: ...

    def spawner(self) -> Callable[[Job], None]:
        """Gives a way to start jobs in the background, outside any scope, from any thread."""


def drive(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return cast(T, stop.value)
    raise AssertionError("a blocking operation was suspended")


def start_thread(name: str, target: Callable[[], object]) -> threading.Thread:
    thread = threading.Thread(target=target, name=f"txcoord-{name}", daemon=True)
    # From an empty context, so that it inherits no scope.
    contextvars.Context().run(thread.start)
    return thread


class Blocking:
    is_async = False

    async def wait(self, future: Future[Any], timeout: float | None = None) -> None:
        if isinstance(future, Reply):
            if future.source.read_until(future, timeout):
                return
            future.source.follow(future)
        done = threading.Lock()
        done.acquire()
        future.add_done_callback(lambda _: done.release())
        done.acquire(timeout=-1 if timeout is None else max(timeout, 0))

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, function: Callable[[], T]) -> T:
        return function()

    async def call(self, callback: Callable[[], object]) -> None:
        if inspect.iscoroutine(result := callback()):
            result.close()
            raise TypeError("an async callback needs txcoord.AsyncClient")

    def spawner(self) -> Callable[[Job], None]:
        def spawn(job: Job) -> None:
            start_thread("background", lambda: drive(job()))

        return spawn


class Asyncio:
    is_async = True

    def __init__(self) -> None:
        # The loop keeps only weak references to its tasks.
        self._tasks: set[asyncio.Task[None]] = set()

    async def wait(self, future: Future[Any], timeout: float | None = None) -> None:
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[None] = loop.create_future()

        def wake() -> None:
            if not waiter.done():
                waiter.set_result(None)

        future.add_done_callback(lambda _: _schedule(loop, wake))
        if isinstance(future, Reply):
            future.source.follow(future)
        timer = None if timeout is None else loop.call_later(timeout, wake)
        try:
            await waiter
        finally:
            if timer:
                timer.cancel()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def offload(self, function: Callable[[], T]) -> T:
        # Not the loop's executor: calls that wait for locks could fill it, and starve their holder.
        future: Future[T] = Future()

        def work() -> None:
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

        start_thread("offload", work)
        await self.wait(future)
        return future.result()

    async def call(self, callback: Callable[[], object]) -> None:
        if inspect.isawaitable(result := callback()):
            await result

    def spawner(self) -> Callable[[Job], None]:
        loop = asyncio.get_running_loop()

        def start(job: Job) -> None:
            task = loop.create_task(job())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

        return lambda job: _schedule(loop, lambda: start(job))


def _schedule(loop: asyncio.AbstractEventLoop, callback: Callable[[], None]) -> None:
    with contextlib.suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
        loop.call_soon_threadsafe(callback, context=contextvars.Context())
