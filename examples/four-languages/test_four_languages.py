"""scripts/test clients builds the services, and runs this beside a txcoord."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import psycopg
import pytest
import requests

HERE = Path(__file__).parent
PORT = os.environ["TXCOORD_TEST_PORT"]
os.environ["no_proxy"] = "127.0.0.1"


@contextlib.contextmanager
def serving(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            found = (re.search(r"(?:listening|started) on port (\d+)", at) for at in process.stdout)
            port = next(filter(None, found))[1]
            threading.Thread(target=process.stdout.read, daemon=True).start()
            yield port
        finally:
            process.kill()


def run(source, sql):
    with psycopg.connect(f"postgres://test@{PORT}/{source}", autocommit=True) as connection:
        cursor = connection.execute(sql)
        return [value for (value,) in cursor] if cursor.description else None


@pytest.fixture(scope="module")
def orders():
    run("second", "create table invoice (customer text, count int)")
    jar = HERE.parent / "spring/orders/target/orders.jar"
    with (
        serving("node", HERE / "node/main.js", PORT) as node,
        serving(HERE / "go/example", PORT, f"http://127.0.0.1:{node}/") as go,
        serving(sys.executable, HERE / "django_service.py", PORT, f"http://127.0.0.1:{go}/") as dj,
        serving("java", "-jar", jar, "--server.port=0", f"--inventory.port={dj}") as spring,
    ):
        run("primary", "create table visit (service text, item text)")
        yield f"http://127.0.0.1:{spring}/orders"


def spans():
    lines = Path(os.environ["TXCOORD_TEST_SPANS"]).read_text().split("\n")[:-1]
    return [json.loads(line) for line in lines]


@pytest.mark.parametrize(
    ("item", "count", "status"), [("teapot", 1, 200), ("cup", 11, 402), ("broken", 1, 500)]
)
def test_it_commits_or_rolls_back_whole_in_one_trace(orders, item, count, status):
    def roots():
        return [span for span in spans() if span["name"] == "tx.scope Orders.place"]

    earlier = len(roots())
    order = {"customer": item, "item": item, "count": count}
    assert requests.post(orders, params=order, timeout=60).status_code == status

    commits = status == 200
    visits = run("primary", f"select service from visit where item = '{item}' order by 1")
    assert visits == (["django", "go", "node"] if commits else [])
    assert run("primary", f"select count(*) from purchase where customer = '{item}'") == [commits]

    deadline = time.monotonic() + 60
    while len(roots()) == earlier:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    root = roots()[-1]
    assert root["tx.outcome"] == ("COMMITTED" if commits else "ROLLED_BACK")
    whole = [span for span in spans() if span.get("tx.id") == root["tx.id"]]
    assert {span["trace"] for span in whole} == {root["trace"]}
    assert [span["name"] for span in whole].count("INSERT visit") == 3
