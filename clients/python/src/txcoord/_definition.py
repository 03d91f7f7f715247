"""What a scope asks for, and how an exception meets its rollback rules."""

from __future__ import annotations

import enum
import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import TypedDict

from ._errors import BY_REASON, Checked
from ._proto import transaction_pb2 as pb

_MAX_UINT32 = 2**32 - 1


class Propagation(enum.Enum):
    REQUIRED = 1
    SUPPORTS = 2
    MANDATORY = 3
    REQUIRES_NEW = 4
    NOT_SUPPORTED = 5
    NEVER = 6
    NESTED = 7


class Isolation(enum.Enum):
    READ_UNCOMMITTED = 1
    READ_COMMITTED = 2
    REPEATABLE_READ = 3
    SERIALIZABLE = 4


class Options(TypedDict, total=False):
    """The keyword arguments that define a scope. A timeout is in seconds."""

    name: str
    propagation: Propagation
    isolation: Isolation | None
    read_only: bool
    timeout: float | timedelta | None
    rollback_for: type[Exception] | Iterable[type[Exception]]
    no_rollback_for: type[Exception] | Iterable[type[Exception]]
    labels: Iterable[str]
    data_source: str
    require_primary: bool


@dataclass(frozen=True, kw_only=True)
class Retry:
    """`attempts` counts the first. The wait starts at `backoff` seconds and doubles up to 1 s."""

    attempts: int = 3
    backoff: float = 0.01

    def __post_init__(self) -> None:
        if not isinstance(self.attempts, int) or self.attempts < 1:
            raise ValueError("attempts must be a whole number, at least 1")
        if not 0 <= self.backoff <= 60:
            raise ValueError("backoff must be from 0 to 60 seconds")


def pauses(first: float = 0.01) -> Iterator[float]:
    """Doubling waits, less a random part of up to half, so that rivals fall out of step."""
    pause, longest = first, max(first, 1.0)
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(pause * 2, longest)


def define(options: Options, idempotency_key: str | None = None) -> pb.Definition:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unknown option {min(unknown)!r}")
    propagation = options.get("propagation", Propagation.REQUIRED)
    if not isinstance(propagation, Propagation):
        raise TypeError("propagation must be a txcoord.Propagation")
    isolation = options.get("isolation")
    if not isinstance(isolation, Isolation | None):
        raise TypeError("isolation must be a txcoord.Isolation")
    labels = options.get("labels", ())
    return pb.Definition(
        name=options.get("name"),
        propagation=f"PROPAGATION_{propagation.name}",
        isolation=f"ISOLATION_{isolation.name}" if isolation else None,
        read_only=options.get("read_only", False),
        timeout_ms=_milliseconds(options.get("timeout")),
        rollback_for=_rule(options.get("rollback_for", ())),
        no_rollback_for=_rule(options.get("no_rollback_for", ())),
        labels=[labels] if isinstance(labels, str) else list(labels),
        data_source=options.get("data_source"),
        idempotency_key=None if idempotency_key is None else checked_key(idempotency_key),
        require_primary=options.get("require_primary", False),
    )


def copy_of(definition: pb.Definition) -> pb.Definition:
    copy = pb.Definition()
    copy.CopyFrom(definition)
    return copy


def checked_key(key: object) -> str:
    # On the wire an empty key means none, which would drop the protection unnoticed.
    if not isinstance(key, str) or not key:
        raise ValueError("an idempotency key must be a string that is not empty")
    return key


def _milliseconds(timeout: float | timedelta | None) -> int:
    if timeout is None:
        return 0
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if not 0 < seconds * 1000 <= _MAX_UINT32:
        raise ValueError("timeout must be above zero and at most 49 days")
    return math.ceil(seconds * 1000)


def _rule(kinds: type[Exception] | Iterable[type[Exception]]) -> list[str]:
    listed = list(kinds) if isinstance(kinds, Iterable) else [kinds]
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in listed):
        raise TypeError("rollback rules take exception classes")
    return [_type_name(kind) for kind in listed]


def _type_name(kind: type) -> str:
    # In a program, the server matches its own errors by their reason.
    reason = vars(kind).get("reason")
    if isinstance(reason, str) and BY_REASON.get(reason) is kind:
        return reason
    return f"{kind.__module__}.{kind.__qualname__}"


def failure_of(error: BaseException) -> pb.Failure:
    """Leaves the message out: it would be exported with the trace, and may quote data."""
    types = [_type_name(kind) for kind in type(error).__mro__[:-1]]
    return pb.Failure(types=types, checked=isinstance(error, Checked))


def commits_despite(definition: pb.Definition, error: BaseException) -> bool:
    """The server's rule, needed here to know whether to flush and run before-commit callbacks."""
    if not isinstance(error, Exception):
        return False
    failure = failure_of(error)
    for name in failure.types:
        if name in definition.rollback_for:
            return False
        if name in definition.no_rollback_for:
            return True
    return failure.checked
