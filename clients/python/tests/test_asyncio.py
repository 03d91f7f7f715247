import asyncio
import contextlib
import gc

import pytest
from harness import INSERT, eventually

import txcoord
from txcoord import Outcome, Propagation


async def cancel(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def test_a_plain_function_is_refused():
    with pytest.raises(TypeError, match="not async"):
        txcoord.AsyncClient("127.0.0.1:1").transactional(lambda: None)


def test_one_client_serves_several_loops(adb, audit):
    for key in (1, 2):
        asyncio.run(adb.execute(INSERT, key))
    assert audit.items() == [1, 2]


async def test_a_task_joins_only_when_carried(adb, audit):
    async with adb.transaction():
        await asyncio.create_task(adb.execute(INSERT, 1))
        insert = await adb.carry(adb.execute)
        by_lambda = await adb.carry(lambda: adb.execute(INSERT, 4))
        await asyncio.gather(insert(INSERT, 2), insert(INSERT, 3), by_lambda())
        assert len(await adb.execute("select k from item")) == 4
        await adb.set_rollback_only()
    assert audit.items() == [1]


async def test_a_blocking_clients_scope_belongs_to_its_task_too(db, audit):
    with db.transaction():
        await asyncio.to_thread(db.execute, INSERT, 1)
        db.execute(INSERT, 2)
        db.set_rollback_only()
    assert audit.items() == [1]


async def test_more_tasks_than_a_stream_has_room_for_all_finish(serve, connect):
    adb = connect(serve("--pool-timeout", "3m", "--pool-size", 1).address, txcoord.AsyncClient)
    # Connects the worker first: in the rush, a loaded machine can miss its connect timeout.
    await adb.execute("select 1")
    assert len(await asyncio.gather(*(adb.execute("select 1") for _ in range(1100)))) == 1100


async def test_cancelling_a_statement_rolls_back_whatever_the_rules(adb, audit):
    undone = asyncio.Event()

    @adb.transactional(no_rollback_for=BaseException)
    async def work():
        adb.after_rollback(undone.set)
        await adb.execute(INSERT, 1)
        await adb.execute("select pg_sleep(100)")

    task = asyncio.create_task(work())
    await eventually(audit.is_sleeping)
    await cancel(task)
    await eventually(audit.is_quiet)
    assert (undone.is_set(), audit.items()) == (True, [])


async def test_a_swallowed_cancellation_still_dooms_the_scope(adb, audit):
    async def work():
        async with adb.transaction():
            asyncio.current_task().cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await adb.execute(INSERT, 1)

    with pytest.raises(txcoord.UnexpectedRollback, match="interrupted"):
        await asyncio.create_task(work())
    assert audit.items() == []


async def test_cancelling_begin_leaves_no_scope_open(adb, audit):
    async def child():
        asyncio.current_task().cancel()
        async with adb.transaction(propagation=Propagation.NESTED):
            raise AssertionError("the body ran")

    async with adb.transaction():
        with pytest.raises(asyncio.CancelledError):
            await asyncio.create_task((await adb.carry(child))())
        # An open savepoint would hold this up until SCOPE_BUSY.
        await adb.execute(INSERT, 1)
    assert audit.items() == [1]


async def test_cancelling_a_commit_under_way_fires_the_true_callbacks(adb, audit):
    audit.run("""
        create function gate() returns trigger language plpgsql
            as $$ begin perform pg_advisory_xact_lock(5); return null; end $$;
        create constraint trigger gate after insert on item deferrable initially deferred
            for each row execute function gate();
        select pg_advisory_lock(5)""")
    log = []

    @adb.transactional
    async def work():
        adb.after_commit(lambda: log.append([1]))
        adb.after_rollback(lambda: log.append([]))
        await adb.execute(INSERT, 1)

    task = asyncio.create_task(work())
    await eventually(lambda: audit.count("wait_event = 'advisory'"))
    await cancel(task)
    audit.run("select pg_advisory_unlock(5)")
    await eventually(lambda: log)
    assert log == [audit.items()]


async def test_a_dropped_coroutine_rolls_back(adb, audit):
    await adb.execute("select 1")
    undone, parked = asyncio.Event(), asyncio.Event()

    @adb.transactional(no_rollback_for=BaseException)
    async def work():
        adb.after_rollback(undone.set)
        await adb.execute(INSERT, 1)
        parked.set()
        await asyncio.Future()

    asyncio.get_running_loop().set_exception_handler(lambda *_: None)
    asyncio.create_task(work())  # noqa: RUF006
    await parked.wait()
    gc.collect()
    await undone.wait()
    await eventually(audit.is_quiet)
    assert audit.items() == []


async def test_retry_and_async_callbacks(adb, audit):
    attempts = []

    @adb.transactional(retry=txcoord.Retry())
    async def work():
        attempts.append(1)
        adb.before_commit(lambda: adb.execute(INSERT, 1))
        adb.after_commit(lambda: adb.execute(INSERT, 2))
        await adb.execute("select 1", expect_rows=3 - len(attempts))

    await work()
    assert (len(attempts), audit.items()) == (2, [1, 2])


async def test_a_callee_hears_of_the_commit_on_its_loop(db, adb):
    heard = asyncio.Event()
    with db.transaction(), adb.accept(db.headers()):
        async with adb.transaction():
            adb.after_commit(heard.set)
    await heard.wait()


async def test_batches_savepoints_streams_and_programs(adb, audit):
    async with adb.transaction() as scope:
        await adb.execute_batch(INSERT, [(1,), (2,)])
        await adb.create_savepoint("s")
        await adb.run(txcoord.Program(txcoord.Statement(INSERT, 3)))
        async with adb.stream("select k from item order by k") as rows:
            assert [row["k"] async for row in rows] == [1, 2, 3]
        await adb.rollback_to_savepoint("s")
        await adb.release_savepoint("s")
    assert await adb.get_outcome(scope.transaction_id) is Outcome.COMMITTED
    assert audit.items() == [1, 2]


async def test_cancelling_a_stream_stops_its_statement(adb, audit):
    async def read():
        async with adb.stream("select pg_sleep(100)") as rows:
            return [row async for row in rows]

    task = asyncio.create_task(read())
    await eventually(audit.is_sleeping)
    await cancel(task)
    await eventually(audit.is_quiet)
