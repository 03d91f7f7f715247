"""Plays Spring's scope trees through the decorator of each client."""

import json
import os

import pytest
from harness import INSERT, ROOT

import txcoord


class Business(Exception):
    pass


class OutOfStock(Business):
    pass


class Payment(txcoord.Checked):
    pass


CLASSES = {"Business": Business, "OutOfStock": OutOfStock, "Payment": Payment}
CLASSES["SqlFailed"] = txcoord.SqlError
SPRING_NAMES = {"SqlError": "SqlFailed", "RollbackOnly": "CannotCreateTransaction"}
READ = "select k from item order by k"


@pytest.fixture(scope="module")
def cases():
    files = (ROOT / "tests/conformance" / name for name in ("matrix.jsonl", "trees.jsonl"))
    cases = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    assert len(cases) == 596
    return cases[:: int(os.environ.get("CONFORMANCE_STEP", "1"))]


def options(tree):
    return {
        "name": tree["name"],
        "propagation": txcoord.Propagation[tree["propagation"]],
        "read_only": tree.get("read_only", False),
        "rollback_for": [CLASSES[name] for name in tree.get("rollback_for", [])],
        "no_rollback_for": [CLASSES[name] for name in tree.get("no_rollback_for", [])],
    }


class Player:
    def __init__(self, db):
        self.db = db
        self.events = []

    def act(self, step):
        """With an AsyncClient, gives something to await."""
        match step["op"]:
            case "insert":
                return self.db.execute(INSERT, step["key"])
            case "bad_sql":
                return self.db.execute(INSERT, None)
            case "read":
                return self.db.execute(READ)
            case "set_rollback_only":
                return self.db.set_rollback_only()
        return self.call(step["scope"], step["catch"])

    def began(self, tree):
        self.events.append(f"{tree['name']} {self.db.current_scope.kind.name.lower()}")

    def acted(self, tree, step, result):
        if step["op"] == "read":
            self.events.append(f"{tree['name']} sees [{','.join(str(k) for (k,) in result)}]")

    def finish(self, tree):
        if tree.get("raises"):
            raise CLASSES[tree["raises"]]

    def ended(self, tree, error, catch):
        name = type(error).__name__
        ending = f"raises {SPRING_NAMES.get(name, name)}" if error else "returns"
        self.events.append(f"{tree['name']} {ending}")
        if error and not catch:
            raise error

    def call(self, tree, catch):
        @self.db.transactional(**options(tree))
        def method():
            self.began(tree)
            for step in tree["steps"]:
                self.acted(tree, step, self.act(step))
            self.finish(tree)

        try:
            method()
        except Exception as error:
            self.ended(tree, error, catch)
        else:
            self.ended(tree, None, catch)

    def check(self, case, audit):
        rows = sorted(k for (k,) in audit.run("delete from item returning k"))
        assert (self.events, rows) == (case["events"], case["rows"]), case["scope"]


class AsyncPlayer(Player):
    async def call(self, tree, catch):
        @self.db.transactional(**options(tree))
        async def method():
            self.began(tree)
            for step in tree["steps"]:
                self.acted(tree, step, await self.act(step))
            self.finish(tree)

        try:
            await method()
        except Exception as error:
            self.ended(tree, error, catch)
        else:
            self.ended(tree, None, catch)


def test_the_decorator_matches_spring(db, audit, cases):
    for case in cases:
        player = Player(db)
        player.call(case["scope"], catch=True)
        player.check(case, audit)


async def test_the_async_decorator_matches_spring(adb, audit, cases):
    for case in cases:
        player = AsyncPlayer(adb)
        await player.call(case["scope"], catch=True)
        player.check(case, audit)
