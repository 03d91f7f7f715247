"""What `join_tasks` needs to know of threads."""

from __future__ import annotations

import functools
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from types import FrameType
from typing import Any

_variables: weakref.WeakKeyDictionary[object, ContextVar[Any]] = weakref.WeakKeyDictionary()


def pass_to_threads(owner: object, variable: ContextVar[Any]) -> None:
    """New threads and executors' jobs get the variable's value, as new tasks do."""
    _variables[owner] = variable
    _wrap_standard_library()


def _inheriting(function: Callable[..., Any]) -> Callable[..., Any]:
    values = [(variable, variable.get()) for variable in list(_variables.values())]

    def run(*args: Any, **kwargs: Any) -> Any:
        tokens = [variable.set(value) for variable, value in values]
        try:
            return function(*args, **kwargs)
        finally:
            for token in tokens:
                token.var.reset(token)

    return run


@functools.cache
def _wrap_standard_library() -> None:
    """Python has no hook for either."""
    start = threading.Thread.start
    submit: Callable[..., Any] = ThreadPoolExecutor.submit

    @functools.wraps(start)
    def start_inheriting(thread: Any) -> None:
        if any(variable.get() is not None for variable in list(_variables.values())):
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
