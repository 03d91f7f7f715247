"""Requests that are saved, and the client under gevent, after a fork and through a proxy."""

import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socket import create_connection

import pytest
from harness import INSERT, PATIENCE, Proxy

import txcoord


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_begin_goes_with_the_first_statement_and_a_lone_one_is_one_request(db, audit, monkeypatch):
    db.execute("select 1")
    send, sent = db._core.send, []

    async def counting(link, request, **options):
        sent.append(request.WhichOneof("operation"))
        return await send(link, request, **options)

    monkeypatch.setattr(db._core, "send", counting)
    db.execute(INSERT, 1)
    with db.transaction():
        db.execute(INSERT, 2)
    assert (sent, audit.items()) == (["execute", "execute", "commit"], [1, 2])
    with db.transaction() as scope:
        assert scope.transaction_id


def test_a_scope_whose_first_statement_could_not_begin_it_runs_no_more(db, audit):
    db.execute("select 1")
    with pytest.raises(txcoord.InvalidRequest), db.transaction(data_source="absent"):
        for key in (1, 2):
            with pytest.raises(txcoord.InvalidRequest):
                db.execute(INSERT, key)
    assert audit.items() == []


def test_it_works_under_gevent(server, audit):
    run(f"""
from gevent import monkey; monkey.patch_all()
import gevent, txcoord
db = txcoord.Client("{server.address}")

def work(key):
    with db.transaction():
        db.execute("insert into item values ($1)", key)
        # Each waits in the database for all the others.
        db.execute("select pg_advisory_xact_lock_shared(1)")
        while db.execute("select count(*) from pg_locks where objid = 1").scalar() < 5 and not done:
            pass
        done.append(key)
        if key == 0:
            db.set_rollback_only()

done = []
gevent.joinall([gevent.spawn(work, key) for key in range(5)], raise_error=True)
with db.stream("select generate_series(1, 50000)") as rows:
    assert len(list(rows)) == 50000
db = txcoord.Client("{server.address}", join_tasks=True)
with db.transaction():
    gevent.spawn(db.execute, "insert into item values (9)").get()
    db.set_rollback_only()
""")
    assert audit.items() == [1, 2, 3, 4]


def test_old_and_new_clients_work_after_a_fork_and_the_parents_scope_stays_its_own(server, audit):
    run(f"""
import os, warnings, txcoord
warnings.simplefilter("ignore", DeprecationWarning)
db, insert = txcoord.Client("{server.address}"), "insert into item values ($1)"

def in_child(work):
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
    else:
        work()
        db.close()
        os._exit(0)

def refused():
    try:
        db.execute(insert, 9)
    except txcoord.UsageError:
        return
    os._exit(1)

db.execute(insert, 1)
in_child(lambda: db.execute(insert, 2))
in_child(lambda: txcoord.Client("{server.address}").execute(insert, 3))
with db.transaction():
    in_child(refused)
    db.execute(insert, 4)
    in_child(refused)
    with db.stream("select generate_series(1, 900000)"):
        in_child(refused)
    db.execute(insert, 5)
""")
    assert audit.items() == [1, 2, 3, 4, 5]


def test_grpcs_forms_of_an_address(server, connect):
    for address in (f"dns:///{server.address}", f"ipv4:{server.address}"):
        assert connect(address).execute("select 1").scalar() == 1


def test_an_http_proxy_is_used(server, connect, monkeypatch):
    asked = []

    class Tunnel(BaseHTTPRequestHandler):
        def do_CONNECT(self):
            asked.append(self.path)
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            far = create_connection(server.address.split(":"))
            threading.Thread(target=pump, args=(far, self.connection), daemon=True).start()
            pump(self.connection, far)

    pumps = Proxy(server.address)
    pump = pumps._pump
    with ThreadingHTTPServer(("127.0.0.1", 0), Tunnel) as proxy:
        threading.Thread(target=proxy.handle_request, daemon=True).start()
        monkeypatch.setenv("grpc_proxy", f"http://127.0.0.1:{proxy.server_port}")
        monkeypatch.setenv("no_grpc_proxy", "")
        with connect() as db:
            assert db.execute("select 1").scalar() == 1
    pumps.close()
    assert asked == [server.address]


def test_large_messages_pass_both_ways_from_several_threads(db, threads):
    def echo(seed):
        text = f"{seed}" * 3_000_000
        return db.execute("select $1::text", text).scalar() == text

    assert all(threads.map(echo, range(8)))
