"""From an address to a connected socket: by TCP or a Unix socket, through a proxy, and with TLS."""

from __future__ import annotations

import base64
import ipaddress
import os
import re
import socket
import ssl
import tempfile
from dataclasses import dataclass
from urllib.parse import SplitResult, unquote, urlsplit


@dataclass(frozen=True)
class Pems:
    ca: bytes | None
    cert: bytes | None
    key: bytes | None


class Dialer:
    """Takes gRPC's forms of an address: HOST:PORT, and the schemes dns, ipv4, ipv6 and unix."""

    def __init__(
        self, address: str, pems: Pems | None, server_name: str | None, timeout: float
    ) -> None:
        scheme, _, rest = address.partition(":")
        self._path = rest.removeprefix("//") if scheme == "unix" else None
        if scheme in ("dns", "ipv4", "ipv6") and not rest.isdigit():
            address = rest.rpartition("/")[2]
        self._targets = ["localhost"] if self._path else address.split(",")
        self._pems, self._server_name, self._timeout = pems, server_name, timeout
        self._context: ssl.SSLContext | None = None
        self.scheme = "https" if pems else "http"
        self.authority = server_name or self._targets[0]

    def dial(self) -> socket.socket:
        """Raises OSError or ValueError."""
        for target in self._targets[:-1]:
            try:
                return self._dial(target)
            except OSError:
                continue
        return self._dial(self._targets[-1])

    def _dial(self, target: str) -> socket.socket:
        parts = urlsplit(f"//{target}")
        host, port = parts.hostname or "", parts.port or 443
        plain = self._by_path(self._path) if self._path else self._by_tcp(host, port)
        if self._pems is None:
            return plain
        # Wrapping detaches the plain socket, so this closes it only after a failure.
        with plain:
            self._context = self._context or _tls_context(self._pems)
            return self._context.wrap_socket(plain, server_hostname=self._server_name or host)

    def _by_path(self, path: str) -> socket.socket:
        plain = socket.socket(socket.AF_UNIX)
        try:
            plain.settimeout(self._timeout)
            plain.connect(path)
        except OSError:
            plain.close()
            raise
        return plain

    def _by_tcp(self, host: str, port: int) -> socket.socket:
        proxy = _proxy_for(host)
        if proxy is None:
            plain = socket.create_connection((host, port), self._timeout)
        else:
            plain = _tunnel(proxy, host, port, self._timeout)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return plain


def _tls_context(pems: Pems) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    if pems.ca:
        context.load_verify_locations(cadata=pems.ca.decode("ascii", "ignore"))
    elif roots := os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        context.load_verify_locations(roots)
    else:
        context.load_default_certs()
    if pems.cert and pems.key:
        # The ssl module takes a key only from a file.
        with tempfile.TemporaryDirectory() as folder:
            with open(path := os.path.join(folder, "identity.pem"), "wb") as file:
                file.write(pems.cert + b"\n" + pems.key)
            context.load_cert_chain(path, password=b"")
    return context


def _setting(*names: str) -> str:
    return next((os.environ[name] for name in names if name in os.environ), "")


def _proxy_for(host: str) -> SplitResult | None:
    """By the variables that gRPC's own clients read."""
    proxy = urlsplit(_setting("grpc_proxy", "https_proxy", "http_proxy"))
    exceptions = _setting("no_grpc_proxy", "no_proxy").lower().replace(" ", "").split(",")
    is_exempt = any(_matches(host, pattern) for pattern in exceptions if pattern)
    return proxy if proxy.scheme == "http" and not is_exempt else None


def _matches(host: str, pattern: str) -> bool:
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        return host.endswith(pattern)


def _tunnel(proxy: SplitResult, host: str, port: int, timeout: float) -> socket.socket:
    """Not with http.client, whose buffer would swallow what the server sends first."""
    target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
    if proxy.username:
        login = unquote(f"{proxy.username}:{proxy.password or ''}").encode()
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(login).decode()}")
    with socket.create_connection((proxy.hostname or "", proxy.port or 80), timeout) as plain:
        plain.sendall("\r\n".join([*lines, "", ""]).encode())
        head = b""
        while not head.endswith(b"\r\n\r\n") and len(head) < 16_384 and (byte := plain.recv(1)):
            head += byte
        if not re.match(rb"HTTP/1\.. 2", head):
            raise OSError(f"the proxy answered {head[:40].splitlines()[:1]}")
        return plain.dup()
