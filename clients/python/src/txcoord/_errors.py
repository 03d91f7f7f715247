"""Errors, one class for each reason."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


class Error(Exception):
    """The base of txcoord's errors, and the class of any reason newer than this client."""

    reason: str = "UNKNOWN"

    def __init__(
        self, message: str, *, metadata: Mapping[str, str] | None = None, reason: str | None = None
    ) -> None:
        super().__init__(message)
        self.message = message
        self.metadata: Mapping[str, str] = dict(metadata or {})
        if reason:
            self.reason = reason

    @property
    def retryable(self) -> bool:
        """Whether rerunning the whole transaction is safe and may help."""
        return self.metadata.get("retryable") == "true"

    @property
    def sqlstate(self) -> str | None:
        return self.metadata.get("sqlstate") or None

    @property
    def constraint(self) -> str | None:
        return self.metadata.get("constraint") or None

    @property
    def transaction_id(self) -> str | None:
        return self.metadata.get("transaction_id") or None

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


class Checked(Exception):
    """Derive from this for an expected outcome, which commits unless `rollback_for` names it."""


class InvalidRequest(Error):
    """The request is malformed."""

    reason = "INVALID_REQUEST"


class ForbiddenStatement(Error):
    """The SQL would control the transaction."""

    reason = "FORBIDDEN_STATEMENT"


class IllegalTransactionState(Error):
    """MANDATORY or NEVER is violated, or a savepoint has no transaction."""

    reason = "ILLEGAL_TRANSACTION_STATE"


class IncompatibleDefinition(Error):
    """Stronger isolation is asked of an existing transaction."""

    reason = "INCOMPATIBLE_DEFINITION"


class RollbackOnly(Error):
    """A savepoint is asked of a transaction that can only roll back."""

    reason = "ROLLBACK_ONLY"


class ScopeBusy(Error):
    """Another scope held the call up for too long."""

    reason = "SCOPE_BUSY"


class ScopeEnded(Error):
    """The scope has ended, or an ancestor rolled it back."""

    reason = "SCOPE_ENDED"


class SqlError(Error):
    """The database refused a statement or the commit."""

    reason = "SQL_ERROR"


class UnexpectedRollback(Error):
    """The scope was to commit, but had been marked and rolled back."""

    reason = "UNEXPECTED_ROLLBACK"


class RowCountMismatch(Error):
    """`expect_rows` was not met."""

    reason = "ROW_COUNT_MISMATCH"


class ProgramFailed(Error):
    """A `Fail` step ended a program."""

    reason = "PROGRAM_FAILED"


class TransactionTimedOut(Error):
    """The timeout or the idle timeout passed."""

    reason = "TRANSACTION_TIMED_OUT"


class WorkerLost(Error):
    """The database connection failed, and the transaction is rolled back."""

    reason = "WORKER_LOST"


class NodeLost(Error):
    """In a cluster, the node that held the scope, or was to begin it, is gone or out of reach."""

    reason = "NODE_LOST"


class PoolDeadlock(Error):
    """Every connection is held by a transaction that waits for another."""

    reason = "POOL_DEADLOCK"


class SelfDeadlock(Error):
    """A statement waits for a lock of a transaction that is suspended for it."""

    reason = "SELF_DEADLOCK"


class DistributedDeadlock(Error):
    """Transactions wait for each other across data sources."""

    reason = "DISTRIBUTED_DEADLOCK"


class AlreadyCommitted(Error):
    """The idempotency key has committed before: a child's, if the metadata has `child`."""

    reason = "ALREADY_COMMITTED"


class UnknownScope(Error):
    """The server never issued the context, or has forgotten it."""

    reason = "UNKNOWN_SCOPE"


class PoolTimeout(Error):
    """No connection came free in time."""

    reason = "POOL_TIMEOUT"


class LimitExceeded(Error):
    """One of the server's limits is passed."""

    reason = "LIMIT_EXCEEDED"


class OutcomeUnknown(Error):
    """The work may or may not have committed."""

    reason = "OUTCOME_UNKNOWN"


class Cancelled(Error):
    """The operation was cancelled."""

    reason = "CANCELLED"


class ShuttingDown(Error):
    """The server is draining, and begins no root scope."""

    reason = "SHUTTING_DOWN"


class Unauthenticated(Error):
    """The token is missing or unknown."""

    reason = "UNAUTHENTICATED"


class PermissionDenied(Error):
    """The token may not do that."""

    reason = "PERMISSION_DENIED"


class ConnectionLost(Error):
    """The server is out of reach. Scopes that were open on the connection are rolled back."""

    reason = "CONNECTION_LOST"


class UsageError(Error):
    """The client was used in a way that cannot work."""

    reason = "USAGE_ERROR"


BY_REASON: dict[str, type[Error]] = {kind.reason: kind for kind in Error.__subclasses__()}


def from_message(error: Any) -> Error:
    """Reads a `txcoord.v1.Error`."""
    return from_parts(error.reason, error.message, error.metadata)


def from_parts(reason: str, message: str, metadata: Mapping[str, str]) -> Error:
    return BY_REASON.get(reason, Error)(message, metadata=metadata, reason=reason)


def connection_lost(message: str) -> ConnectionLost:
    return ConnectionLost(message, metadata={"retryable": "true"})


def forked() -> UsageError:
    return UsageError("this scope belongs to the process that this one was forked from")


def outcome_unknown(message: str, transaction_id: str | None = None) -> OutcomeUnknown:
    metadata = {"transaction_id": transaction_id} if transaction_id else {}
    return OutcomeUnknown(message, metadata={"retryable": "false", **metadata})


def is_retryable(error: BaseException | None, unrelated: BaseException | None) -> bool:
    """Asks the nearest txcoord error that led to this one.

    `unrelated` was already being handled when the work began, so it is context but no cause.
    """
    seen = set()
    while error is not None and error is not unrelated and id(error) not in seen:
        if isinstance(error, Error):
            return error.retryable
        seen.add(id(error))
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return False
