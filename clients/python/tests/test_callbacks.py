import contextlib
import threading

import pytest
from harness import INSERT, PATIENCE, until

import txcoord
from txcoord import Propagation


def watch(db, log, name):
    db.before_commit(lambda: log.append(f"{name} before"))
    db.after_commit(lambda: log.append(f"{name} committed"))
    db.after_rollback(lambda: log.append(f"{name} undone"))


def test_callbacks_wait_for_the_transaction_not_the_scope(db, audit):
    log = []
    with db.transaction():
        with db.transaction():
            watch(db, log, "joined")
            db.before_commit(lambda: db.execute(INSERT, 1))
            db.after_commit(lambda: log.append((db.current_scope, audit.items())))
        with db.transaction(propagation=Propagation.REQUIRES_NEW):
            watch(db, log, "new")
        assert log == ["new before", "new committed"]
    assert log[2:] == ["joined before", "joined committed", (None, [1])]


def test_an_error_before_commit_rolls_back_whatever_the_rules(db, audit):
    log = []
    with pytest.raises(ZeroDivisionError), db.transaction(no_rollback_for=Exception):
        db.execute(INSERT, 1)
        db.before_commit(lambda: 1 / 0)
        watch(db, log, "a")
    assert (log, audit.items()) == (["a undone"], [])


def test_an_error_after_commit_is_only_logged(db, caplog):
    log = []
    with db.transaction():
        db.after_commit(lambda: 1 / 0)
        watch(db, log, "a")
    assert log == ["a before", "a committed"]
    assert "ZeroDivisionError" in caplog.text


def test_an_error_that_commits_fires_the_commit_callbacks(db):
    log = []
    with pytest.raises(txcoord.Checked), db.transaction():
        watch(db, log, "a")
        raise txcoord.Checked
    assert log == ["a before", "a committed"]


def test_a_savepoint_rollback_settles_the_callbacks_inside_it(db):
    log = []
    with db.transaction():
        watch(db, log, "outer")
        with db.transaction(propagation=Propagation.NESTED):
            with db.transaction():
                watch(db, log, "nested")
            db.set_rollback_only()
        db.create_savepoint("s")
        with db.transaction(propagation=Propagation.NESTED):
            watch(db, log, "named")
        db.rollback_to_savepoint("s")
        assert log == ["nested undone", "named undone"]
    assert log[2:] == ["outer before", "outer committed"]


def test_a_doomed_transaction_fires_only_after_rollback(db):
    log = []
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():
        with contextlib.suppress(KeyError), db.transaction():
            watch(db, log, "a")
            raise KeyError
        assert log == []
    assert log == ["a undone"]


def test_a_carried_threads_callbacks_join_the_transaction(db, threads):
    log = []
    with db.transaction():
        threads.submit(db.carry(db.transactional(watch)), db, log, "a").result()
        assert log == []
    assert log == ["a before", "a committed"]


def test_a_callback_needs_a_transaction(db):
    with pytest.raises(txcoord.UsageError):
        db.after_commit(print)
    with db.transaction(propagation=Propagation.SUPPORTS), pytest.raises(txcoord.UsageError):
        db.after_commit(print)


@pytest.mark.parametrize("ending", ["committed", "undone"])
def test_a_callee_hears_how_the_owner_ended(db, connect, ending):
    callee, log = connect(), []
    with db.transaction():
        with callee.accept(db.headers()), callee.transaction():
            watch(callee, log, "a")
        assert log == ["a before"]
        if ending == "undone":
            db.set_rollback_only()
    until(lambda: len(log) == 2)
    assert log[1] == f"a {ending}"


def test_a_callee_whose_caller_undoes_its_work_hears_of_a_rollback(db, connect):
    callee, log = connect(), []
    with db.transaction():
        db.create_savepoint("s")
        with callee.accept(db.headers()), callee.transaction():
            watch(callee, log, "a")
        db.rollback_to_savepoint("s")
    until(lambda: len(log) == 2)
    assert log == ["a before", "a undone"]


def test_a_failed_callee_never_hears_of_a_commit(db, connect):
    callee, log = connect(), []
    with db.transaction():
        db.create_savepoint("s")
        with contextlib.suppress(KeyError), callee.accept(db.headers()), callee.transaction():
            watch(callee, log, "a")
            raise KeyError
        db.rollback_to_savepoint("s")
    until(lambda: log)
    assert log == ["a undone"]


def test_a_callee_stops_waiting_for_its_owner(db, connect, caplog):
    callee, log = connect(callback_timeout=0.05), []
    with db.transaction():
        with callee.accept(db.headers()), callee.transaction():
            watch(callee, log, "a")
        until(lambda: "callbacks are dropped" in caplog.text)
    assert log == ["a before"]


def fail_inside(callee):
    with callee.transaction():
        raise KeyError


def fail_further_on(callee):
    with callee.accept(callee.headers()):
        fail_inside(callee)


@pytest.mark.parametrize(
    "fail",
    [
        fail_inside,
        fail_further_on,
        lambda callee: callee.execute("select 1 / 0"),
        lambda callee: callee.execute("select 1", expect_rows=2),
    ],
)
@pytest.mark.parametrize("mended", [False, True])
def test_a_callee_that_swallows_a_failure_hears_what_became_of_its_work(
    db, connect, audit, fail, mended
):
    callee, log = connect(), []
    with (
        db.transaction(),
        contextlib.suppress(txcoord.UnexpectedRollback),
        db.transaction(propagation=Propagation.NESTED),
        callee.accept(db.headers()),
        callee.transaction(),
    ):
        callee.execute(INSERT, 1)
        callee.after_commit(lambda: log.append([1]))
        callee.after_rollback(lambda: log.append([]))
        callee.create_savepoint("s")
        with pytest.raises((KeyError, txcoord.Error)):
            fail(callee)
        if mended:
            callee.rollback_to_savepoint("s")
    until(lambda: log)
    assert log == [audit.items()] == [[1] if mended else []]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("ends_first", [False, True])
def test_a_carried_thread_that_a_savepoint_cut_off_never_hears_of_a_commit(
    db, audit, threads, named, ends_first
):
    log, step = [], threading.Barrier(2, timeout=PATIENCE)

    @db.transactional
    def straggler():
        db.execute(INSERT, 1)
        step.wait()
        step.wait()
        watch(db, log, "late")
        step.wait()
        step.wait()

    def let_it_end():
        step.wait()
        assert isinstance(running.exception(), txcoord.ScopeEnded)

    with db.transaction():
        watch(db, log, "owner")
        with db.transaction(propagation=Propagation.NESTED):
            db.create_savepoint("s")
            running = threads.submit(db.carry(straggler))
            step.wait()
            db.rollback_to_savepoint("s") if named else db.set_rollback_only()
        step.wait()
        step.wait()
        if ends_first:
            let_it_end()
    if not ends_first:
        let_it_end()
    assert sorted(log) == ["late undone", "owner before", "owner committed"]
    assert audit.items() == []


@pytest.mark.parametrize("kept", [False, True])
def test_callbacks_wait_for_a_carried_thread_to_read_how_it_ended(
    db, audit, threads, monkeypatch, kept
):
    log, step, send = [], threading.Barrier(2, timeout=PATIENCE), db._core.send

    async def slow_thread(link, request, **options):
        response = await send(link, request, **options)
        if request.HasField("commit") and threading.current_thread() != threading.main_thread():
            step.wait()
            step.wait()
        return response

    @db.transactional(propagation=Propagation.NESTED)
    def work():
        db.execute(INSERT, 1)
        db.after_commit(lambda: log.append([1]))
        db.after_rollback(lambda: log.append([]))
        if not kept:
            db.set_rollback_only()

    monkeypatch.setattr(db._core, "send", slow_thread)
    with db.transaction():
        running = threads.submit(db.carry(work))
        step.wait()
    step.wait()
    running.result()
    assert log == [audit.items()] == [[1] if kept else []]
