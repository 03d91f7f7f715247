"""Django, Flask and FastAPI as callees, on their own drivers."""

import asyncio
import contextlib
import subprocess
import sys
import threading
from urllib.parse import urlsplit

import django
import fastapi
import flask
import psycopg
import pytest
from django.conf import settings
from django.db import connection, connections, transaction
from django.http import Http404, HttpResponse, StreamingHttpResponse
from django.test import Client as DjangoClient
from django.urls import path
from fastapi.testclient import TestClient
from harness import until
from sqlalchemy import create_engine, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

import txcoord
from txcoord.port import django as on_django
from txcoord.port import sqlalchemy as on_sqlalchemy

INSERT = "insert into item values (1)"
heard = []


def conclude(ending):
    if ending == "raise":
        raise RuntimeError
    return int(ending)


def view(request, ending):
    def insert():
        with connection.cursor() as cursor:
            cursor.execute(INSERT)
        transaction.on_commit(lambda: heard.append("committed"))
        yield b"done"

    if ending == "stream":
        return StreamingHttpResponse(insert())
    body = list(insert())
    if ending == "missing":
        raise Http404
    return HttpResponse(body, status=conclude(ending))


def on_two_aliases(request):
    def insert(alias, key):
        connections[alias].cursor().execute(f"insert into item values ({key})")

    with transaction.atomic(), transaction.atomic("other"):
        insert("default", 1)
        insert("other", 2)
    for outer, failing in [("default", "other"), ("other", "default"), ("other", "other")]:
        with contextlib.suppress(django.db.IntegrityError), transaction.atomic(outer):
            insert("default", 3)
            insert(failing, 1)
    insert("other", 4)
    return HttpResponse()


def commit_in_sql(request):
    connection.cursor().execute("commit")
    connection.cursor().execute(INSERT)


urlpatterns = [path("two", on_two_aliases), path("commit", commit_in_sql), path("<ending>", view)]


@pytest.fixture
def by_django(server):
    if not settings.configured:
        port = urlsplit(server.port_url).port
        login = {
            "ENGINE": "django.db.backends.postgresql",
            "HOST": "127.0.0.1",
            "PORT": port,
            "USER": "test",
            "NAME": "primary",
        }
        settings.configure(
            DATABASES={"default": login, "other": dict(login)},
            MIDDLEWARE=["txcoord.port.django.Middleware"],
            ROOT_URLCONF=__name__,
            ALLOWED_HOSTS=["*"],
        )
        django.setup()
    yield DjangoClient(raise_request_exception=False)
    connections.close_all()


@pytest.fixture
def engine(server):
    url = server.port_url.replace("postgres:", "postgresql+psycopg:")
    engine = create_engine(url, pool_size=1, max_overflow=1)
    on_sqlalchemy.attach(engine)
    yield engine
    engine.dispose()


def write(session):
    session.execute(text(INSERT))
    session.commit()
    on_sqlalchemy.on_commit(lambda: heard.append("committed"))


@pytest.fixture
def by_flask(engine):
    app = flask.Flask(__name__)
    app.wsgi_app = on_sqlalchemy.WSGIMiddleware(app.wsgi_app, engine)

    @app.post("/<ending>")
    def serve(ending):
        def insert():
            with Session(engine) as session:
                write(session)
            yield b"done"

        if ending == "missing":
            list(insert())
            flask.abort(404)
        return insert() if ending == "stream" else (b"".join(insert()), conclude(ending))

    return app.test_client()


@contextlib.contextmanager
def fastapi_on(engine):
    app = fastapi.FastAPI()
    app.add_middleware(on_sqlalchemy.ASGIMiddleware, engine=engine)

    def blocking():
        with Session(engine) as session:
            write(session)

    async def insert():
        if engine.dialect.is_async:
            async with AsyncSession(engine) as session:
                await session.run_sync(write)
        else:
            await asyncio.to_thread(blocking)
        yield b"done"

    @app.post("/{ending}")
    async def serve(ending: str):
        if ending == "stream":
            return fastapi.responses.StreamingResponse(insert())
        if ending == "missing":
            await anext(insert())
            raise fastapi.HTTPException(404)
        return fastapi.Response(await anext(insert()), conclude(ending))

    with TestClient(app, raise_server_exceptions=False) as client:
        yield client


@pytest.fixture
def by_fastapi(engine):
    with fastapi_on(engine) as client:
        yield client


@pytest.fixture
def by_asyncpg(server):
    engine = create_async_engine(server.port_url.replace("postgres:", "postgresql+asyncpg:"))
    with fastapi_on(engine) as client:
        yield client
        client.portal.call(engine.dispose)


@pytest.fixture(params=["by_django", "by_flask", "by_fastapi", "by_asyncpg"])
def call(request, audit):
    client = request.getfixturevalue(request.param)
    heard.clear()

    def call(ending, context):
        headers = {} if context is None else {"txcoord-context": context}
        return client.post(f"/{ending}", headers=headers).status_code

    return call


@pytest.fixture
def caller(server, audit):
    with contextlib.closing(psycopg.connect(server.port_url)) as caller:
        yield caller


def context_of(caller):
    return caller.execute("select txcoord.context()").fetchone()[0]


@pytest.mark.parametrize("ending", ["200", "stream"])
def test_a_callees_work_and_callbacks_follow_its_caller(call, caller, audit, ending):
    assert call(ending, context_of(caller)) == 200
    caller.rollback()
    with caller.transaction():
        with caller.transaction(force_rollback=True):
            assert call(ending, context_of(caller)) == 200
        assert call(ending, context_of(caller)) == 200
        assert (audit.items(), heard) == ([], [])
    until(lambda: heard)
    until(lambda: "txcoord-on-commit" not in [thread.name for thread in threading.enumerate()])
    assert (audit.items(), heard) == ([1], ["committed"])


@pytest.mark.parametrize("ending", ["raise", "503"])
def test_an_exception_or_a_5xx_rolls_the_callee_back(call, caller, audit, ending):
    assert call(ending, context_of(caller)) >= 500
    with pytest.raises(psycopg.Error, match="UNEXPECTED_ROLLBACK"):
        caller.commit()
    assert (audit.items(), heard) == ([], [])


def test_a_context_that_cannot_be_joined_runs_nothing(call, caller, audit):
    ended = context_of(caller)
    caller.rollback()
    assert [call("200", bad) for bad in ("", "a'b", "garbage", ended)] == [400, 400, 400, 409]
    assert audit.items() == []
    assert call("200", None) == 200
    assert (audit.items(), heard) == ([1], ["committed"])


def test_an_exception_that_the_framework_makes_a_404_rolls_back(call, caller):
    assert call("missing", context_of(caller)) == 404
    with pytest.raises(psycopg.Error, match="UNEXPECTED_ROLLBACK"):
        caller.commit()


def test_djangos_atomic_blocks_span_its_aliases(by_django, caller, audit):
    response = by_django.post("/two", headers={"txcoord-context": context_of(caller)})
    assert (response.status_code, audit.items()) == (200, [])
    caller.commit()
    assert audit.items() == [1, 2, 4]


def test_nothing_runs_after_a_commit_in_the_sql(by_django, engine, caller, audit):
    headers = {"txcoord-context": context_of(caller)}
    assert by_django.post("/commit", headers=headers).status_code == 500
    with on_sqlalchemy.accept(engine, headers), engine.connect() as joined:
        joined.execute(text("commit"))
        with pytest.raises(txcoord.UsageError, match="ended early"):
            joined.execute(text(INSERT))
    assert audit.items() == []


def test_a_rollback_undoes_what_went_through_the_drivers_cursor(engine, caller, audit):
    headers = {"txcoord-context": context_of(caller)}
    with on_sqlalchemy.accept(engine, headers), Session(engine) as session:
        with session.connection().connection.cursor().copy("copy item from stdin") as copy:
            copy.write_row([1])
        session.rollback()
    with pytest.raises(psycopg.Error, match="UNEXPECTED_ROLLBACK"):
        caller.commit()


def test_django_as_a_caller(by_django, db, audit):
    assert on_django.headers() == {}
    for attempt in range(2):
        with (
            pytest.raises(django.db.Error, match="ALREADY")
            if attempt
            else contextlib.nullcontext(),
            on_django.atomic(name="o'clock", labels=["a", "b\\"], timeout=60, idempotency_key="d"),
            db.accept(on_django.headers()),
        ):
            connection.cursor().execute("select 1")
            db.execute("insert into item values ($1)", attempt)
    assert audit.items() == [0]


def test_sqlalchemy_as_a_caller(engine, db, audit):
    for key, commits in [(1, False), (2, True)]:
        options = {"name": "orders.place", "labels": ["a"], "timeout": 60}
        with Session(engine.execution_options(txcoord=options)) as session:
            with db.accept(on_sqlalchemy.headers(session)):
                db.execute("insert into item values ($1)", key)
            if commits:
                session.commit()
    assert audit.items() == [2]


@pytest.mark.parametrize(
    ("sql", "dooms"),
    [
        ("select count(*), random() from item", False),
        (f"set local a.b = 1; {INSERT}", True),
        ("select put()", True),
    ],
)
def test_closing_a_session_dooms_the_caller_only_after_a_write(engine, caller, audit, sql, dooms):
    audit.run(f"create function put() returns void language sql as '{INSERT}'")
    headers = {"txcoord-context": context_of(caller)}
    with on_sqlalchemy.accept(engine, headers), Session(engine) as session:
        session.execute(text(sql))
    with pytest.raises(psycopg.Error, match="UNEXPECTED") if dooms else contextlib.nullcontext():
        caller.commit()
    assert audit.items() == []


def test_a_statement_that_cannot_join_raises(engine, caller, audit):
    with Session(engine) as earlier:
        earlier.execute(text("select 1"))
        with on_sqlalchemy.accept(engine, {"txcoord-context": context_of(caller)}):
            with pytest.raises(txcoord.UsageError, match="began before the request"):
                earlier.execute(text(INSERT))
            with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as lone:
                for _ in range(2):
                    with pytest.raises(DBAPIError, match="need a transaction block"):
                        lone.execute(text(INSERT))
    assert audit.items() == []


def test_requires_new_outlasts_the_caller(engine, caller, audit):
    apart = engine.execution_options(txcoord={"propagation": "REQUIRES_NEW"})
    heard.clear()
    with (
        on_sqlalchemy.accept(engine, {"txcoord-context": context_of(caller)}),
        Session(apart) as own,
    ):
        write(own)
    caller.rollback()
    assert (audit.items(), heard) == ([1], ["committed"])


def test_they_load_no_grpc_and_work_under_gevent_and_after_a_fork(server, caller, audit):
    script = """
from gevent import monkey; monkey.patch_all()
import os, sys, gevent, sqlalchemy, txcoord.port.django
from txcoord.port.sqlalchemy import accept

engine = sqlalchemy.create_engine(sys.argv[1].replace("postgres:", "postgresql+psycopg:"))

def insert(key):
    with accept(engine, {"txcoord-context": sys.argv[2]}), engine.begin() as connection:
        connection.exec_driver_sql(f"insert into item values ({key})")

gevent.joinall([gevent.spawn(insert, key) for key in (1, 2)], raise_error=True)
if os.fork() == 0:
    engine.dispose(close=False)
    insert(3)
    os._exit(0)
assert os.wait()[1] == 0
assert not [name for name in sys.modules if name.startswith(("grpc", "google.protobuf"))]
"""
    subprocess.run([sys.executable, "-c", script, server.port_url, context_of(caller)], check=True)
    assert audit.items() == []
    caller.commit()
    assert audit.items() == [1, 2, 3]
