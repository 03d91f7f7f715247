"""The real server, a direct line to its database, and a proxy that can lose replies."""

import asyncio
import contextlib
import os
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import psycopg

ROOT = Path(__file__).resolve().parents[3]
BINARY = os.environ.get("TXCOORD_BIN") or ROOT / "target/debug/txcoord"
INSERT = "insert into item values ($1)"
PATIENCE = 60


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


async def eventually(condition):
    await asyncio.to_thread(until, condition)


class Server:
    def __init__(self, *args, listen="127.0.0.1:0", env=None):
        ours = {k: v for k, v in os.environ.items() if not k.startswith(("TXCOORD_", "OTEL_"))}
        if "TXCOORD_PG_BIN" in os.environ:
            ours["TXCOORD_PG_BIN"] = os.environ["TXCOORD_PG_BIN"]
        self.process = subprocess.Popen(
            [BINARY, *map(str, args), "--listen", listen],
            stdout=subprocess.PIPE,
            text=True,
            env={**ours, "RUST_LOG": "error", **(env or {})},
        )
        self.address = self.printed("txcoord listening on ")

    def printed(self, prefix):
        for line in self.process.stdout:
            if line.startswith(prefix):
                return line.removeprefix(prefix).strip()
        raise AssertionError(f"the server ended without printing {prefix!r}")

    def stop(self, how=signal.SIGKILL):
        self.process.send_signal(how)
        self.process.wait(PATIENCE)
        self.process.stdout.close()


class Database:
    def __init__(self, url):
        self.url = url
        self.connection = psycopg.connect(url, autocommit=True)

    def run(self, sql):
        cursor = self.connection.execute(sql)
        return cursor.fetchall() if cursor.description else None

    def items(self):
        return [k for (k,) in self.run("select k from item order by k")]

    def count(self, condition):
        return self.run(
            "select count(*) from pg_stat_activity "
            f"where pid <> pg_backend_pid() and backend_type = 'client backend' and {condition}"
        )[0][0]

    def is_quiet(self):
        return self.count("xact_start is not null") == 0

    def is_sleeping(self):
        return self.count("wait_event = 'PgSleep'") > 0


class Proxy:
    """Forwards to `target`. The flags apply to connections that exist when they are set."""

    def __init__(self, target):
        self.target = target
        self.refusing = False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._pairs = []
        self._muted = set()
        self.swallowed = threading.Event()
        self.open_connections = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def lose_replies(self):
        self._muted.update(server for _, server in self._pairs)

    def lose_requests(self):
        self._muted.update(client for client, _ in self._pairs)

    def cut(self):
        pairs, self._pairs = self._pairs, []
        for pair in pairs:
            self._shut(*pair)

    def close(self):
        self._shut(self._listener)
        self._listener.close()
        self.cut()

    @staticmethod
    def _shut(*ends):
        for end in ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            try:
                if self.refusing:
                    raise ConnectionRefusedError
                host, port = self.target.split(":")
                server = socket.create_connection((host, int(port)))
            except OSError:
                client.close()
                continue
            self._pairs.append((client, server))
            self.open_connections.add(client)
            for ends in ((client, server), (server, client)):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if source in self._muted:
                    self.swallowed.set()
                else:
                    sink.sendall(data)
        self._shut(source, sink)
        self.open_connections.discard(source)
        source.close()
