import contextlib
import contextvars
import functools
import inspect
import os
import signal
import threading
import uuid

import pytest
from harness import INSERT, until

import txcoord
from txcoord import Isolation, Outcome, Propagation, Retry, ScopeKind

CONFLICT = "do $$ begin raise exception 'lost a race' using errcode = '40001'; end $$"


def test_private_methods_propagate_and_keep_their_signature(db, audit):
    class Orders:
        @db.transactional
        def place(self, key: int, *, note: str = "") -> None:
            db.execute(INSERT, key)
            self._audit()
            raise LookupError

        @db.transactional(propagation=Propagation.REQUIRES_NEW)
        def _audit(self):
            assert db.current_scope.name.endswith("Orders._audit")
            db.execute(INSERT, 2)

    with pytest.raises(LookupError):
        Orders().place(1)
    assert audit.items() == [2]
    assert list(inspect.signature(Orders().place).parameters) == ["key", "note"]
    assert db.current_scope is None


def test_a_block_tells_of_its_scope_and_shows_no_secret(db, audit):
    block = db.transaction(name="orders", labels=["a"], data_source="primary", require_primary=True)
    with block as scope:
        db.execute(INSERT, 1)
        assert (scope.kind, scope.outcome, audit.items()) == (ScopeKind.NEW, None, [])
        assert db.headers()["txcoord-context"] not in repr(scope) + repr(db) + repr(vars(scope))
        with db.transaction(read_only=True) as inner:
            assert inner.warnings
    assert scope.outcome is db.get_outcome(scope.transaction_id) is Outcome.COMMITTED
    with pytest.raises(txcoord.UsageError, match="works once"), block:
        pass


def test_isolation_read_only_and_timeout_reach_the_database(db):
    with db.transaction(isolation=Isolation.SERIALIZABLE, read_only=True):
        assert db.execute("show transaction_isolation").scalar() == "serializable"
        assert db.execute("show transaction_read_only").scalar() == "on"
    with pytest.raises(txcoord.TransactionTimedOut), db.transaction(timeout=0.05):
        db.execute("select pg_sleep(50)")


def test_a_key_made_from_the_arguments_commits_once(db, audit):
    @db.transactional(idempotency_key=lambda order, key: f"test.{order}")
    def place(order, key):
        db.execute(INSERT, key)
        return db.current_scope.transaction_id

    order = uuid.uuid4()
    first = place(order, 1)
    with pytest.raises(txcoord.AlreadyCommitted) as raised:
        place(order, key=2)
    assert (raised.value.transaction_id, audit.items()) == (first, [1])
    assert db.get_outcome(idempotency_key=f"test.{order}") is Outcome.COMMITTED


@pytest.mark.parametrize(
    "options",
    [
        {"propagaton": Propagation.NESTED},
        {"propagation": "NESTED"},
        {"isolation": 4},
        {"timeout": 0},
        {"timeout": float("nan")},
        {"rollback_for": "ValueError"},
        {"no_rollback_for": [ValueError()]},
        {"idempotency_key": ""},
        {"retry": 3},
    ],
)
def test_bad_options_are_refused_when_decorating(options):
    with pytest.raises((TypeError, ValueError), match=r"option|must|take"):
        txcoord.Client("127.0.0.1:1").transactional(**options)(lambda: None)


def generator():
    yield


async def coroutine():
    pass


async def async_generator():
    yield


class AsyncCallable:
    async def __call__(self):
        pass


@pytest.mark.parametrize(
    "function",
    [
        generator,
        coroutine,
        async_generator,
        functools.partial(coroutine),
        AsyncCallable(),
        staticmethod(len),
        Propagation.NESTED,
    ],
)
def test_the_wrong_kind_of_function_is_refused(function):
    with pytest.raises(TypeError):
        txcoord.Client("127.0.0.1:1").transactional(function)


@pytest.mark.parametrize("lazy", [generator, coroutine, async_generator])
def test_a_disguised_lazy_function_never_commits(db, audit, lazy):
    @db.transactional(no_rollback_for=Exception)
    def disguised():
        db.execute(INSERT, 1)
        return lazy()

    with pytest.raises(txcoord.UnexpectedRollback):
        disguised()
    assert audit.items() == []
    with pytest.raises(TypeError, match="after the scope had ended"):
        db.transactional(contextlib.contextmanager(generator))()


@pytest.mark.parametrize("kind", [KeyboardInterrupt, GeneratorExit, SystemExit])
def test_an_interruption_rolls_back_whatever_the_rules(db, audit, kind):
    with pytest.raises(kind), db.transaction(no_rollback_for=BaseException):
        db.execute(INSERT, 1)
        raise kind
    assert audit.items() == []


def test_ctrl_c_cancels_the_running_statement(db, audit, threads):
    def interrupt():
        until(audit.is_sleeping)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), db.transaction():
            db.execute(INSERT, 1)
            threads.submit(interrupt)
            db.execute("select pg_sleep(100)")
    finally:
        signal.signal(signal.SIGUSR1, previous)
    until(audit.is_quiet)
    assert audit.items() == []


def test_stop_iteration_passes_through_unchanged(db):
    with pytest.raises(StopIteration):
        db.transactional(lambda: next(iter(())))()


def test_a_failed_commit_wins_over_an_error_that_was_to_commit(db, audit):
    audit.run("create table late (k int unique deferrable initially deferred)")
    with pytest.raises(txcoord.SqlError) as raised, db.transaction(no_rollback_for=KeyError):
        db.execute("insert into late values (1), (1)")
        raise KeyError("original")
    assert isinstance(raised.value.__context__, KeyError)
    assert (raised.value.sqlstate, raised.value.constraint) == ("23505", "late_k_key")


def test_a_reason_from_a_newer_server_is_still_an_error():
    error = txcoord._errors.from_parts("NOT_YET", "text", {"retryable": "true"})
    assert (type(error), error.reason, error.retryable) == (txcoord.Error, "NOT_YET", True)


def test_a_commit_held_up_by_an_open_child_rolls_back(serve, connect, audit):
    address = serve("--busy-timeout", "50ms").address
    db, callee = connect(address), connect(address)
    child = callee.transaction()
    with pytest.raises(txcoord.ScopeBusy), db.transaction() as scope:
        db.execute(INSERT, 1)
        with callee.accept(db.headers()):
            contextvars.copy_context().run(child.__enter__)
    assert db.get_outcome(scope.transaction_id) is scope.outcome is Outcome.ROLLED_BACK


def test_only_the_outermost_scope_retries_even_through_wrapping(db, audit):
    calls = []

    @db.transactional(retry=Retry(attempts=9), propagation=Propagation.REQUIRES_NEW)
    def inner():
        calls.append("inner")
        if len(calls) < 5:
            db.execute(CONFLICT)

    @db.transactional(retry=Retry(attempts=3, backoff=0))
    def outer():
        calls.append("outer")
        db.execute(INSERT, len(calls))
        try:
            inner()
        except txcoord.SqlError as error:
            raise RuntimeError("wrapped") from error

    outer()
    assert (calls, audit.items()) == (["outer", "inner"] * 3, [5])


@pytest.mark.parametrize(
    ("sql", "options", "runs"),
    [
        (CONFLICT, {}, 3),
        ("select 1 / 0", {}, 1),
        (CONFLICT, {"propagation": Propagation.SUPPORTS}, 1),
    ],
)
def test_retry_is_bounded_and_needs_a_retryable_rollback(db, sql, options, runs):
    calls = []

    @db.transactional(retry=Retry(), **options)
    def work():
        calls.append(1)
        db.execute(sql)

    with pytest.raises(txcoord.SqlError):
        work()
    assert len(calls) == runs


def test_no_retry_after_a_commit_under_a_caller_or_for_an_unrelated_error(db, connect):
    calls, retryable = [], txcoord.WorkerLost("", metadata={"retryable": "true"})

    def attempt(error, **options):
        @db.transactional(retry=Retry(), **options)
        def work():
            calls.append(1)
            raise error

        with pytest.raises(type(error)):
            work()

    attempt(retryable, no_rollback_for=txcoord.WorkerLost)
    caller = connect()
    with caller.transaction(), db.accept(caller.headers()):
        attempt(retryable, propagation=Propagation.REQUIRES_NEW)
    try:
        raise retryable
    except txcoord.WorkerLost:
        attempt(ValueError())
    assert len(calls) == 3


def test_threads_and_other_clients_join_only_when_carried(db, connect, audit, threads):
    with db.transaction():
        threads.submit(contextvars.copy_context().run, db.execute, INSERT, 1).result()
        connect().execute(INSERT, 2)
        threads.submit(db.carry(db.execute), INSERT, 3).result()
        assert [k for (k,) in db.execute("select k from item order by k")] == [1, 2, 3]
        late = db.carry(db.execute)
        db.set_rollback_only()
    with pytest.raises(txcoord.ScopeEnded):
        late(INSERT, 4)
    assert audit.items() == [1, 2]


def test_threads_share_one_client(db, audit, threads):
    list(threads.map(db.transactional(lambda key: db.execute(INSERT, key)), range(100)))
    assert audit.items() == list(range(100))


def test_savepoints_undo_and_keep(db, audit):
    with db.transaction():
        db.create_savepoint("a")
        db.execute(INSERT, 1)
        db.create_savepoint("b")
        with pytest.raises(txcoord.SqlError):
            db.execute(INSERT, 1)
        db.rollback_to_savepoint("b")
        db.execute(INSERT, 2)
        db.release_savepoint("a")
        with pytest.raises(txcoord.InvalidRequest):
            db.rollback_to_savepoint("b")
    assert audit.items() == [1, 2]
    with pytest.raises(txcoord.UsageError, match="needs a scope"):
        db.create_savepoint("a")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_an_error_and_leaves_the_parents_scope_alone(db, audit):
    with db.transaction():
        db.execute(INSERT, 1)
        if (child := os.fork()) == 0:
            try:
                db.execute(INSERT, 2)
            except txcoord.UsageError:
                db.close()
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        db.execute(INSERT, 3)
    assert audit.items() == [1, 3]
