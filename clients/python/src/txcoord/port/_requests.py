"""Begins and ends a request's scope, for a SQLAlchemy engine."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import inspect
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.util import greenlet_spawn

from .._runtime import Asyncio, start_thread
from . import _scopes
from ._engine import Request, ask, note_shared, scope_of, spare_connection

T = TypeVar("T")

runtime = Asyncio()


class Anchor:
    """Holds the request's scope open, so that the caller cannot commit half of its work."""

    def __init__(self, engine: Engine, parent: str) -> None:
        self._engine = engine
        self._connection = spare_connection(engine)
        try:
            options = {"parent": parent, "propagation": "SUPPORTS", "name": "HTTP request"}
            self._connection.execution_options(txcoord=options).begin()
        except BaseException:
            self._connection.close()
            raise
        scope = scope_of(self._connection)
        assert scope is not None
        self.request = Request(scope)

    def end(self, has_succeeded: bool) -> None:
        """With no work to undo, as after a failed NESTED or REQUIRES_NEW, the caller may go on."""
        request = self.request
        if request.has_failed or not has_succeeded:
            request.callbacks.clear()
        with self._connection as connection:
            if request.holds_work and (request.has_failed or not has_succeeded):
                note_shared(connection)
                connection.rollback()
            else:
                connection.commit()

    def follow_in_thread(self) -> None:
        def follow() -> None:
            scope = self.request.scope
            if scope.kind == "none" or _scopes.await_commit(scope.id, self._ask_outcome):
                _scopes.run_callbacks(self.request.callbacks)

        if self.request.callbacks:
            start_thread("on-commit", follow)

    def follow_in_task(self) -> None:
        if self.request.callbacks:
            runtime.spawner()(self._follow)

    async def _follow(self) -> None:
        outcome: object = "COMMITTED"
        if self.request.scope.kind != "none":
            for pause in _scopes.polls(self.request.scope.id):
                await asyncio.sleep(pause)
                outcome = await without_blocking(self._engine, self._ask_outcome)
                if outcome in ("COMMITTED", "ROLLED_BACK"):
                    break
        for callback in self.request.callbacks if outcome == "COMMITTED" else ():
            try:
                if inspect.isawaitable(result := await runtime.offload(callback)):
                    await result
            except Exception:
                _scopes.log.exception("an on_commit callback failed")

    def _ask_outcome(self) -> object:
        with contextlib.suppress(SQLAlchemyError, OSError), spare_connection(self._engine) as spare:
            return ask(spare, _scopes.OUTCOME, [self.request.scope.id])
        return None


async def without_blocking(engine: Engine, function: Callable[[], T]) -> T:
    if engine.dialect.is_async:
        return await greenlet_spawn(function)
    context = contextvars.copy_context()
    return await runtime.offload(lambda: context.run(function))
