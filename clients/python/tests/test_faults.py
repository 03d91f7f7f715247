"""Lost replies, dead servers, draining, keep-alive, TLS and tokens."""

import signal
import subprocess
import sys
import threading
import time
import uuid

import pytest
import trustme
from harness import INSERT, Proxy, eventually, until

import txcoord
from txcoord import Outcome, Propagation


def lose_the_reply(proxy, threads, when, then=lambda: None):
    def cut():
        until(when)
        then()
        proxy.cut()

    proxy.lose_replies()
    threads.submit(cut)


def test_a_lost_commit_reply_is_settled(connect, proxy, audit, threads):
    db, log = connect(proxy.address), []
    with db.transaction() as scope:
        db.execute(INSERT, 1)
        db.after_commit(lambda: log.append("committed"))
        lose_the_reply(proxy, threads, audit.items)
    assert (scope.outcome, log) == (Outcome.COMMITTED, ["committed"])


async def test_a_lost_commit_reply_is_settled_under_asyncio(connect, proxy, audit, threads):
    db = connect(proxy.address, txcoord.AsyncClient)
    async with db.transaction() as scope:
        await db.execute(INSERT, 1)
        lose_the_reply(proxy, threads, audit.items)
    assert scope.outcome is Outcome.COMMITTED
    await eventually(audit.is_quiet)


def test_a_lost_commit_request_commits_exactly_once_with_retry(connect, proxy, audit, threads):
    db, attempts = connect(proxy.address), []

    @db.transactional(retry=txcoord.Retry())
    def work():
        attempts.append(1)
        db.execute(INSERT, len(attempts))
        if len(attempts) == 1:
            proxy.lose_requests()
            threads.submit(lambda: (proxy.swallowed.wait(60), proxy.cut()))

    work()
    assert audit.items() == [len(attempts)]


def test_an_unsettled_commit_is_unknown_and_fires_nothing(connect, proxy, audit, threads):
    db, log = connect(proxy.address, outcome_timeout=0.3), []

    @db.transactional(retry=txcoord.Retry())
    def work():
        db.execute(INSERT, 1)
        db.after_commit(lambda: log.append("committed"))
        db.after_rollback(lambda: log.append("undone"))
        proxy.refusing = True
        lose_the_reply(proxy, threads, audit.items)

    with pytest.raises(txcoord.OutcomeUnknown) as raised:
        work()
    assert (log, raised.value.retryable) == ([], False)
    assert connect().get_outcome(raised.value.transaction_id) is Outcome.COMMITTED


@pytest.mark.parametrize("keyed", [True, False])
def test_another_server_settles_a_commit_only_by_its_key(
    serve, connect, proxy, audit, threads, keyed
):
    other = serve().address
    db = connect(proxy.address, outcome_timeout=30 if keyed else 0.5)
    try:
        with db.transaction(idempotency_key=str(uuid.uuid4()) if keyed else None) as scope:
            db.execute(INSERT, 1)
            proxy.target = other
            lose_the_reply(proxy, threads, audit.items)
    except txcoord.OutcomeUnknown:
        assert not keyed
    assert scope.outcome is (Outcome.COMMITTED if keyed else Outcome.UNKNOWN)


def test_a_key_committed_by_a_rival_is_not_taken_for_ones_own(
    serve, connect, proxy, audit, threads
):
    doomed, rival, key = serve(), connect(), str(uuid.uuid4())
    survivor, proxy.target = proxy.target, doomed.address
    db = connect(proxy.address)

    def overtake():
        proxy.swallowed.wait(60)
        doomed.process.send_signal(signal.SIGSTOP)
        audit.run("select pg_terminate_backend(pid) from pg_stat_activity where state ~ 'in trans'")
        with rival.transaction(idempotency_key=key):
            rival.execute(INSERT, 2)
        proxy.target = survivor
        proxy.cut()

    with pytest.raises(txcoord.AlreadyCommitted), db.transaction(idempotency_key=key) as scope:
        db.execute(INSERT, 1)
        proxy.lose_requests()
        threads.submit(overtake)
    assert (scope.outcome, audit.items()) == (Outcome.ROLLED_BACK, [2])


def test_a_callee_repeats_a_commit_whose_reply_was_lost(db, connect, proxy, audit, threads):
    callee, ended = connect(proxy.address), threading.Event()

    def call(headers):
        with callee.accept(headers), callee.transaction() as scope:
            callee.execute(INSERT, 1)
            lose_the_reply(proxy, threads, ended.is_set)
        return scope.outcome

    with db.transaction():
        outcome = threads.submit(call, db.headers())
        until(lambda: db.execute("select from item").rows)
        db.create_savepoint("which waits for the callee's scope to end")
        ended.set()
        assert outcome.result() is Outcome.PENDING
    assert audit.items() == [1]


def test_a_lost_statement_with_no_transaction_is_unknown(connect, proxy, audit, threads):
    db = connect(proxy.address)
    with pytest.raises(txcoord.OutcomeUnknown), db.transaction(propagation=Propagation.NEVER):
        lose_the_reply(proxy, threads, audit.items)
        db.execute(INSERT, 1)


@pytest.mark.parametrize("keyed", [True, False])
def test_a_program_is_resent_only_under_a_key(connect, proxy, audit, threads, keyed):
    db = connect(proxy.address)
    insert = txcoord.Statement("insert into item select count(*) from item")
    program = txcoord.Program(insert, idempotency_key=str(uuid.uuid4()) if keyed else None)
    db.execute("select 1")
    lose_the_reply(proxy, threads, audit.items)
    with pytest.raises(txcoord.AlreadyCommitted if keyed else txcoord.OutcomeUnknown):
        db.run(program)
    assert audit.items() == [0]


def test_a_program_commits_early_only_under_a_key(db, audit):
    insert, key = txcoord.Statement(INSERT, 1), str(uuid.uuid4())
    with pytest.raises(txcoord.InvalidRequest, match="idempotency_key"):
        db.run(txcoord.Program(insert, commit_early=True))
    db.run(txcoord.Program(insert, commit_early=True, idempotency_key=key))
    assert audit.items() == [1]


def test_a_childs_key_is_not_taken_for_that_of_a_resent_program(connect, proxy, audit, threads):
    db = connect(proxy.address)
    child = txcoord.Program(
        txcoord.Statement(INSERT, 1),
        propagation=Propagation.REQUIRES_NEW,
        idempotency_key=str(uuid.uuid4()),
    )
    steps = txcoord.Statement(INSERT, 2), child, txcoord.Statement("select pg_sleep(100)")
    db.execute("select 1")
    lose_the_reply(proxy, threads, audit.is_sleeping)
    with pytest.raises(txcoord.UnexpectedRollback, match="child") as raised:
        db.run(txcoord.Program(*steps, idempotency_key=str(uuid.uuid4())))
    assert (raised.value.retryable, audit.items()) == (False, [1])


def test_a_committed_program_is_not_resent_while_a_child_keeps_failing(
    connect, proxy, audit, threads
):
    db = connect(proxy.address)
    child = txcoord.Program(txcoord.Statement(INSERT, 1), propagation=Propagation.REQUIRES_NEW)
    db.execute("select 1")
    lose_the_reply(proxy, threads, lambda: audit.items() == [1, 2])
    with pytest.raises(txcoord.AlreadyCommitted):
        db.run(
            txcoord.Program(child, txcoord.Statement(INSERT, 2), idempotency_key=str(uuid.uuid4()))
        )


def test_a_program_that_an_exception_interrupts_does_not_commit(db, audit, monkeypatch):
    wait = db._core.runtime.wait

    async def alarm_rings(*args):
        monkeypatch.undo()
        await wait(*args)
        raise TimeoutError

    with pytest.raises(txcoord.UnexpectedRollback, match="interrupted"), db.transaction():
        monkeypatch.setattr(db._core.runtime, "wait", alarm_rings)
        with pytest.raises(TimeoutError):
            db.run(txcoord.Program(txcoord.Statement(INSERT, 1)))
    assert audit.items() == []


def test_a_failed_rollback_does_not_hide_the_error(connect, proxy, audit):
    db = connect(proxy.address)
    with pytest.raises(KeyError), db.transaction() as scope:
        db.execute(INSERT, 1)
        proxy.cut()
        raise KeyError
    assert (scope.outcome, audit.items()) == (Outcome.ROLLED_BACK, [])


def test_scopes_die_with_the_server_and_the_next_one_reconnects(serve, connect, audit):
    first = serve()
    db = connect(first.address)
    with pytest.raises(txcoord.ConnectionLost) as at_commit, db.transaction():
        db.execute(INSERT, 1)
        first.stop()
        with pytest.raises(txcoord.ConnectionLost):
            db.execute(INSERT, 2)
    with pytest.raises(txcoord.ConnectionLost, match="could not connect"):
        db.execute(INSERT, 2)
    serve(listen=first.address)
    db.execute(INSERT, 3)
    assert (at_commit.value.retryable, audit.items()) == (True, [3])


def test_a_silent_server_is_noticed(serve, connect):
    frozen = serve()
    db = connect(frozen.address, ping_interval=0.5)
    with pytest.raises(txcoord.ConnectionLost), db.transaction():
        frozen.process.send_signal(signal.SIGSTOP)
        db.execute("select 1")
    with pytest.raises(txcoord.ConnectionLost, match="no answer"):
        connect(frozen.address, connect_timeout=0.1).execute("select 1")


def test_a_draining_server_finishes_open_scopes_while_new_ones_move(
    server, serve, connect, audit, threads
):
    draining = serve("--drain-timeout", "100s")
    balancer = Proxy(draining.address)
    db = connect(balancer.address)

    def has_moved():
        threads.submit(db.execute, "select 1").result()
        return len(balancer.open_connections) == 2

    with db.transaction():
        db.execute(INSERT, 1)
        balancer.target = server.address
        draining.process.terminate()
        until(has_moved)
        with db.transaction(propagation=Propagation.REQUIRES_NEW):
            db.execute(INSERT, 2)
    assert (draining.process.wait(60), audit.items()) == (0, [1, 2])
    balancer.close()


def test_trying_a_draining_server_is_bounded(serve, connect):
    draining = serve("--drain-timeout", "100s")
    holder, db = connect(draining.address), connect(draining.address, connect_timeout=1)
    with holder.transaction(), pytest.raises((txcoord.ShuttingDown, txcoord.ConnectionLost)):
        draining.process.terminate()
        until(lambda: not db.execute("select 1"))


def test_a_quiet_scope_outlasts_the_idle_timeout(serve, connect, audit):
    db = connect(serve("--idle-timeout", "2s").address)
    with db.transaction():
        db.execute(INSERT, 1)
        time.sleep(3)
    assert audit.items() == [1]


def test_a_dead_process_frees_its_locks_at_once(server, audit):
    script = f"""
import os, txcoord
db = txcoord.Client("{server.address}")
if child := os.fork():  # A client that has not connected yet works after a fork.
    os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
with db.transaction():
    db.execute("insert into item values (1)")
    os._exit(7)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 7
    audit.run("begin; set local lock_timeout = '30s'; insert into item values (1); commit")


def test_a_closed_client_refuses_work(db):
    db.close()
    with pytest.raises(txcoord.UsageError, match="closed"):
        db.execute("select 1")


def test_mutual_tls_and_tokens(serve, connect, tmp_path):
    ca, token = trustme.CA(), "a-token-for-this-test-only"
    ours, theirs = ca.issue_cert("caller.test"), ca.issue_cert("txcoord.test")
    ca.cert_pem.write_to_path(tmp_path / "ca")
    theirs.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    theirs.private_key_pem.write_to_path(tmp_path / "key")
    (tmp_path / "tokens").write_text(f'[orders]\ntoken = "{token}"\ndata_sources = ["*"]\n')
    files = {"tls-cert": "cert", "tls-key": "key", "tls-client-ca": "ca", "tokens-file": "tokens"}
    address = serve(*(f"--{flag}={tmp_path / name}" for flag, name in files.items())).address
    trust = {"ca": tmp_path / "ca", "server_name": "txcoord.test"}
    identity = {"cert": ours.cert_chain_pems[0].bytes(), "key": ours.private_key_pem.bytes()}
    tls = txcoord.TLS(**trust, **identity)

    db = connect(address, tls=tls, token=token)
    with db.stream("select 1") as rows:
        assert list(rows) == [(1,)]
    assert token not in repr(db)
    assert "BEGIN" not in repr(tls)
    with pytest.raises(txcoord.Unauthenticated):
        connect(address, tls=tls, token="some-other-token-entirely").execute("select 1")
    stranger = txcoord.TLS(**{**trust, "ca": trustme.CA().cert_pem.bytes()}, **identity)
    for wrong in (None, txcoord.TLS(**trust), stranger):
        with pytest.raises(txcoord.ConnectionLost):
            connect(address, tls=wrong, token=token).execute("select 1")
    with pytest.raises(ValueError, match="printable") as raised:
        connect(address, token=token + "\n")
    assert token not in str(raised.value)


def test_an_unknown_reason_for_a_commit_is_not_taken_for_a_rollback(db, audit, monkeypatch):
    send = db._core.send

    async def newer_server(link, request, **options):
        response = await send(link, request, **options)
        if request.HasField("commit"):
            raise txcoord.Error("committed, with a remark", reason="NOT_YET_INVENTED")
        return response

    monkeypatch.setattr(db._core, "send", newer_server)
    with db.transaction() as scope:
        db.execute(INSERT, 1)
    assert (scope.outcome, audit.items()) == (Outcome.COMMITTED, [1])
