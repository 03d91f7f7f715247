"""Registers and fires a transaction's callbacks."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable

from ._core import Core
from ._errors import UsageError
from ._scope import Callback, Outcome, Phase, ScopeKind, ScopeState
from ._settle import outcome_of_work

log = logging.getLogger("txcoord")

_PHASE_AFTER = {Outcome.COMMITTED: Phase.AFTER_COMMIT, Outcome.ROLLED_BACK: Phase.AFTER_ROLLBACK}
_UNDECIDED = (None, Outcome.UNKNOWN)


def register(core: Core, phase: Phase, function: Callable[[], object]) -> None:
    if not callable(function):
        raise TypeError("a callback must be a function that takes no arguments")
    if inspect.iscoroutinefunction(function) and not core.runtime.is_async:
        raise TypeError("an async callback needs txcoord.AsyncClient")
    scope = core.current(f"a {phase.value} callback", or_joined=True)
    if scope.kind is ScopeKind.NONE:
        raise UsageError(f"a {phase.value} callback needs a transaction, and this scope has none")
    scope.transaction.callbacks.append(Callback(phase, function, scope))


def take(scope: ScopeState, wanted: Callable[[Callback], bool]) -> list[Callback]:
    """Removes callbacks of a scope and its descendants, so that none can fire twice."""
    registered, taken = scope.transaction.callbacks, []
    for callback in registered.copy():
        if wanted(callback) and scope in callback.scope.lineage():
            try:
                registered.remove(callback)
            except ValueError:  # Another thread took it.
                continue
            taken.append(callback)
    return taken


async def fire_before_commit(core: Core, scope: ScopeState) -> None:
    # A callback may register more of them, or change the ORM's objects.
    while due := take(scope, lambda c: c.phase is Phase.BEFORE_COMMIT and not c.scope.is_undone):
        for callback in due:
            await core.runtime.call(callback.function)
        await core.flush(scope)


async def fire(core: Core, callbacks: list[Callback], outcome: Outcome) -> None:
    for callback in callbacks:
        fate = Outcome.ROLLED_BACK if callback.scope.is_undone else outcome
        if callback.phase is _PHASE_AFTER.get(fate):
            try:
                await core.runtime.call(callback.function)
            except Exception:
                log.exception("an %s callback failed", callback.phase.value)


async def fire_after_end(core: Core, scope: ScopeState) -> None:
    """Fires what has been decided for this scope, by its own end or by one that it outlasted."""
    if not scope.transaction.callbacks:
        return
    lineage = list(scope.lineage())
    outermost = lineage[-1]
    if any(map(_has_undone_its_work, lineage)):
        await fire(core, take(scope, lambda _: True), Outcome.ROLLED_BACK)
    elif outermost.outcome in _UNDECIDED:
        return
    elif outermost.outcome is Outcome.COMMITTED or outermost.stands_in:
        await fire(core, take(scope, _is_decided), Outcome.COMMITTED)
    elif callbacks := take(scope, _is_decided):
        scope.spawn(lambda: _follow_owner(core, outermost, callbacks))


def _has_undone_its_work(scope: ScopeState) -> bool:
    """A joined scope's rollback only marks the transaction."""
    undoes = scope.kind is not ScopeKind.JOINED or scope.stands_in
    return undoes and scope.outcome is Outcome.ROLLED_BACK


def _is_decided(callback: Callback) -> bool:
    """Not while a carried scope has yet to learn how it ended. It then fires its own."""
    scope = callback.scope
    return scope.is_undone or all(each.outcome not in _UNDECIDED for each in scope.lineage())


async def _follow_owner(core: Core, scope: ScopeState, callbacks: list[Callback]) -> None:
    transaction_id = scope.info.transaction_id
    outcome = await outcome_of_work(core, scope)
    if outcome is Outcome.UNKNOWN:
        log.warning(
            "the end of transaction %s was not seen, so its callbacks are dropped", transaction_id
        )
    else:
        await fire(core, callbacks, outcome)
