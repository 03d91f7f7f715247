"""A root scope whose Begin travels with its first statement."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from dataclasses import dataclass
from typing import Any

from ._errors import Error, connection_lost, forked
from ._link import Hold, Link
from ._proto import transaction_pb2 as pb


@dataclass(frozen=True)
class Opened:
    info: pb.Scope
    link: Link
    hold: Hold

    def abandon(self, why: str) -> None:
        """Rolls back without waiting or locking, so that a finalizer may call it."""
        self.link.post(rollback_request(self.info.handle, why))
        self.link.release(self.hold)


def rollback_request(handle: str, why: str) -> pb.SessionRequest:
    return pb.SessionRequest(rollback=pb.RollbackRequest(handle=handle, reason=why))


class Deferred:
    def __init__(self, traceparent: str, begin_now: Callable[[Any], None]) -> None:
        # Of the place where the scope was entered.
        self.traceparent = traceparent
        # Takes the scope. It blocks, and so is only for what cannot await.
        self.begin_now = begin_now
        self.result: Future[Opened | Error] = Future()
        self._claim = threading.Lock()
        self._process = os.getpid()

    def claim(self) -> bool:
        """True for the one caller that is to send the Begin."""
        if self._process != os.getpid():
            raise forked()
        return self._claim.acquire(blocking=False)

    def settle(self, result: Opened | Error) -> bool:
        """Only the first result counts."""
        with contextlib.suppress(InvalidStateError):
            self.result.set_result(result)
            return True
        return False

    def give_up(self, error: Error) -> None:
        """The scope is rolled back, whether or not it has begun by now."""
        self._claim.acquire(blocking=False)
        if not self.settle(error) and isinstance(opened := self.result.result(), Opened):
            opened.abandon(error.message)

    def outcome(self) -> Opened:
        if not self.result.done():
            raise connection_lost("the scope has yet to begin")
        if isinstance(result := self.result.result(), Error):
            raise result
        return result
