"""The Go and Java programs, which scripts/test-examples builds, join a Python caller."""

import os
import subprocess
from pathlib import Path

import psycopg
import pytest
from services import txcoord_dev

import txcoord

EXAMPLES = Path(__file__).parents[1]
PROGRAMS = {
    "go": [EXAMPLES / "go/bin/join"],
    "java": ["java", "-jar", EXAMPLES / "java/target/join.jar"],
}


@pytest.fixture(scope="module")
def server():
    with txcoord_dev() as server:
        yield server


@pytest.fixture
def db(server):
    with txcoord.Client(server[0]) as client:
        yield client


@pytest.fixture
def committed(server):
    with psycopg.connect(server[1], autocommit=True) as direct:
        direct.execute("drop table if exists item; create table item (k int primary key)")
        yield lambda: direct.execute("select k from item order by k").fetchall()


@pytest.fixture(params=PROGRAMS)
def join(request, server, db):
    def join(key):
        env = {**os.environ, "TXCOORD_CONTEXT": db.headers().get("txcoord-context", "")}
        command = [*PROGRAMS[request.param], server[0], str(key)]
        done = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True)
        return done.returncode, done.stdout.strip()

    return join


def test_its_row_commits_only_with_the_caller(db, join, committed):
    with db.transaction() as scope:
        assert join(1) == (0, f"OUTCOME_PENDING {scope.transaction_id}")
        assert db.execute("select k from item").scalar() == 1
        assert committed() == []
    assert committed() == [(1,)]


def test_it_reads_an_errors_reason_and_its_failure_dooms_the_caller(db, join, committed):
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():
        db.execute("insert into item values (1)")
        assert join(1) == (1, "SQL_ERROR retryable=false")
    assert committed() == []


def test_it_does_not_work_without_a_caller(join, committed):
    assert join(1) == (1, "ILLEGAL_TRANSACTION_STATE retryable=false")
    assert committed() == []
