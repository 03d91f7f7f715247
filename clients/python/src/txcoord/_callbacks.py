"""Registers and fires a transaction's callbacks."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable

from ._core import Core
from ._errors import UsageError
from ._scope import Callback, Outcome, Phase, ScopeKind, ScopeState
from ._settle import await_outcome

log = logging.getLogger("txcoord")

_PHASE_AFTER = {Outcome.COMMITTED: Phase.AFTER_COMMIT, Outcome.ROLLED_BACK: Phase.AFTER_ROLLBACK}


def register(core: Core, phase: Phase, function: Callable[[], object]) -> None:
    if not callable(function):
        raise TypeError("a callback must be a function that takes no arguments")
    if inspect.iscoroutinefunction(function) and not core.runtime.is_async:
        raise TypeError("an async callback needs txcoord.AsyncClient")
    scope = core.current(f"a {phase.value} callback")
    if scope.kind is ScopeKind.NONE:
        raise UsageError(f"a {phase.value} callback needs a transaction, and this scope has none")
    scope.transaction.callbacks.append(Callback(phase, function, scope))


def take(scope: ScopeState, *, since: int = -1, phase: Phase | None = None) -> list[Callback]:
    """Removes the callbacks of a scope and its descendants, so that none can fire twice."""
    registered, taken = scope.transaction.callbacks, []
    for callback in registered.copy():
        wanted = callback.tick > since and phase in (None, callback.phase)
        if wanted and callback.scope.is_within(scope):
            try:
                registered.remove(callback)
            except ValueError:  # Another thread took it.
                continue
            taken.append(callback)
    return taken


async def fire_before_commit(core: Core, scope: ScopeState) -> None:
    # A callback may register more of them, or change the ORM's objects.
    while due := take(scope, phase=Phase.BEFORE_COMMIT):
        for callback in due:
            await core.runtime.call(callback.function)
        await core.flush(scope)


async def fire(core: Core, callbacks: list[Callback], outcome: Outcome) -> None:
    for callback in callbacks:
        if callback.phase is _PHASE_AFTER.get(outcome):
            try:
                await core.runtime.call(callback.function)
            except Exception:
                log.exception("an %s callback failed", callback.phase.value)


async def fire_after_end(core: Core, scope: ScopeState) -> None:
    """Fires what the end of this scope has decided, if anything."""
    outcome = scope.outcome or Outcome.UNKNOWN
    if not scope.transaction.callbacks:
        return
    if scope.kind is ScopeKind.NEW or (
        scope.kind is ScopeKind.SAVEPOINT and outcome is Outcome.ROLLED_BACK
    ):
        await fire(core, take(scope), outcome)
    elif scope.stands_in:
        await fire(core, take(scope), Outcome.COMMITTED if outcome is Outcome.PENDING else outcome)
    elif scope.outer is None:
        _follow_owner(core, scope, take(scope))
    elif scope.outer.outcome is Outcome.ROLLED_BACK:
        # A carried scope can outlast the one that would have fired its callbacks.
        await fire(core, take(scope), Outcome.ROLLED_BACK)


def _follow_owner(core: Core, scope: ScopeState, callbacks: list[Callback]) -> None:
    async def follow() -> None:
        outcome = await await_outcome(
            core, scope.link, scope.info.transaction_id, core.callback_timeout
        )
        if outcome is Outcome.UNKNOWN:
            log.warning(
                "the end of transaction %s was not seen, so its callbacks are dropped",
                scope.info.transaction_id,
            )
        elif scope.outcome is Outcome.ROLLED_BACK or scope.marked:
            # The owner can have committed only by undoing this work with a savepoint.
            await fire(core, callbacks, Outcome.ROLLED_BACK)
        else:
            await fire(core, callbacks, outcome)

    if callbacks and scope.outcome is not Outcome.UNKNOWN:
        scope.spawn(follow)
