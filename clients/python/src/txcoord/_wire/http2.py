"""The client's side of HTTP/2, with no I/O and no locks.

The h2 package would do, but for its ending every stream at a graceful GOAWAY.
"""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import hpack

_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _GOAWAY, _WINDOW, _CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
_END_STREAM, _ACK, _END_HEADERS, _PADDED, _PRIORITY = 1, 1, 4, 8, 32
_TABLE_SIZE, _PUSH, _MAX_STREAMS, _INITIAL_WINDOW = 1, 2, 3, 4
_CANCEL = 8

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HEAD = struct.Struct("!IBI")
_DEFAULT_WINDOW = 65_535
_FRAME_BYTES = 16_384
# How much of a stream may be unread here. The connection's window never holds a stream back.
_STREAM_WINDOW = 2**21
_CONNECTION_WINDOW = 2**30


class ProtocolError(Exception):
    pass


class Receiver(Protocol):
    def on_data(self, data: bytes) -> None: ...

    def on_end(self, headers: dict[str, str], why: str) -> None:
        """With all the headers and trailers that came."""


@dataclass(eq=False)
class Stream:
    request: list[tuple[str, str]]
    receiver: Receiver
    # The request ends with the first data that it is given.
    is_unary: bool
    id: int = 0
    window: int = 0
    unsent: bytearray = field(default_factory=bytearray)
    # While set, what has arrived is not acknowledged.
    is_paused: bool = False
    unacknowledged: int = 0
    response: dict[str, str] = field(default_factory=dict)


# Data for a stream, or why it has ended.
Event = tuple[Stream, bytes | str]


class Http2:
    def __init__(self) -> None:
        self.outbox = bytearray(_PREFACE)
        self.is_going_away = False
        self._inbox = bytearray()
        self._encoder, self._decoder = hpack.Encoder(), hpack.Decoder(2**24)
        self._streams: dict[int, Stream] = {}
        self._waiting: deque[Stream] = deque()
        self._next_id = 1
        # Until the server has said.
        self._max_streams = 100
        self._window = self._initial_window = _DEFAULT_WINDOW
        self._unacknowledged = 0
        self._block, self._block_ends_stream = bytearray(), False
        self._has_settings = False
        settings = struct.pack("!HIHI", _PUSH, 0, _INITIAL_WINDOW, _STREAM_WINDOW)
        self._put(_SETTINGS, 0, 0, settings)
        self._put(_WINDOW, 0, 0, (_CONNECTION_WINDOW - _DEFAULT_WINDOW).to_bytes(4, "big"))

    def open(self, stream: Stream) -> None:
        self._waiting.append(stream)
        self._start_waiting()

    def send(self, stream: Stream, data: bytes) -> None:
        stream.unsent += data
        if stream.id in self._streams:
            self._send_data(stream)

    def cancel(self, stream: Stream) -> None:
        if stream in self._waiting:
            self._waiting.remove(stream)
        elif self._streams.pop(stream.id, None):
            self._put(_RESET, 0, stream.id, _CANCEL.to_bytes(4, "big"))
            self._start_waiting()

    def acknowledge(self, stream: Stream) -> None:
        is_due = stream.unacknowledged >= _STREAM_WINDOW // 2 and not stream.is_paused
        if is_due and stream.id in self._streams:
            self._put(_WINDOW, 0, stream.id, stream.unacknowledged.to_bytes(4, "big"))
            stream.unacknowledged = 0

    def ping(self) -> None:
        self._put(_PING, 0, 0, bytes(8))

    def end_after(self, last_id: int, why: str) -> list[Event]:
        """Ends the streams beyond `last_id`, and those that have yet to start."""
        later = [self._streams.pop(number) for number in list(self._streams) if number > last_id]
        ended, self._waiting = [*later, *self._waiting], deque()
        return [(stream, why) for stream in ended]

    def receive(self, data: bytes, events: list[Event]) -> None:
        inbox, start = self._inbox, 0
        inbox += data
        while len(inbox) - start >= _HEAD.size:
            head, flags, number = _HEAD.unpack_from(inbox, start)
            length, kind = head >> 8, head & 0xFF
            if length > _FRAME_BYTES or not (self._has_settings or kind == _SETTINGS):
                raise ProtocolError("the server does not speak plain gRPC; does it need TLS?")
            end = start + _HEAD.size + length
            if end > len(inbox):
                break
            try:
                self._take(
                    kind, flags, number & 0x7FFFFFFF, bytes(inbox[end - length : end]), events
                )
            except (hpack.HPACKError, struct.error, IndexError) as error:
                raise ProtocolError(f"a frame is malformed: {error!r}") from None
            start = end
        del inbox[:start]

    def _put(self, kind: int, flags: int, number: int, payload: bytes | bytearray) -> None:
        self.outbox += _HEAD.pack(len(payload) << 8 | kind, flags, number) + payload

    def _start_waiting(self) -> None:
        while self._waiting and len(self._streams) < self._max_streams:
            stream = self._waiting.popleft()
            stream.id, stream.window = self._next_id, self._initial_window
            self._next_id += 2
            self.is_going_away |= self._next_id > 2**30
            self._streams[stream.id] = stream
            block = self._encoder.encode(stream.request, huffman=False)
            for start in range(0, len(block), _FRAME_BYTES):
                flags = _END_HEADERS if start + _FRAME_BYTES >= len(block) else 0
                part = block[start : start + _FRAME_BYTES]
                self._put(_CONTINUATION if start else _HEADERS, flags, stream.id, part)
            self._send_data(stream)

    def _send_data(self, stream: Stream) -> None:
        while (size := min(len(stream.unsent), stream.window, self._window, _FRAME_BYTES)) > 0:
            is_last = stream.is_unary and size == len(stream.unsent)
            self._put(_DATA, _END_STREAM if is_last else 0, stream.id, stream.unsent[:size])
            del stream.unsent[:size]
            stream.window -= size
            self._window -= size

    def _widen(self, streams: Iterable[Stream], increase: int) -> None:
        for stream in streams:
            stream.window += increase
            self._send_data(stream)

    def _take(self, kind: int, flags: int, number: int, body: bytes, events: list[Event]) -> None:
        stream, why = self._streams.get(number), None
        if kind == _DATA:
            self._take_data(stream, body, flags, events)
            why = "the server closed it" if flags & _END_STREAM else None
        elif kind in (_HEADERS, _CONTINUATION):
            why = self._take_headers(stream, kind, flags, body)
        elif kind == _RESET:
            why = f"the server reset it, with code {int.from_bytes(body, 'big')}"
        elif kind == _WINDOW:
            increase = int.from_bytes(body, "big") & 0x7FFFFFFF
            if number == 0:
                self._window += increase
                self._widen(self._streams.values(), 0)
            elif stream is not None:
                self._widen([stream], increase)
        elif kind == _SETTINGS and not flags & _ACK:
            self._take_settings(body)
        elif kind == _PING and not flags & _ACK:
            self._put(_PING, _ACK, 0, body)
        elif kind == _GOAWAY:
            self.is_going_away = True
            last_id = int.from_bytes(body[:4], "big") & 0x7FFFFFFF
            events += self.end_after(last_id, "the server is going away")
        if stream is not None and why is not None:
            del self._streams[number]
            events.append((stream, why))
            if kind != _RESET and (stream.unsent or not stream.is_unary):
                self._put(_RESET, 0, number, _CANCEL.to_bytes(4, "big"))
            self._start_waiting()

    def _take_data(
        self, stream: Stream | None, body: bytes, flags: int, events: list[Event]
    ) -> None:
        self._unacknowledged += len(body)
        if self._unacknowledged >= _CONNECTION_WINDOW // 2:
            self._put(_WINDOW, 0, 0, self._unacknowledged.to_bytes(4, "big"))
            self._unacknowledged = 0
        if stream is not None:
            stream.unacknowledged += len(body)
            events.append((stream, _unpadded(body, flags)))
            self.acknowledge(stream)

    def _take_headers(
        self, stream: Stream | None, kind: int, flags: int, body: bytes
    ) -> str | None:
        if kind == _HEADERS:
            body = _unpadded(body, flags)[5 if flags & _PRIORITY else 0 :]
            self._block, self._block_ends_stream = bytearray(), bool(flags & _END_STREAM)
        self._block += body
        if not flags & _END_HEADERS:
            return None
        # Also for a stream that has gone, since each block changes the decoder's table.
        for name, value in self._decoder.decode(bytes(self._block), raw=True):
            if stream is not None:
                stream.response[_text(name)] = _text(value)
        return "the server closed it" if self._block_ends_stream else None

    def _take_settings(self, body: bytes) -> None:
        if not self._has_settings:
            self._has_settings, self._max_streams = True, 2**31
        self._put(_SETTINGS, _ACK, 0, b"")
        for name, value in struct.iter_unpack("!HI", body):
            if name == _TABLE_SIZE:
                self._encoder.header_table_size = min(value, 4096)
            elif name == _MAX_STREAMS:
                self._max_streams = value
            elif name == _INITIAL_WINDOW:
                increase, self._initial_window = value - self._initial_window, value
                self._widen(self._streams.values(), increase)
        self._start_waiting()


def _unpadded(body: bytes, flags: int) -> bytes:
    return body[1 : len(body) - body[0]] if flags & _PADDED else body


def _text(field: bytes | str) -> str:
    return field if isinstance(field, str) else bytes(field).decode("latin-1")
