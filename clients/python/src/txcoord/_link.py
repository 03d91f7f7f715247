"""One connection and its Session stream. Threads serve it, so it belongs to no event loop."""

from __future__ import annotations

import itertools
import os
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2

from ._errors import Error, UsageError, connection_lost, from_message
from ._proto import transaction_pb2 as pb
from ._runtime import start_thread

_SERVICE = "/txcoord.v1.TransactionService/"
# A message that the server refuses to read ends the stream, and every scope on it. So a large one
# is a call of its own.
_MAX_STREAMED_BYTES = 60_000
# The stream takes 1,000 operations at once. Past the first figure they become calls of their own,
# except Begin, which ties its scope to the stream and so waits for room under the second.
_CROWDED = 700
_FULL = 850
# Unanswered ones. With no bound they pile up at a slow server, until it drops the connection.
_MAX_KEEP_ALIVES = 32
# Until a KeepAlive has told the server's idle timeout.
_FIRST_QUIET_SECONDS = 0.1

Metadata = tuple[tuple[str, str], ...]
# None stands for an answer that was lost with the connection.
Answer = Future[pb.SessionResponse | None]

_grpc_pid: int | None = None


def is_forked() -> bool:
    return _grpc_pid not in (None, os.getpid())


def claim_process() -> None:
    """gRPC's threads and sockets do not survive a fork, and using them there can hang."""
    global _grpc_pid
    if is_forked():
        raise UsageError(
            "this process was forked after txcoord had connected; fork before the first call, "
            "or start processes with the spawn method"
        )
    _grpc_pid = os.getpid()


@dataclass(eq=False)
class Hold:
    """Keeps a retired link open and, once it has a handle, that scope alive."""

    handle: str = field(default="", repr=False)
    last_used: float = field(default_factory=time.monotonic)


class Link:
    def __init__(self, channel: grpc.Channel, metadata: Metadata) -> None:
        self._channel = channel
        self._metadata = metadata
        self._lock = threading.RLock()
        self._ids = itertools.count(1)
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._pending: dict[int, Answer] = {}
        self._waiting_begins: deque[bytes] = deque()
        self._due: deque[Hold] = deque()
        self._keep_alives: set[int] = set()
        self._holds: set[Hold] = set()
        self._in_use = threading.Event()
        self._ended = threading.Event()
        self._quiet_seconds = _FIRST_QUIET_SECONDS
        self._refusal: pb.Error | None = None
        self.retired = False
        self.why_closed: str | None = None
        session: Any = channel.stream_stream(
            _SERVICE + "Session", None, pb.SessionResponse.FromString
        )
        self._stream = session(iter(self._outbox.get, None), metadata=metadata)
        # Any answer shows that the server has accepted the stream, and this request runs nothing.
        self.greeting, _ = self.submit(pb.SessionRequest(keep_alive=pb.KeepAliveRequest()))
        self.reader = start_thread("session", self._read)
        start_thread("keep-alive", self._keep_alive)

    def hold(self) -> Hold:
        claim_process()
        hold = Hold()
        with self._lock:
            self._holds.add(hold)
        self._in_use.set()
        return hold

    def release(self, hold: Hold) -> None:
        """Takes no lock, so that a finalizer may call it."""
        self._holds.discard(hold)

    def post(self, request: pb.SessionRequest) -> None:
        """Sends a request whose answer nobody awaits. Takes no lock either."""
        request.id = request.id or next(self._ids)
        self._outbox.put(request.SerializeToString())

    def submit(self, request: pb.SessionRequest) -> tuple[Answer, Callable[[], object]]:
        """Gives the answer to come, and a way to hang up. If it raises, nothing was sent."""
        claim_process()
        answer: Answer = Future()
        operation = str(request.WhichOneof("operation"))
        request.id = number = next(self._ids)
        encoded = request.SerializeToString()
        with self._lock:
            if self.why_closed is not None:
                raise self.failure()
            # A program can be nested too deeply for the server to read.
            fits = len(encoded) <= _MAX_STREAMED_BYTES and operation != "run"
            if operation == "begin" or (fits and self._running() < _CROWDED):
                self._pending[number] = answer
                if operation == "begin":
                    self._waiting_begins.append(encoded)
                    self._send_what_fits()
                else:
                    self._outbox.put(encoded)
                return answer, lambda: self.post(pb.SessionRequest(id=number, cancel=pb.Cancel()))
            call = self._call(operation, request)
        call.add_done_callback(lambda _: answer.set_result(self._answer_of(operation, call)))
        return answer, call.cancel

    def query(self, request: pb.QueryRequest, traceparent: str) -> Any:
        claim_process()
        with self._lock:
            if self.why_closed is not None:
                raise self.failure()
            method: Any = self._channel.unary_stream(
                _SERVICE + "Query", pb.QueryRequest.SerializeToString, pb.QueryResponse.FromString
            )
            return method(request, metadata=self._metadata_with(traceparent))

    def error_of(self, call: Any) -> pb.Error | None:
        """The server's error for a failed call. With none, the link is given up."""
        error = _error_info(call)
        if error is None:
            # The work may have run unseen, so its scope must not go on to commit.
            self.close(_describe(call))
        return error

    def failure(self) -> Error:
        if self._refusal is not None:
            return from_message(self._refusal)
        if not self.was_connected():
            return connection_lost(f"could not connect to txcoord ({self.why_closed})")
        return connection_lost(
            f"the connection to txcoord ended ({self.why_closed}), "
            "and the scopes that were open on it are rolled back"
        )

    def was_connected(self) -> bool:
        return self.greeting.done() and self.greeting.result() is not None

    def retire(self) -> None:
        """Closes the link once nothing holds it."""
        self.retired = True
        self._in_use.set()

    def close(self, why: str) -> None:
        with self._lock:
            if self.why_closed is None:
                self.why_closed = why
        self._stream.cancel()

    def _running(self) -> int:
        return len(self._pending) - len(self._waiting_begins)

    def _send_what_fits(self) -> None:
        """Needs the lock."""
        while self._waiting_begins and self._running() < _FULL:
            self._outbox.put(self._waiting_begins.popleft())
        while self._due and len(self._keep_alives) < _MAX_KEEP_ALIVES:
            hold = self._due.popleft()
            hold.last_used = time.monotonic()
            request = pb.SessionRequest(keep_alive=pb.KeepAliveRequest(handle=hold.handle))
            self.post(request)
            self._keep_alives.add(request.id)

    def _metadata_with(self, traceparent: str) -> Metadata:
        return (*self._metadata, ("traceparent", traceparent)) if traceparent else self._metadata

    def _call(self, operation: str, request: pb.SessionRequest) -> Any:
        method: Any = self._channel.unary_unary(_SERVICE + operation.title().replace("_", ""))
        encoded = getattr(request, operation).SerializeToString()
        return method.future(encoded, metadata=self._metadata_with(request.traceparent))

    def _answer_of(self, operation: str, call: Any) -> pb.SessionResponse | None:
        if call.cancelled():
            return None
        if call.code() != grpc.StatusCode.OK:
            error = self.error_of(call)
            return None if error is None else pb.SessionResponse(error=error)
        response = pb.SessionResponse()
        getattr(response, operation).MergeFromString(call.result())
        return response

    def _read(self) -> None:
        why = "the server closed it"
        try:
            for response in self._stream:
                with self._lock:
                    answer = self._pending.pop(response.id, None)
                    self._keep_alives.discard(response.id)
                    if idle_ms := response.keep_alive.idle_timeout_ms:
                        self._quiet_seconds = idle_ms / 1000 / 4
                    self._send_what_fits()
                if answer is not None:
                    answer.set_result(response)
        except grpc.RpcError as error:
            why = _describe(error)
            if not self.greeting.done():
                self._refusal = _error_info(error)
        finally:
            self.close(why)
            self._outbox.put(None)
            self._ended.set()
            self._in_use.set()
            while self._pending:
                self._pending.popitem()[1].set_result(None)
            self._channel.close()

    def _keep_alive(self) -> None:
        while self._in_use.wait() and not self._ended.wait(min(self._quiet_seconds / 2, 0.25)):
            with self._lock:
                holds = self._holds.copy()
                if not holds and self.retired:
                    return self.close("the server is shutting down")
                if not holds:
                    self._in_use.clear()
                    if self.retired or self._ended.is_set():
                        self._in_use.set()
                quiet_since = time.monotonic() - self._quiet_seconds
                due = (hold for hold in holds if hold.handle and hold.last_used <= quiet_since)
                self._due = deque(sorted(due, key=lambda hold: hold.last_used))
                self._send_what_fits()


def _describe(call: Any) -> str:
    return f"{call.code().name}: {call.details()}"


def _error_info(call: Any) -> pb.Error | None:
    for key, value in call.trailing_metadata() or ():
        if key == "grpc-status-details-bin":
            status = status_pb2.Status.FromString(value)
            for detail in status.details:
                info = error_details_pb2.ErrorInfo()
                if detail.Unpack(info) and info.domain == "txcoord":
                    metadata = dict(info.metadata)
                    return pb.Error(reason=info.reason, message=status.message, metadata=metadata)
    return None
