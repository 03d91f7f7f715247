"""Runs the shop and places three orders. Start it with examples/shop/run."""

import contextlib
import http.client
import json
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from services import PATIENCE, Service, running, txcoord_dev

HERE = Path(__file__).parent


@dataclass
class Shop:
    orders: Service
    inventory: Service
    database_url: str

    def order(self, item: str, quantity: int) -> tuple[int, str]:
        connection = http.client.HTTPConnection(self.orders.address, timeout=PATIENCE)
        with contextlib.closing(connection):
            connection.request("POST", "/orders", json.dumps({"item": item, "quantity": quantity}))
            response = connection.getresponse()
            return response.status, response.read().decode()

    def order_and_kill_inventory(self, item: str, quantity: int) -> tuple[int, str]:
        """A table lock holds inventory at its second write, and there it gets SIGKILL."""
        with ThreadPoolExecutor() as pool, psycopg.connect(self.database_url) as blocker:
            blocker.execute("lock table reservation")
            answer = pool.submit(self.order, item, quantity)
            until("inventory is between its writes", self.is_half_done)
            self.inventory.process.kill()
            return answer.result()

    def is_half_done(self) -> bool:
        """Whether one transaction has written orders and stock, and waits to write the rest."""
        writers = "select pid from pg_locks where mode = 'RowExclusiveLock' and relation ="
        return bool(
            self.query(f"""
                {writers} 'orders'::regclass intersect {writers} 'stock'::regclass intersect
                select pid from pg_locks where not granted and relation = 'reservation'::regclass
            """)
        )

    def query(self, sql: str) -> list[tuple[Any, ...]]:
        """Asks the database itself, not txcoord."""
        with psycopg.connect(self.database_url) as connection:
            return connection.execute(sql).fetchall()

    def rows(self) -> dict[str, list[tuple[Any, ...]]]:
        tables = ("orders", "stock", "reservation")
        return {table: self.query(f"select * from {table} order by 1") for table in tables}


def until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.02)


@contextlib.contextmanager
def open_shop() -> Iterator[Shop]:
    with txcoord_dev() as (address, database_url):
        with psycopg.connect(database_url) as connection:
            connection.execute((HERE / "schema.sql").read_text())
        with (
            running(
                "inventory", [sys.executable, str(HERE / "inventory.py")], TXCOORD_ADDRESS=address
            ) as inventory,
            running(
                "orders",
                [os.environ["ORDERS_BIN"]],
                TXCOORD_ADDRESS=address,
                INVENTORY_ADDRESS=inventory.address,
            ) as orders,
        ):
            yield Shop(orders, inventory, database_url)


def main() -> None:
    # Unwinding is what stops the services and removes the database.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    with open_shop() as shop:
        for title, place, quantity in (
            ("Order 2 of the 10 teapots", shop.order, 2),
            ("Order 100", shop.order, 100),
            ("Order 3, and kill inventory after it has written", shop.order_and_kill_inventory, 3),
        ):
            print(title)
            print(f"  {'answer':12}", *place("teapot", quantity))
            for table, rows in shop.rows().items():
                print(f"  {table:12}", *rows)


if __name__ == "__main__":
    main()
