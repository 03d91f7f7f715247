"""One RPC: its messages, and how it ended."""

from __future__ import annotations

import base64
import threading
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import unquote

from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from .._proto import transaction_pb2 as pb
from .connection import Connection
from .http2 import Stream

Metadata = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Status:
    is_ok: bool
    # Only if the answer is txcoord's own, and not a proxy's.
    error: pb.Error | None
    description: str


class Call:
    """With no `request`, its requests are a stream. The functions run in the reading thread."""

    def __init__(
        self,
        connection: Connection,
        method: str,
        metadata: Metadata,
        on_message: Callable[[bytes], None],
        on_status: Callable[[Status], None],
        request: bytes | None = None,
    ) -> None:
        self.connection = connection
        self._on_message, self._on_status = on_message, on_status
        self._inbox = bytearray()
        self._ending = threading.Lock()
        headers = [
            (":method", "POST"),
            (":scheme", connection.dialer.scheme),
            (":path", f"/txcoord.v1.TransactionService/{method}"),
            (":authority", connection.dialer.authority),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
            *metadata,
        ]
        self._stream = Stream(headers, self, is_unary=request is not None)
        if request is not None:
            self._stream.unsent += _framed(request)

    def start(self) -> None:
        self.connection.open(self._stream)

    def send(self, message: bytes) -> None:
        self.connection.send(self._stream, _framed(message))

    def post(self, message: bytes) -> None:
        self.connection.post(self._stream, _framed(message))

    def pause(self) -> None:
        """The server can then send only a little more."""
        self._stream.is_paused = True

    def resume(self) -> None:
        self._stream.is_paused = False
        self.connection.resume(self._stream)

    def cancel(self) -> None:
        self.connection.post(self._stream, None)
        self.on_end({}, "it was cancelled")

    def on_data(self, data: bytes) -> None:
        inbox = self._inbox
        inbox += data
        while len(inbox) >= 5 and len(inbox) >= (end := 5 + int.from_bytes(inbox[1:5], "big")):
            message = bytes(inbox[5:end])
            del inbox[:end]
            self._on_message(message)

    def on_end(self, headers: dict[str, str], why: str) -> None:
        if not self._ending.acquire(blocking=False):
            return
        code = headers.get("grpc-status")
        if code not in (None, "0"):
            why = f"gRPC status {code}: {unquote(headers.get('grpc-message', ''))}"
        elif headers.get(":status", "200") != "200":
            why = f"HTTP status {headers[':status']}"
        error = _error_in(headers.get("grpc-status-details-bin", ""))
        self._on_status(Status(code == "0" and not self._inbox, error, why))


def _framed(message: bytes) -> bytes:
    return len(message).to_bytes(5, "big") + message


def _error_in(details: str) -> pb.Error | None:
    try:
        status = status_pb2.Status.FromString(base64.b64decode(details + "=="))
        for detail in status.details:
            info = error_details_pb2.ErrorInfo()
            if detail.Unpack(info) and info.domain == "txcoord":
                metadata = dict(info.metadata)
                return pb.Error(reason=info.reason, message=status.message, metadata=metadata)
    except (ValueError, DecodeError):
        pass
    return None
