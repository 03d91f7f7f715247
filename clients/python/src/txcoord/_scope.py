"""What the client remembers of open scopes and their transactions."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from ._link import Hold, Link
from ._proto import transaction_pb2 as pb
from ._runtime import Job


class ScopeKind(enum.Enum):
    NEW = 1
    JOINED = 2
    SAVEPOINT = 3
    NONE = 4


class Outcome(enum.Enum):
    COMMITTED = 1
    ROLLED_BACK = 2
    PENDING = 3
    NO_TRANSACTION = 4
    UNKNOWN = 5

    @classmethod
    def _missing_(cls, value: object) -> Outcome:
        return cls.UNKNOWN


class Phase(enum.Enum):
    BEFORE_COMMIT = "before-commit"
    AFTER_COMMIT = "after-commit"
    AFTER_ROLLBACK = "after-rollback"


class Resource(Protocol):
    """State that must follow the transaction: an ORM session. Only `flush` may do I/O."""

    @property
    def intact(self) -> bool:
        """False once it has lost changes that it was asked to write."""

    async def flush(self) -> None: ...

    def mark(self) -> object:
        """Notes a point to go back to."""

    def keep(self, mark: object) -> None: ...

    def undo(self, mark: object) -> None:
        """Goes back to a mark. None stands for the time before the resource existed."""

    def close(self, kept: bool) -> None: ...


Marks = dict[Resource, object]
_ticks = itertools.count()


@dataclass(eq=False)
class Callback:
    phase: Phase
    function: Callable[[], object]
    scope: ScopeState
    tick: int = field(default_factory=_ticks.__next__)


@dataclass(eq=False)
class Savepoint:
    name: str
    marks: Marks
    doom: str | None
    marked: bool
    tick: int = field(default_factory=_ticks.__next__)


@dataclass(eq=False)
class Transaction:
    """The part of a transaction that is in this process, under one outermost scope."""

    callbacks: list[Callback] = field(default_factory=list)
    # Its outermost scope has run the before-commit callbacks, and is ending.
    closing: bool = False


class ScopeState:
    """`carried` says that the parent belongs to another task or thread."""

    def __init__(
        self,
        info: pb.Scope,
        definition: pb.Definition,
        link: Link,
        hold: Hold,
        spawn: Callable[[Job], None],
        parent: ScopeState | None,
        carried: bool,
    ) -> None:
        self.info = info
        self.kind = ScopeKind(info.kind)
        self.definition = definition
        self.link = link
        self.hold = hold
        self.spawn = spawn
        # The nearest local scope in the same transaction.
        self.outer = parent if self.kind in (ScopeKind.JOINED, ScopeKind.SAVEPOINT) else None
        self.transaction: Transaction = self.outer.transaction if self.outer else Transaction()
        # Sessions are not safe to share between tasks, so a carried scope has its own.
        self.owns_resources = self.outer is None or carried
        self.resources: dict[object, Resource] = (
            {} if self.outer is None or carried else self.outer.resources
        )
        self.marks: Marks = {}
        self.savepoints: list[Savepoint] = []
        # Its children in other tasks that began after its latest savepoint, and are still open.
        self.carried_children: set[ScopeState] = set()
        # Its parent has gone back to a savepoint, which ended it on the server.
        self.cut_off = False
        # Whether a transaction encloses it, even a suspended one or a caller's.
        self.enclosed = False
        # In a test's transaction, and standing in for a transaction of its own there.
        self.under_test = False
        self.stands_in = False
        self.rollback_only = False
        # Its transaction is known to be rollback-only.
        self.marked = False
        # Why it must not commit, for a cause that the server cannot see.
        self.doom: str | None = None
        self.ended = False
        self.outcome: Outcome | None = None
        self.view = Scope(self)
        if self.outer is not None and carried:
            self.outer.carried_children.add(self)

    def lineage(self) -> Iterator[ScopeState]:
        """Itself, and then the local scopes that enclose it in the same transaction."""
        scope: ScopeState | None = self
        while scope is not None:
            yield scope
            scope = scope.outer

    @property
    def is_undone(self) -> bool:
        """Whether its work is lost, even if the transaction commits."""
        return any(each.cut_off or each.outcome is Outcome.ROLLED_BACK for each in self.lineage())

    def condemn(self, why: str) -> None:
        """Keeps this scope's work from committing, in whichever scope now answers for it."""
        scope: ScopeState | None = self
        while scope is not None and scope.ended:
            scope = scope.outer if scope.outcome is Outcome.PENDING else None
        if scope is not None and scope.kind is not ScopeKind.NONE:
            scope.doom = scope.doom or why

    def abandon(self, why: str) -> None:
        """Rolls back without waiting or locking, so that a finalizer may call it."""
        self.link.post(rollback_request(self.info.handle, why))
        self.link.release(self.hold)


def rollback_request(handle: str, why: str) -> pb.SessionRequest:
    return pb.SessionRequest(rollback=pb.RollbackRequest(handle=handle, reason=why))


class Scope:
    """Facts about a scope. It gives no access to it, so it is safe to log and to pass around."""

    def __init__(self, state: ScopeState) -> None:
        self._state = state

    @property
    def name(self) -> str:
        return self._state.definition.name

    @property
    def kind(self) -> ScopeKind:
        return self._state.kind

    @property
    def transaction_id(self) -> str | None:
        return self._state.info.transaction_id or None

    @property
    def trace_id(self) -> str | None:
        return self._state.info.trace_id or None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The options that have no effect here, such as `read_only` on a joined scope."""
        return tuple(self._state.info.warnings)

    @property
    def outcome(self) -> Outcome | None:
        """How it ended, or None while it is open."""
        return self._state.outcome

    def __repr__(self) -> str:
        return f"<Scope {self.name!r} {self.kind.name} transaction_id={self.transaction_id}>"
