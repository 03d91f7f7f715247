"""Connects, and replaces a link that is broken or retired."""

from __future__ import annotations

import os
import re
import threading
from dataclasses import dataclass, field
from pathlib import Path

from ._errors import UsageError
from ._link import Link
from ._wire.call import Metadata
from ._wire.connection import Connection
from ._wire.dial import Dialer, Pems

Pem = bytes | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class TLS:
    """Each PEM is a file's path, or its bytes. With no `ca`, the system's roots are trusted."""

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
        self,
        address: str,
        tls: TLS | None,
        token: str | None,
        connect_timeout: float,
        ping_interval: float,
    ) -> None:
        if not address or address.startswith(("http://", "https://")):
            raise ValueError("the address must be HOST:PORT; for TLS, pass tls=txcoord.TLS()")
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise ValueError("a token must be printable ASCII, with no space or line break")
        self.address = address
        self._metadata: Metadata = (("authorization", f"Bearer {token}"),) if token else ()
        pems = None
        if tls is not None:
            pems = Pems(_read("ca", tls.ca), _read("cert", tls.cert), _read("key", tls.key))
        dialer = Dialer(address, pems, tls.server_name if tls else None, connect_timeout)
        checked_seconds("ping_interval", ping_interval)
        self._connect = lambda: Connection(dialer, ping_interval)
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._links: list[Link] = []
        self.closed = False

    def link(self) -> Link:
        """The link for a new root scope. It may still be connecting."""
        self._notice_fork()
        if links := self._links:
            links[-1].connection.catch_up()
        with self._lock:
            if self.closed:
                raise UsageError("the client is closed")
            if not self._links or self._links[-1].retired:
                self._links = [link for link in self._links if link.why_closed is None]
                self._links.append(Link(self._connect, self._metadata))
            return self._links[-1]

    def is_connected(self) -> bool:
        links = self._links
        return bool(links) and not links[-1].retired and links[-1].was_connected()

    def close(self) -> None:
        self._notice_fork()
        with self._lock:
            self.closed = True
            links, self._links = self._links, []
        for link in links:
            link.close("the client was closed")
        for link in links:
            link.connection.join(1)

    def _notice_fork(self) -> None:
        if self._process != os.getpid():
            self._lock, self._links, self._process = threading.RLock(), [], os.getpid()
