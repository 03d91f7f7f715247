"""Connects, and replaces a link that is broken or retired."""

from __future__ import annotations

import math
import os
import re
import threading
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from ._errors import UsageError
from ._link import Link, Metadata, claim_process, is_forked

Pem = bytes | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class TLS:
    """Each PEM is a file's path, or its bytes. With no `ca`, gRPC's default roots are trusted."""

    ca: Pem | None = field(default=None, repr=False)
    cert: Pem | None = field(default=None, repr=False)
    key: Pem | None = field(default=None, repr=False)
    server_name: str | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise ValueError("a client certificate needs both cert and key")


def _read(what: str, pem: Pem | None) -> bytes | None:
    if pem is None:
        return None
    # Text that holds a key must not reach an error message as a file name.
    if isinstance(pem, str) and "-----BEGIN" in pem:
        return pem.encode()
    content = pem if isinstance(pem, bytes) else Path(pem).read_bytes()
    if b"-----BEGIN" not in content:
        raise ValueError(f"the TLS {what} is not in PEM form")
    return content


def checked_seconds(name: str, seconds: float) -> float:
    if not 0 < seconds <= 86_400 * 7:
        raise ValueError(f"{name} must be above zero and at most a week, in seconds")
    return seconds


class Transport:
    def __init__(
        self, address: str, tls: TLS | None, token: str | None, ping_interval: float
    ) -> None:
        if not address or address.startswith(("http://", "https://")):
            raise ValueError("the address must be HOST:PORT; for TLS, pass tls=txcoord.TLS()")
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise ValueError("a token must be printable ASCII, with no space or line break")
        self.address = address
        self._metadata: Metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._pems = None
        if tls is not None:
            self._pems = (_read("ca", tls.ca), _read("key", tls.key), _read("cert", tls.cert))
        ping_ms = math.ceil(checked_seconds("ping_interval", ping_interval) * 1000)
        self._options: list[tuple[str, int | str]] = [
            ("grpc.max_receive_message_length", -1),
            ("grpc.max_send_message_length", -1),
            ("grpc.keepalive_time_ms", ping_ms),
            ("grpc.keepalive_timeout_ms", ping_ms * 2),
            ("grpc.http2.ping_timeout_ms", ping_ms * 2),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.enable_retries", 0),
            # Otherwise a new channel would share the old one's connection, and so its server.
            ("grpc.use_local_subchannel_pool", 1),
        ]
        if tls and tls.server_name:
            self._options.append(("grpc.ssl_target_name_override", tls.server_name))
        self._lock = threading.RLock()
        self._links: list[Link] = []
        self.closed = False

    def link(self) -> Link:
        """The link for a new root scope. It may still be connecting."""
        claim_process()
        with self._lock:
            if self.closed:
                raise UsageError("the client is closed")
            self._links = [link for link in self._links if link.why_closed is None]
            if not self._links or self._links[-1].retired:
                self._links.append(Link(self._channel(), self._metadata))
            return self._links[-1]

    def close(self) -> None:
        if is_forked():
            return
        with self._lock:
            self.closed = True
            links, self._links = self._links, []
        for link in links:
            link.close("the client was closed")
        for link in links:
            if link.reader is not threading.current_thread():
                link.reader.join(1)

    def _channel(self) -> grpc.Channel:
        if self._pems is None:
            return grpc.insecure_channel(self.address, self._options)
        credentials = grpc.ssl_channel_credentials(*self._pems)
        return grpc.secure_channel(self.address, credentials, self._options)
