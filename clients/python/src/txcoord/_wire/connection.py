"""One socket. It is read by a caller that waits, or else by its own thread."""

from __future__ import annotations

import contextlib
import os
import select
import socket
import ssl
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from .._errors import forked
from .._runtime import start_thread
from .dial import Dialer
from .http2 import Event, Http2, ProtocolError, Stream

# The longest wait for the socket, and the longest time for which an idle one goes unread.
_POLL_SECONDS = 0.05
_IDLE_SECONDS = 0.25
_READ_BYTES = 65_536
_WRITE_BYTES = 262_144
_NOT_READY = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)

_connections: weakref.WeakSet[Connection] = weakref.WeakSet()


class Connection:
    def __init__(self, dialer: Dialer, ping_interval: float) -> None:
        self.dialer = dialer
        self.why_closed: str | None = None
        self.is_forked = False
        self._ping_interval = ping_interval
        self._http2 = Http2()
        self._socket: socket.socket | None = None
        # Guards the two above. No receiver is called under it.
        self._lock = threading.Lock()
        # Held by whoever reads the socket, and at first by the thread that connects.
        self._reading = threading.Lock()
        self._reading.acquire()
        self._posted: deque[tuple[Stream, bytes | None]] = deque()
        self._followed: set[Future[Any]] = set()
        self._wake = threading.Event()
        self._heard_at = time.monotonic()
        self._pinged_at: float | None = None
        self._thread: threading.Thread | None = None
        _connections.add(self)

    @property
    def takes_calls(self) -> bool:
        return self.why_closed is None and not self._http2.is_going_away

    def start(self, tick: Callable[[], float] = lambda: _IDLE_SECONDS) -> None:
        """`tick` is called often, and says how long it can wait."""
        self._thread = start_thread("connection", lambda: self._serve(tick))

    def open(self, stream: Stream) -> None:
        with self._lock:
            if (why := self.why_closed) is None:
                self._http2.open(stream)
                self._flush()
        if why is not None:
            stream.receiver.on_end({}, why)

    def send(self, stream: Stream, data: bytes) -> None:
        self._posted.append((stream, data))
        with self._lock:
            self._flush()

    def post(self, stream: Stream, data: bytes | None) -> None:
        """None cancels the stream. It waits for no lock, so that a finalizer may call it."""
        self._posted.append((stream, data))
        if self._lock.acquire(blocking=False):
            try:
                self._flush()
            finally:
                self._lock.release()

    def resume(self, stream: Stream) -> None:
        with self._lock:
            self._http2.acknowledge(stream)
            self._flush()

    def close(self, why: str) -> None:
        """Takes no lock. The connection's thread then ends the streams."""
        self._break(why)
        self._wake.set()

    def join(self, timeout: float) -> None:
        if self._thread is not None and self._thread is not threading.current_thread():
            self._thread.join(timeout)

    def read_until(self, future: Future[Any], timeout: float | None) -> bool:
        """Reads until the future is done or the time is up. Says no if it cannot be the reader."""
        if not self._reading.acquire(blocking=False):
            return False
        try:
            deadline = time.monotonic() + (1e9 if timeout is None else timeout)
            while not future.done() and (left := deadline - time.monotonic()) > 0:
                if self.why_closed is not None:
                    return False
                self._pump(min(left, _POLL_SECONDS))
            return True
        finally:
            self._reading.release()
            if self._followed or self.why_closed is not None:
                self._wake.set()

    def follow(self, future: Future[Any]) -> None:
        """Has the connection's thread read until the future is done."""
        self.check_not_forked()
        self._followed.add(future)
        future.add_done_callback(self._followed.discard)
        self._wake.set()

    def check_not_forked(self) -> None:
        if self.is_forked:
            raise forked()

    def catch_up(self) -> None:
        """Takes what has arrived, which may be that the server has gone."""
        if self._reading.acquire(blocking=False):
            try:
                self._pump(0)
            finally:
                self._reading.release()
                if self._followed or self.why_closed is not None:
                    self._wake.set()

    def _serve(self, tick: Callable[[], float]) -> None:
        try:
            self._connect()
            while self.why_closed is None:
                self._wake.clear()
                is_reader = self._reading.acquire(blocking=False)
                if is_reader:
                    try:
                        self._pump(_POLL_SECONDS if self._followed else 0)
                    finally:
                        self._reading.release()
                self._check_pulse()
                pause = min(tick(), self._ping_interval, _IDLE_SECONDS)
                if self.why_closed is None and not (is_reader and self._followed):
                    self._wake.wait(pause)
        finally:
            self._break("its thread failed")
            if not self.is_forked:
                self._end()

    def _connect(self) -> None:
        try:
            made = self.dialer.dial()
            made.setblocking(False)
            self._socket, self._heard_at = made, time.monotonic()
        except (OSError, ValueError) as error:
            self._break(str(error))
        finally:
            self._reading.release()

    def _end(self) -> None:
        with self._reading:
            with self._lock:
                events = self._http2.end_after(0, str(self.why_closed))
                if self._socket is not None:
                    self._socket.close()
            _deliver(events)

    def _break(self, why: str) -> None:
        if self.why_closed is None:
            self.why_closed = why
            # Not TLS's own shutdown, which would unwrap the socket under its reader.
            with contextlib.suppress(OSError):
                if self._socket is not None:
                    with socket.socket(fileno=socket.dup(self._socket.fileno())) as plain:
                        plain.shutdown(socket.SHUT_RDWR)

    def _check_pulse(self) -> None:
        now = time.monotonic()
        if self._pinged_at is not None and self._pinged_at > self._heard_at:
            if now - self._pinged_at > 2 * self._ping_interval:
                self._break("a ping went unanswered")
        elif now - self._heard_at >= self._ping_interval:
            self._pinged_at = now
            with self._lock:
                self._http2.ping()
                self._flush()

    def _pump(self, timeout: float) -> None:
        """Needs `_reading`."""
        if self._socket is None or self.why_closed is not None:
            return
        has_output = bool(self._http2.outbox or self._posted)
        if not _is_ready(self._socket, has_output, timeout):
            return
        events: list[Event] = []
        try:
            try:
                with self._lock:
                    self._receive(self._socket, events)
                    self._flush()
            except (OSError, ProtocolError) as error:
                self._break(str(error))
            _deliver(events)
        except BaseException:
            # As by a signal's handler. Some bytes may have been taken and not delivered.
            self._break("reading from it was interrupted")
            _deliver([event for event in events if isinstance(event[1], str)])
            raise

    def _receive(self, source: socket.socket, events: list[Event]) -> None:
        try:
            data = source.recv(_READ_BYTES)
        except _NOT_READY:
            return
        if not data:
            raise ProtocolError("the server closed it")
        self._heard_at = time.monotonic()
        self._http2.receive(data, events)

    def _flush(self) -> None:
        """Needs `_lock`."""
        if self.why_closed is not None:
            return
        outbox = self._http2.outbox
        try:
            while self._posted:
                stream, data = self._posted.popleft()
                self._http2.cancel(stream) if data is None else self._http2.send(stream, data)
            while outbox and self._socket is not None:
                del outbox[: self._socket.send(outbox[:_WRITE_BYTES])]
        except _NOT_READY:
            pass
        except OSError as error:
            self._break(str(error))
        except BaseException:
            self._break("writing to it was interrupted")
            raise

    def _forget(self) -> None:
        """In a forked child, where the socket is the parent's, and a lock may never be released."""
        self.is_forked, self.why_closed = True, "the process has forked"
        self._lock, self._reading = threading.Lock(), threading.Lock()
        self._wake = threading.Event()
        if self._socket is not None:
            self._socket.close()


def _deliver(events: list[Event]) -> None:
    for stream, news in events:
        if isinstance(news, str):
            stream.receiver.on_end(stream.response, news)
        else:
            stream.receiver.on_data(news)


def _is_ready(watched: socket.socket, has_output: bool, timeout: float) -> bool:
    if not hasattr(select, "poll"):
        return any(select.select([watched], [watched] if has_output else [], [], timeout))
    poller = select.poll()
    poller.register(watched, select.POLLIN | (select.POLLOUT if has_output else 0))
    return bool(poller.poll(timeout * 1000))


def _forget_all() -> None:
    for connection in _connections:
        connection._forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_all)
