"""Runs the real programs."""

import os
import random
import subprocess
import time
from collections.abc import Callable
from http.client import HTTPConnection
from pathlib import Path

DEPLOY = Path(__file__).resolve().parents[1]
ROOT = DEPLOY.parent
CHART = DEPLOY / "helm/txcoord"
TXCOORD = os.environ["TXCOORD_BIN"]
HELM = os.environ["HELM_BIN"]
PROMTOOL = os.environ["PROMTOOL_BIN"]

# The developer's own settings must not reach a server under test.
CLEAN_ENV = {
    name: value
    for name, value in os.environ.items()
    if name == "TXCOORD_PG_BIN" or not name.startswith(("TXCOORD_", "OTEL_", "PG"))
}


class Failed(Exception):
    pass


def run(*command: str | Path, stdin: str = "", env: dict[str, str] | None = None) -> str:
    done = subprocess.run(
        command, input=stdin, env=CLEAN_ENV | (env or {}), capture_output=True, text=True
    )
    if done.returncode != 0:
        raise Failed(f"exit {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


def loopback_ip() -> str:
    """Stands for a container's address, so that its ports can stay as deployed."""
    return "127." + ".".join(str(random.randint(1, 254)) for _ in range(3))


def get(ip: str, port: int, path: str) -> tuple[int, str]:
    connection = HTTPConnection(ip, port, timeout=30)
    try:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()
    finally:
        connection.close()


class Server:
    def __init__(self, arguments: list[str], env: dict[str, str], log: Path) -> None:
        self.log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [TXCOORD, *arguments], env=CLEAN_ENV | env, stdout=output, stderr=output
            )

    def line_after(self, prefix: str) -> str:
        def lines() -> list[str]:
            text = self.log.read_text()
            assert self.process.poll() is None, text
            return [line for line in text.split("\n")[:-1] if line.startswith(prefix)]

        wait_until(prefix, lines)
        return lines()[0].removeprefix(prefix)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
