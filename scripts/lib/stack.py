"""Runs a command beside a private txcoord, and then removes that.

The server has a pool of 8, and two data sources: `primary`, with a replica, and `second`.
The command gets these variables:

TXCOORD_TEST_PORT      HOST:PORT of the PostgreSQL port
TXCOORD_TEST_DATABASE  the URL of `primary` itself, which is not txcoord's
TXCOORD_TEST_SPANS     a file with each span that txcoord exports, as a line of JSON
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import KeyValue

PORTS = ["--listen=127.0.0.1:0", "--postgres-listen=127.0.0.1:0"]

# Settings meant for another txcoord must not reach this one.
INHERITED = {
    name: value
    for name, value in os.environ.items()
    if name in ("TXCOORD_PG_BIN", "TXCOORD_BIN") or not name.startswith(("TXCOORD_", "OTEL_", "PG"))
}


@contextlib.contextmanager
def txcoord(arguments: list[str], prefix: str, **variables: str) -> Iterator[str]:
    """Gives the rest of the first line of its output that starts with `prefix`."""
    command = [os.environ["TXCOORD_BIN"], *arguments, *PORTS]
    env = {"RUST_LOG": "error", **INHERITED, **variables}
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as server:
        try:
            line = next((line for line in server.stdout or () if line.startswith(prefix)), None)
            if line is None:
                sys.exit(f"txcoord {arguments[0]} did not start")
            yield line.removeprefix(prefix).strip()
        finally:
            server.terminate()


@contextlib.contextmanager
def replica(primary: Path, url: str, folder: Path) -> Iterator[str]:
    programs = Path((primary / "postmaster.opts").read_text().partition(' "')[0]).parent
    owner = primary.stat().st_uid
    folder.mkdir(mode=0o700)
    os.chown(folder, owner, -1)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def run(program: str, *arguments: str) -> None:
        command = [str(programs / program), f"--pgdata={folder}", *arguments]
        subprocess.run(command, user=owner, cwd=folder, env=INHERITED, check=True)

    run("pg_basebackup", f"--dbname={url}", "-R", "--checkpoint=fast", "--no-sync")
    limits = "-c max_connections=500 -c max_prepared_transactions=500"
    options = f"-h 127.0.0.1 -p {port} -k '' {limits}"
    run("pg_ctl", "start", "--silent", f"--log={folder}/log", f"--options={options}")
    try:
        yield url.replace(f":{urlsplit(url).port}/", f":{port}/")
    finally:
        run("pg_ctl", "stop", "--silent", "--mode=immediate")


def texts(attributes: Iterable[KeyValue]) -> dict[str, str]:
    return {pair.key: pair.value.string_value or str(pair.value) for pair in attributes}


@contextlib.contextmanager
def collector(file: Path) -> Iterator[str]:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"]))
            groups = ExportTraceServiceRequest.FromString(body).resource_spans
            with file.open("a") as output:
                for span in (s for g in groups for scope in g.scope_spans for s in scope.spans):
                    events = [{"name": e.name, **texts(e.attributes)} for e in span.events]
                    fields = {"name": span.name, "trace": span.trace_id.hex(), "events": events}
                    output.write(json.dumps(fields | texts(span.attributes)) + "\n")
            self.send_response_only(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

    file.touch()
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def main() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        folder = Path(enter(tempfile.TemporaryDirectory(prefix="txcoord-stack-")))
        folder.chmod(0o755)  # Under root, PostgreSQL runs as another user.
        url = enter(txcoord(["dev", f"--data-dir={folder}/data"], "database: "))
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("ALTER SYSTEM SET fsync = off")
            connection.execute("SELECT pg_reload_conf()")
            connection.execute("CREATE DATABASE second")
        second = urlsplit(url)._replace(path="/second").geturl()
        spans = folder / "spans.jsonl"
        serving = txcoord(
            ["serve", "--pool-size=8"],
            "PostgreSQL port on ",
            TXCOORD_DATABASE_URL=f"{url} second={second}",
            TXCOORD_REPLICA_URL=enter(replica(folder / "data/postgres", url, folder / "replica")),
            OTEL_EXPORTER_OTLP_ENDPOINT=enter(collector(spans)),
            OTEL_BSP_SCHEDULE_DELAY="100",
        )
        variables = {
            "TXCOORD_TEST_PORT": enter(serving),
            "TXCOORD_TEST_DATABASE": url,
            "TXCOORD_TEST_SPANS": str(spans),
        }
        return subprocess.run(sys.argv[1:], env=INHERITED | variables).returncode


if __name__ == "__main__":
    sys.exit(main())
