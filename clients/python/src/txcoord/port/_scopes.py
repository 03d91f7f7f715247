"""Opens a scope on the PostgreSQL port, and follows its outcome."""

from __future__ import annotations

import logging
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, TypedDict

from .. import _tracing
from .._errors import InvalidRequest, UsageError
from .._headers import CONTEXT_HEADER, TRACE_HEADER

log = logging.getLogger("txcoord")

# Runs SQL whose placeholders are `{}`, and gives its one value.
Ask = Callable[[str, Sequence[object]], object]

CALLBACK_SECONDS = 600.0
OUTCOME = "SELECT txcoord.outcome(scope_id => {})"

# The caller's, for when the application has no span of its own.
incoming_trace: ContextVar[str] = ContextVar("txcoord.traceparent", default="")

_REFUSAL = re.compile(
    r"\b(UNKNOWN_SCOPE|INVALID_REQUEST)|\b(SCOPE_ENDED|TRANSACTION_TIMED_OUT|INCOMPATIBLE_DEFINITION)"
)


class Options(TypedDict, total=False):
    """The arguments of `txcoord.scope`. The timeout is in seconds."""

    parent: str
    propagation: str
    name: str
    timeout: float
    labels: Sequence[str]
    idempotency_key: str
    require_primary: bool


@dataclass(frozen=True)
class Opened:
    context: str
    kind: str
    id: str

    @property
    def leaves_outcome_to_owner(self) -> bool:
        return self.kind in ("joined", "savepoint")


def traceparent() -> str:
    return _tracing.active() or incoming_trace.get()


def headers_for(context: str) -> dict[str, str]:
    headers = {CONTEXT_HEADER: context, TRACE_HEADER: traceparent()}
    return {name: value for name, value in headers.items() if value}


def open_scope(ask: Ask, options: Options) -> Opened:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unknown option {min(unknown)!r}")
    # To txcoord an empty key means none, which would drop the protection unnoticed.
    if "idempotency_key" in options and not options["idempotency_key"]:
        raise ValueError("an idempotency key must be a string that is not empty")
    labels = options.get("labels", ())
    arguments = (
        options.get("parent", ""),
        options.get("propagation", "REQUIRED"),
        options.get("name", ""),
        math.ceil(1000 * options.get("timeout", 0)),
        [labels] if isinstance(labels, str) else list(labels),
        options.get("idempotency_key", ""),
        traceparent(),
        options.get("require_primary", False),
    )
    context = ask("SELECT txcoord.scope({}, {}, {}, {}, {}, {}, {}, {})", arguments)
    if not options.get("parent") and "propagation" not in options:
        return Opened(str(context), "new", "")
    kind, scope_id = ask("SELECT txcoord.kind()", ()), ask("SELECT txcoord.scope_id()", ())
    return Opened(str(context), str(kind), str(scope_id))


def check_still_open(driver_connection: Any) -> None:
    """SQL can end a block behind its framework's back, and what followed would commit by itself."""
    if hasattr(driver_connection, "is_in_transaction"):
        is_open = driver_connection.is_in_transaction()
    else:
        is_open = driver_connection.info.transaction_status != 0
    if not is_open:
        raise UsageError("this transaction's scope was ended early, as by a COMMIT in its SQL")


def refusal(error: Exception) -> tuple[HTTPStatus, str]:
    """The response for a context that cannot be joined. Any other error is raised again."""
    if isinstance(error, InvalidRequest):
        return HTTPStatus.BAD_REQUEST, error.message
    found = _REFUSAL.search(str(error))
    if found is None:
        raise error
    status = HTTPStatus.BAD_REQUEST if found[1] else HTTPStatus.CONFLICT
    return status, f"the {CONTEXT_HEADER} header cannot be joined: {found[0]}"


def polls(scope_id: str) -> Iterator[float]:
    """Gives the pause before each question about a scope, until it is time to give up."""
    deadline, pause = time.monotonic() + CALLBACK_SECONDS, 0.005
    while time.monotonic() < deadline:
        yield pause
        pause = min(2 * pause, 1.0)
    log.warning("the outcome of scope %s was not seen, so its callbacks are dropped", scope_id)


def await_commit(scope_id: str, ask_outcome: Callable[[], object]) -> bool:
    """Whether the transaction's owner commits this scope's work."""
    for pause in polls(scope_id):
        time.sleep(pause)
        if (outcome := ask_outcome()) in ("COMMITTED", "ROLLED_BACK"):
            return outcome == "COMMITTED"
    return False


def run_callbacks(callbacks: Sequence[Callable[[], object]]) -> None:
    for callback in callbacks:
        try:
            callback()
        except Exception:
            log.exception("an on_commit callback failed")
