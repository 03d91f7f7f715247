"""Starts the shop's processes on free loopback ports, and stops them."""

import contextlib
import os
import subprocess
import tempfile
import threading
from collections.abc import Iterator

PATIENCE = 60


class Service:
    """A process that prints `NAME listening on ADDRESS` when it is ready."""

    def __init__(self, name: str, process: subprocess.Popen[str]) -> None:
        self.name = name
        self.process = process
        self.address = self.printed(f"{name} listening on ")

    def printed(self, prefix: str) -> str:
        timer = threading.Timer(PATIENCE, self.process.terminate)
        timer.start()
        try:
            for line in self.process.stdout or ():
                if line.startswith(prefix):
                    return line.removeprefix(prefix).strip()
        finally:
            timer.cancel()
        raise RuntimeError(f"{self.name} did not start")


@contextlib.contextmanager
def running(name: str, command: list[str], **settings: str) -> Iterator[Service]:
    # Settings meant for another txcoord must not reach this one.
    inherited = {
        key: value
        for key, value in os.environ.items()
        if key == "TXCOORD_PG_BIN" or not key.startswith("TXCOORD_")
    }
    env = {"RUST_LOG": "error", **inherited, "no_grpc_proxy": "127.0.0.1", **settings}
    # A group of its own, so that Ctrl-C stops the services in order and not all at once.
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            yield Service(name, process)
        finally:
            # Not SIGINT, which a program started in the background ignores.
            process.terminate()
            try:
                process.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()


@contextlib.contextmanager
def txcoord_dev() -> Iterator[tuple[str, str]]:
    """Gives the address of a private txcoord, and its database's URL."""
    with tempfile.TemporaryDirectory(prefix="txcoord-example-") as folder:
        os.chmod(folder, 0o755)  # Under root, PostgreSQL runs as another user.
        flags = ["--listen", "127.0.0.1:0", "--data-dir", f"{folder}/data"]
        with running("txcoord", [os.environ["TXCOORD_BIN"], "dev", *flags]) as server:
            yield server.address, server.printed("database: ")
