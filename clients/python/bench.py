"""Times the gRPC client beside psycopg 3, on the same work and the same database, in one thread."""

import argparse
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psycopg

import txcoord

Work = Callable[[], object]

SCHEMA = """
create table account as select id, 0 as balance from generate_series(1, 1000) id;
alter table account add primary key (id);
create table history (id int, amount int);
create table wide as
  select id, 'name ' || id as name, id * 1.5::float8 as score from generate_series(1, 100000) id;
analyze
"""
FIVE = [
    ("update account set balance = balance + $1 where id = $2", (5, 1)),
    ("select balance from account where id = $1", (1,)),
    ("update account set balance = balance - $1 where id = $2", (5, 2)),
    ("select balance from account where id = $1", (2,)),
    ("insert into history values ($1, $2)", (1, 5)),
]


def works(db: txcoord.Client, direct: psycopg.Connection[Any]) -> dict[str, tuple[int, Work, Work]]:
    """For each: how often a round repeats it, and how txcoord and psycopg do it."""
    pyformat = [(sql.replace("$1", "%s").replace("$2", "%s").encode(), args) for sql, args in FIVE]

    def five() -> None:
        with db.transaction():
            for sql, params in FIVE:
                db.execute(sql, *params)

    def five_directly() -> None:
        with direct.transaction():
            for sql, params in pyformat:
                cursor = direct.execute(sql, params)
                if cursor.description:
                    cursor.fetchall()

    def query(sql: str) -> tuple[Work, Work]:
        return lambda: db.execute(sql), lambda: direct.execute(sql.encode()).fetchall()

    return {
        "a transaction of five statements": (300, five, five_directly),
        "select 1 outside a scope": (2000, *query("select 1")),
        "fetching 100,000 rows": (3, *query("select * from wide")),
    }


def seconds(work: Work, count: int) -> float:
    start = time.perf_counter()
    for _ in range(count):
        work()
    return (time.perf_counter() - start) / count


def compare(address: str, url: str, rounds: int) -> None:
    with txcoord.Client(address) as db, psycopg.connect(url, autocommit=True) as direct:
        direct.execute(SCHEMA)
        print(f"{'work':34}{'txcoord':>12}{'psycopg':>12}  ratio (median, range)")
        for name, (count, ours, theirs) in works(db, direct).items():
            # The first round only warms up.
            pairs = [(seconds(ours, count), seconds(theirs, count)) for _ in range(rounds + 1)][1:]
            ratios = [one / other for one, other in pairs]
            times = "".join(
                f"{statistics.median(each) * 1000:9.3f} ms" for each in zip(*pairs, strict=True)
            )
            spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
            print(f"{name:34}{times}  {statistics.median(ratios):.1f} ({spread})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", required=True)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        ports = ["--listen", "127.0.0.1:0", "--postgres-listen", "127.0.0.1:0"]
        command = [options.server, "dev", "--data-dir", f"{folder}/data", *ports]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dev:

            def printed(prefix: str) -> str:
                lines = (line for line in dev.stdout or [] if line.startswith(prefix))
                return next(lines).split()[-1]

            try:
                compare(printed("txcoord listening on"), printed("database:"), options.rounds)
            finally:
                dev.terminate()


if __name__ == "__main__":
    main()
