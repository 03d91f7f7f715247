"""One connection and its Session stream. It belongs to no thread and no event loop."""

from __future__ import annotations

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from ._chunks import Chunks
from ._errors import Error, connection_lost, from_message
from ._proto import transaction_pb2 as pb
from ._runtime import Reply
from ._wire.call import Call, Metadata, Status
from ._wire.connection import Connection

# A message that the server refuses to read ends the stream, and every scope on it. So a large one
# is a call of its own.
MAX_STREAMED_BYTES = 60_000
# The stream takes 1,000 operations at once. Past the first figure they become calls of their own,
# except one that begins a scope. That is tied to the stream, and waits for room under the second.
_CROWDED = 700
_FULL = 850
# Unanswered ones. With no bound they pile up at a slow server, until it drops the connection.
_MAX_KEEP_ALIVES = 32
# Until a KeepAlive has told the server's idle timeout.
_FIRST_QUIET_SECONDS = 0.1

# None stands for an answer that was lost with the connection.
Answer = Reply[pb.SessionResponse | None]
# Sees an answer before its caller does, even if that has stopped waiting.
Witness = Callable[[pb.SessionResponse | None], None]


@dataclass(eq=False)
class Hold:
    """Keeps a retired link open and, once it has a handle, that scope alive."""

    handle: str = field(default="", repr=False)
    last_used: float = field(default_factory=time.monotonic)


class Link:
    def __init__(self, connect: Callable[[], Connection], metadata: Metadata) -> None:
        self._connect = connect
        self._metadata = metadata
        self._lock = threading.RLock()
        self._ids = itertools.count(1)
        self._pending: dict[int, tuple[Answer, Witness | None]] = {}
        self._waiting_begins: deque[bytes] = deque()
        self._due: deque[Hold] = deque()
        self._keep_alives: set[int] = set()
        self._holds: set[Hold] = set()
        self._quiet_seconds = _FIRST_QUIET_SECONDS
        self._next_round = 0.0
        self._refusal: pb.Error | None = None
        self._retired = False
        self.connection = connect()
        # The last takes the calls. There are more only after a proxy has sent GOAWAY.
        self._connections = [self.connection]
        self._session = Call(self.connection, "Session", metadata, self._take, self._end)
        self._session.start()
        # Any answer shows that the server has accepted the stream, and this request runs nothing.
        self.greeting, _ = self.submit(pb.SessionRequest(keep_alive=pb.KeepAliveRequest()))
        self.connection.start(self._keep_alive)

    @property
    def why_closed(self) -> str | None:
        return self.connection.why_closed

    @property
    def retired(self) -> bool:
        return self._retired or not self.connection.takes_calls

    def hold(self) -> Hold:
        hold = Hold()
        self._holds.add(hold)
        return hold

    def release(self, hold: Hold) -> None:
        """Takes no lock, so that a finalizer may call it."""
        self._holds.discard(hold)

    def post(self, request: pb.SessionRequest) -> None:
        """Sends a request whose answer nobody awaits. Takes no lock either."""
        request.id = request.id or next(self._ids)
        self._session.post(request.SerializeToString())

    def submit(
        self, request: pb.SessionRequest, witness: Witness | None = None
    ) -> tuple[Answer, Callable[[], object]]:
        """Gives the answer to come, and a way to hang up. If it raises, nothing was sent."""
        self._check_open()
        operation = str(request.WhichOneof("operation"))
        request.id = number = next(self._ids)
        encoded = request.SerializeToString()
        begins = operation == "begin" or (operation == "execute" and request.execute.keep_scope)
        with self._lock:
            self._check_open()
            # A program can be nested too deeply for the server to read.
            fits = len(encoded) <= MAX_STREAMED_BYTES and operation != "run"
            if not begins and not (fits and self._running() < _CROWDED):
                return self._call(operation, request)
            answer: Answer = Reply(self.connection)
            is_full = self._running() >= _FULL
            self._pending[number] = (answer, witness)
            if is_full:
                self._waiting_begins.append(encoded)
            else:
                self._session.send(encoded)
        return answer, lambda: self._hang_up(number, encoded)

    def query(self, request: pb.QueryRequest, traceparent: str) -> Chunks:
        self._check_open()
        metadata = self._metadata_with(traceparent)
        return Chunks(self._connection_for_calls(), metadata, request.SerializeToString())

    def error_of(self, status: Status) -> pb.Error | None:
        """The server's error for a failed call. With none, the link is given up."""
        if status.error is None:
            # The work may have run unseen, so its scope must not go on to commit.
            self.close(status.description)
        return status.error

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
        self._retired = True

    def close(self, why: str) -> None:
        for connection in self._connections:
            connection.close(why)

    def _check_open(self) -> None:
        self.connection.check_not_forked()
        if self.why_closed is not None:
            raise self.failure()

    def _running(self) -> int:
        return len(self._pending) - len(self._waiting_begins)

    def _hang_up(self, number: int, encoded: bytes) -> None:
        with self._lock:
            if encoded not in self._waiting_begins:
                return self.post(pb.SessionRequest(id=number, cancel=pb.Cancel()))
            self._waiting_begins.remove(encoded)
            waiting = self._pending.pop(number, None)
        if waiting is not None:
            _resolve(*waiting, None)

    def _send_what_fits(self) -> None:
        """Needs the lock."""
        while self._waiting_begins and self._running() < _FULL:
            self._session.send(self._waiting_begins.popleft())
        while self._due and len(self._keep_alives) < _MAX_KEEP_ALIVES:
            hold = self._due.popleft()
            hold.last_used = time.monotonic()
            request = pb.SessionRequest(keep_alive=pb.KeepAliveRequest(handle=hold.handle))
            self.post(request)
            self._keep_alives.add(request.id)

    def _metadata_with(self, traceparent: str) -> Metadata:
        return (*self._metadata, ("traceparent", traceparent)) if traceparent else self._metadata

    def _connection_for_calls(self) -> Connection:
        with self._lock:
            if not self._connections[-1].takes_calls:
                self._check_open()
                self._connections.append(self._connect())
                self._connections[-1].start()
            return self._connections[-1]

    def _call(
        self, operation: str, request: pb.SessionRequest
    ) -> tuple[Answer, Callable[[], object]]:
        connection, messages, is_cancelled = self._connection_for_calls(), list[bytes](), False
        answer: Answer = Reply(connection)

        def finish(status: Status) -> None:
            if status.is_ok and messages:
                response = pb.SessionResponse()
                getattr(response, operation).MergeFromString(messages[0])
                return answer.set_result(response)
            error = None if is_cancelled else self.error_of(status)
            answer.set_result(None if error is None else pb.SessionResponse(error=error))

        def hang_up() -> None:
            nonlocal is_cancelled
            is_cancelled = True
            call.cancel()

        method, metadata = (
            operation.title().replace("_", ""),
            self._metadata_with(request.traceparent),
        )
        encoded = getattr(request, operation).SerializeToString()
        call = Call(connection, method, metadata, messages.append, finish, encoded)
        call.start()
        return answer, hang_up

    def _take(self, message: bytes) -> None:
        response = pb.SessionResponse.FromString(message)
        with self._lock:
            waiting = self._pending.get(response.id)
            if waiting is None or not self.greeting.done():
                self._keep_alives.discard(response.id)
                if idle_ms := response.keep_alive.idle_timeout_ms:
                    self._quiet_seconds = idle_ms / 1000 / 4
        if waiting is not None:
            _resolve(*waiting, response)
        # Only now, so that the link's end still answers a caller if this thread is interrupted.
        with self._lock:
            self._pending.pop(response.id, None)
            self._send_what_fits()

    def _end(self, status: Status) -> None:
        if not self.greeting.done():
            self._refusal = status.error
        with self._lock:
            self.close(status.description)
            pending, self._pending = self._pending, {}
            self._waiting_begins.clear()
        for answer, witness in pending.values():
            if not answer.done():
                _resolve(answer, witness, None)

    def _keep_alive(self) -> float:
        now, pause = time.monotonic(), min(self._quiet_seconds / 2, 0.25)
        if now >= self._next_round:
            self._next_round = now + pause / 2
            with self._lock:
                holds = self._holds.copy()
                if not holds and not self._pending and self.retired:
                    self.close("the server is shutting down")
                quiet_since = now - self._quiet_seconds
                due = (hold for hold in holds if hold.handle and hold.last_used <= quiet_since)
                self._due = deque(sorted(due, key=lambda hold: hold.last_used))
                self._send_what_fits()
        return pause


def _resolve(answer: Answer, witness: Witness | None, response: pb.SessionResponse | None) -> None:
    if witness is not None:
        witness(response)
    answer.set_result(response)
