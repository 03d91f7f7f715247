"""Types the tutorial's commands into four shells, and checks what it says that they print.

Only the ports differ from the page, since the usual ones may be taken.
"""

import contextlib
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import psycopg

ROOT = Path(__file__).parents[2]
PATIENCE = 150
PLACEHOLDERS = ["CONTEXT", "ID"]

# A reader takes a moment between two steps. The test waits for what happens in that moment.
SESSIONS_BEFORE = {
    "UPDATE txcoord_demo.stock SET price": "state = 'idle in transaction' AND pid IN"
    " (SELECT pid FROM pg_locks WHERE relation = 'txcoord_demo.stock'::regclass)",
    "txcoord ps": "wait_event_type = 'Lock'",
}


def until(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, what()
        time.sleep(0.05)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


class Terminal:
    def __init__(self, log, folder, variables):
        self.log, self.seen = log, 0
        with log.open("w") as output:
            self.shell = subprocess.Popen(
                "bash",
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=folder,
                env=variables,
                text=True,
                start_new_session=True,
            )

    def type(self, commands):
        self.shell.stdin.write(commands)
        self.shell.stdin.flush()

    def expect(self, lines):
        """Other lines may come between them, and an ellipsis stands for any text."""
        pattern = r"[^\n]*\n(?s:.*?)".join(re.escape(line) for line in lines.splitlines() if line)
        pattern = pattern.replace("…", r"[^\n]*")
        for name in PLACEHOLDERS:
            pattern = pattern.replace(rf"\ {name}[^\n]*\n(?s:.*?)", rf" (?P<{name}>\S+)\n")
        found = until(
            lambda: f"expected:\n{lines}\ngot:\n{self.log.read_text()[self.seen :]}",
            lambda: re.compile(pattern).search(self.log.read_text(), self.seen),
        )
        self.seen = found.end()
        return found.groupdict()

    def close(self):
        self.shell.stdin.close()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.shell.pid, signal.SIGTERM)
        self.shell.wait(PATIENCE)


def wait_for_session(server, condition):
    url = re.search(r"^database: (\S+)", server.log.read_text(), re.M)[1]
    with psycopg.connect(url, autocommit=True) as database:
        query = f"SELECT FROM pg_stat_activity WHERE {condition}"
        until(lambda: condition, lambda: database.execute(query).rowcount)


def test_the_tutorial_works_as_written(tmp_path, reachable_folder):
    ports = {usual: free_port() for usual in ["6543", "50051", "8001", "8002"]}

    def moved(text):
        return re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[0]], text)

    checkout = tmp_path / "checkout"
    for folder in ["examples/tutorial", "target/debug"]:
        (checkout / folder).mkdir(parents=True)
    for service in (ROOT / "examples/tutorial").glob("*.py"):
        (checkout / service.relative_to(ROOT)).write_text(moved(service.read_text()))
    for name in ["scripts", "clients", "Cargo.toml"]:
        (checkout / name).symlink_to(ROOT / name)
    (checkout / "target/debug/txcoord").symlink_to(os.environ["TXCOORD_BIN"])
    variables = os.environ | {
        "TXCOORD_DATA_DIR": str(reachable_folder / "data"),
        "TXCOORD_LISTEN": moved("127.0.0.1:50051"),
        "TXCOORD_ENDPOINT": moved("http://127.0.0.1:50051"),
        "no_proxy": "127.0.0.1," + os.environ.get("no_proxy", ""),
    }
    terminals = {n: Terminal(tmp_path / f"{n}.log", checkout, variables) for n in "1234"}

    page = moved((ROOT / "docs/tutorial.md").read_text())
    blocks = re.findall(r"^```(\w+)\n(.*?)^```$", page, re.M | re.S)
    values, terminal = {}, None
    try:
        for language, text in blocks:
            if language == "text":
                values |= terminal.expect(text)
                continue
            place, commands = text.split("\n", 1)
            terminal = terminals[re.fullmatch(r"(#|--) terminal (\d)", place)[2]]
            for command, condition in SESSIONS_BEFORE.items():
                if command in commands:
                    wait_for_session(terminals["1"], condition)
            for name, value in values.items():
                commands = re.sub(rf"\b{name}\b", value, commands)
            terminal.type(commands)
        terminals["3"].expect("UPDATE 1")
        assert sorted(values) == PLACEHOLDERS
    finally:
        for terminal in reversed(terminals.values()):
            terminal.close()
        pid_file = reachable_folder / "data/postgres/postmaster.pid"
        until(lambda: "PostgreSQL stops", lambda: not pid_file.exists())

    waterfall = re.findall(r"^    ( *(?:tx\.\S+|[A-Z]+)(?: \S+)*)  +[\d.]+ .*█", page, re.M)
    assert waterfall
    for span in waterfall:
        assert f"\n  {span} " in terminals["1"].log.read_text()
