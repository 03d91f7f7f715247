"""What the client remembers of open scopes and their transactions."""

from __future__ import annotations

import contextlib
import enum
import itertools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from ._chunks import Chunks
from ._deferred import Deferred, Opened
from ._errors import Error, UnexpectedRollback
from ._link import Link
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
        opened: Opened | Deferred,
        definition: pb.Definition,
        spawn: Callable[[Job], None],
        parent: ScopeState | None,
        carried: bool,
    ) -> None:
        self._opened = opened
        self.kind = ScopeKind(opened.info.kind) if isinstance(opened, Opened) else ScopeKind.NEW
        self.definition = definition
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
        # The queries that may still hold the transaction's connection.
        self.streams: dict[Chunks, ScopeState] = self.outer.streams if self.outer else {}
        self._view: Callable[[], Scope | None] = lambda: None
        if self.outer is not None and carried:
            self.outer.carried_children.add(self)

    @property
    def deferred(self) -> Deferred | None:
        """Set until it has begun, and for good if that fails."""
        late = self._opened
        if isinstance(late, Opened):
            return None
        if late.result.done() and isinstance(opened := late.result.result(), Opened):
            self._opened = opened
            return None
        return late

    @property
    def opened(self) -> Opened:
        """Blocks to begin the scope, unless `Core.ready` has been awaited."""
        if (late := self.deferred) is not None:
            late.begin_now(self)
            return self.opened
        assert isinstance(self._opened, Opened)
        return self._opened

    @property
    def info(self) -> pb.Scope:
        return self.opened.info

    @property
    def link(self) -> Link:
        return self.opened.link

    @property
    def is_watched(self) -> bool:
        """Whether the application has kept its `Scope`, and so may ask for the ids at any time."""
        return self._view() is not None

    def view(self) -> Scope:
        view = self._view() or Scope(self)
        self._view = weakref.ref(view)
        return view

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

    def cancel_streams(self) -> None:
        for stream, scope in self.streams.copy().items():
            if self in scope.lineage():
                self.streams.pop(stream, None)
                stream.cancel()

    def abandon(self, why: str) -> None:
        """Rolls back without waiting or locking, so that a finalizer may call it."""
        self.cancel_streams()
        if (late := self.deferred) is None:
            self.opened.abandon(why)
        else:
            late.give_up(never_begun(why))


def never_begun(why: str) -> Error:
    metadata = {"cause": why, "retryable": "false"}
    return UnexpectedRollback(f"the scope was rolled back, because {why}", metadata=metadata)


class Scope:
    """Facts about a scope. It gives no access to it, so it is safe to log and to pass around."""

    def __init__(self, state: ScopeState) -> None:
        self._state = state

    @property
    def _info(self) -> pb.Scope:
        # The scope's statements and its end raise why it could not begin.
        with contextlib.suppress(Error):
            return self._state.info
        return pb.Scope()

    @property
    def name(self) -> str:
        return self._state.definition.name

    @property
    def kind(self) -> ScopeKind:
        return self._state.kind

    @property
    def transaction_id(self) -> str | None:
        return self._info.transaction_id or None

    @property
    def trace_id(self) -> str | None:
        return self._info.trace_id or None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The options that have no effect here, such as `read_only` on a joined scope."""
        return tuple(self._info.warnings)

    @property
    def outcome(self) -> Outcome | None:
        """How it ended, or None while it is open."""
        return self._state.outcome

    def __repr__(self) -> str:
        return f"<Scope {self.name!r} {self.kind.name} transaction_id={self.transaction_id}>"
