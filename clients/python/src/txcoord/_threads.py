"""Tells new threads which scope they were started in, so that they can join it or be warned."""

from __future__ import annotations

import functools
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, ContextVar
from types import FrameType
from typing import Any

# Gives a variable, and the value that a thread started now should have.
Inheritance = Callable[[], tuple[ContextVar[Any], object]]

# Replaced and never changed, since any thread may be reading it.
_sources: tuple[weakref.WeakMethod[Inheritance], ...] = ()
_lock = threading.Lock()


def pass_to_threads(inheritance: Inheritance) -> None:
    """New threads, greenlets and executors' jobs get the value, as new tasks do."""
    global _sources
    with _lock:
        _sources = (*(weak for weak in _sources if weak()), weakref.WeakMethod(inheritance))
        _wrap_standard_library()
        if gevent := sys.modules.get("gevent"):
            _hook_greenlets(gevent)


def _values() -> list[tuple[ContextVar[Any], object]]:
    return [method() for weak in _sources if (method := weak()) is not None]


def _inheriting(function: Callable[..., Any]) -> Callable[..., Any]:
    values = _values()

    def run(*args: Any, **kwargs: Any) -> Any:
        tokens = [variable.set(value) for variable, value in values]
        try:
            return function(*args, **kwargs)
        finally:
            for token in tokens:
                token.var.reset(token)

    return run


@functools.cache
def _hook_greenlets(gevent: Any) -> None:
    def inherit(greenlet: Any) -> None:
        for variable, value in _values():
            if value is not None:
                greenlet.gr_context = greenlet.gr_context or Context()
                greenlet.gr_context.run(variable.set, value)

    gevent.Greenlet.add_spawn_callback(inherit)


@functools.cache
def _wrap_standard_library() -> None:
    """Python has no hook for either."""
    start = threading.Thread.start
    submit: Callable[..., Any] = ThreadPoolExecutor.submit

    @functools.wraps(start)
    def start_inheriting(thread: Any) -> None:
        if any(value is not None for _, value in _values()):
            thread.run = _inheriting(thread.run)
        start(thread)

    @functools.wraps(submit)
    def submit_inheriting(executor: Any, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        return submit(executor, _inheriting(function), *args, **kwargs)

    setattr(threading.Thread, "start", start_inheriting)  # noqa: B010
    setattr(ThreadPoolExecutor, "submit", submit_inheriting)  # noqa: B010


def is_entering_for_another() -> bool:
    """Whether this thread's whole job is a context manager's `__enter__`.

    FastAPI runs a `def` dependency so. What that makes current is gone when the handler runs.
    """
    if "anyio" not in sys.modules or threading.current_thread() is threading.main_thread():
        return False
    frame: FrameType | None = sys._getframe()
    while frame is not None and (caller := frame.f_back) is not None:
        module = caller.f_globals.get("__name__", "")
        if frame.f_code.co_name == "__enter__" and module.startswith("anyio."):
            return True
        frame = caller
    return False
