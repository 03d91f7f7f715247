"""A query's messages. They can be set aside in a file, to free its transaction for other work."""

from __future__ import annotations

import tempfile
import threading
from collections import deque
from typing import IO

from ._runtime import Reply
from ._wire.call import Call, Metadata, Status
from ._wire.connection import Connection


class Chunks:
    def __init__(self, connection: Connection, metadata: Metadata, request: bytes) -> None:
        self.status: Reply[Status] = Reply(connection)
        self.file_error: OSError | None = None
        self.is_cancelled = False
        self._lock = threading.RLock()
        # Each message, or its place and length in the file.
        self._unread: deque[bytes | tuple[int, int]] = deque()
        self._file: IO[bytes] | None = None
        self._is_spooling = False
        self._arrival: Reply[None] | None = None
        self._call = Call(connection, "Query", metadata, self._keep, self._end, request)
        self._call.start()

    def arrival(self) -> Reply[None] | None:
        """What to wait for, unless `take` has its answer."""
        with self._lock:
            if self._unread or self.status.done():
                return None
            self._arrival = self._arrival or Reply(self._call.connection)
            return self._arrival

    def take(self) -> bytes | None:
        """None at the end."""
        with self._lock:
            message = self._unread.popleft() if self._unread else None
            if isinstance(message, tuple):
                assert self._file is not None
                self._file.seek(message[0])
                return self._file.read(message[1])
            if not self._unread:
                self._call.resume()
            return message

    def spool(self) -> None:
        """Takes all the rest from the server, which has finished once `status` is done."""
        with self._lock:
            self._is_spooling = True
            self._call.resume()

    def cancel(self) -> None:
        self.is_cancelled = not self.status.done()
        self._call.cancel()

    def close(self) -> None:
        self.cancel()
        with self._lock:
            self._unread.clear()
            if self._file is not None:
                self._file.close()

    def _keep(self, message: bytes) -> None:
        with self._lock:
            if self.file_error is not None or self.status.done():
                return
            if not self._is_spooling:
                self._unread.append(message)
                self._call.pause()
            else:
                self._write(message)
            self._announce()

    def _write(self, message: bytes) -> None:
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, 2)
            self._file.write(message)
            self._file.flush()
            self._unread.append((start, len(message)))
        except OSError as error:
            self.file_error = error
            self._call.cancel()

    def _end(self, status: Status) -> None:
        with self._lock:
            self.status.set_result(status)
            self._announce()

    def _announce(self) -> None:
        arrival, self._arrival = self._arrival, None
        if arrival is not None:
            arrival.set_result(None)
