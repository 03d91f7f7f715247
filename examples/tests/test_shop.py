"""Orders in Rust calls inventory in Python. Rows and locks are read from the database itself."""

import subprocess
import sys

import pytest
from shop import HERE, open_shop, until

AFTER_ONE_ORDER = {
    "orders": [(1, "teapot", 2)],
    "stock": [("teapot", 8)],
    "reservation": [(1, "teapot", 2)],
}
LOCKS = """
    select from pg_locks
    where relation in ('orders'::regclass, 'stock'::regclass, 'reservation'::regclass)
"""


@pytest.fixture
def shop(spans):
    with open_shop() as shop:
        assert shop.order("teapot", 2) == (201, "order 1 is placed")
        yield shop


def test_an_order_commits_both_services_rows_in_one_transaction(shop):
    assert shop.rows() == AFTER_ONE_ORDER
    writers = " union ".join(f"select xmin::text from {table}" for table in AFTER_ONE_ORDER)
    assert len(shop.query(writers)) == 1
    assert shop.query(LOCKS) == []


def test_a_refused_order_leaves_no_row_and_no_lock(shop):
    assert shop.order("teapot", 9) == (409, "out of stock")
    assert shop.order("kettle", 1) == (409, "out of stock")
    assert shop.order("teapot", -1)[0] == 400
    assert shop.rows() == AFTER_ONE_ORDER
    assert shop.query(LOCKS) == []


def test_killing_inventory_between_its_writes_leaves_no_row_and_no_lock(shop):
    assert shop.order_and_kill_inventory("teapot", 3) == (500, "inventory did not answer")
    assert shop.rows() == AFTER_ONE_ORDER
    assert shop.query(LOCKS) == []
    assert shop.orders.process.poll() is None


def test_an_order_is_one_connected_trace(shop, spans):
    def is_whole():
        ids = {span.id for span in spans}
        ended = any(span.attributes.get("tx.outcome") == "COMMITTED" for span in spans)
        return ended and all(span.parent in ids for span in spans if span.parent)

    until("every span's parent has arrived", is_whole)
    by_id = {span.id: span for span in spans}

    def services_down_to(span):
        above = services_down_to(by_id[span.parent]) if span.parent else []
        return above if span.service in above[-1:] else [*above, span.service]

    assert len({span.trace for span in spans}) == 1
    assert [(s.service, s.name) for s in spans if not s.parent] == [("orders", "POST /orders")]
    writes = {
        (span.attributes["tx.name"], span.name.split()[0]): services_down_to(span)
        for span in spans
        if span.name.startswith(("INSERT ", "UPDATE "))
    }
    assert writes == {
        ("orders.place", "INSERT"): ["orders", "txcoord"],
        ("inventory.reserve", "UPDATE"): ["orders", "inventory", "txcoord"],
        ("inventory.reserve", "INSERT"): ["orders", "inventory", "txcoord"],
    }
    assert len({span.attributes["tx.id"] for span in spans if span.service == "txcoord"}) == 1


def test_services_export_their_last_spans_when_they_stop(spans, monkeypatch):
    monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "600000")
    with open_shop() as shop:
        shop.order("teapot", 2)
    assert {span.service for span in spans} == {"orders", "inventory", "txcoord"}


def test_the_readme_shows_what_the_shop_prints():
    printed = subprocess.check_output([sys.executable, HERE / "shop.py"], text=True)
    assert f"```text\n{printed}```" in (HERE / "README.md").read_text()
