"""Work in other tasks and threads, with and without `join_tasks`, and under FastAPI."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from fastapi import Depends, FastAPI
from harness import INSERT, PATIENCE

import txcoord
from txcoord import AsyncClient, Propagation
from txcoord.http import ASGIMiddleware


@pytest.fixture
def joining(connect):
    return connect(join_tasks=True)


@pytest.fixture
def ajoining(connect):
    return connect(kind=AsyncClient, join_tasks=True)


@pytest.mark.parametrize("commits", [True, False])
async def test_tasks_share_the_transactions_fate(ajoining, audit, commits):
    db, log = ajoining, []

    async def work(key):
        await db.execute(INSERT, key)
        db.after_commit(lambda: log.append(key))

    async with db.transaction():
        await asyncio.gather(work(1), asyncio.wait_for(work(2), PATIENCE))
        assert len(await db.execute("table item")) == 2
        if not commits:
            await db.set_rollback_only()
    assert audit.items() == sorted(log) == ([1, 2] if commits else [])


def test_threads_and_executors_join_and_a_pool_forgets_the_scope(joining, audit):
    db = joining
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyError), db.transaction():
            pool.submit(db.execute, INSERT, 1).result()
            thread = threading.Thread(target=db.execute, args=(INSERT, 2))
            thread.start()
            thread.join()
            assert len(db.execute("table item")) == 2
            raise KeyError
        pool.submit(db.execute, INSERT, 3).result()
    assert audit.items() == [3]


@pytest.mark.parametrize("commits", [True, False])
async def test_a_task_that_outlasts_its_scope_goes_on_only_after_a_commit(ajoining, audit, commits):
    db, go = ajoining, asyncio.Event()

    async def later():
        await go.wait()
        await db.execute(INSERT, 1)

    async with db.transaction():
        task = asyncio.create_task(later())
        if not commits:
            await db.set_rollback_only()
    go.set()
    (result,) = await asyncio.gather(task, return_exceptions=True)
    assert isinstance(result, type(None) if commits else txcoord.ScopeEnded)
    assert audit.items() == ([1] if commits else [])


@pytest.mark.filterwarnings("error::txcoord.TxcoordWarning")
async def test_without_join_tasks_such_work_commits_with_a_warning(adb, audit):
    async def apart():
        async with adb.transaction(propagation=Propagation.REQUIRES_NEW):
            await adb.execute(INSERT, 2)

    async with adb.transaction():
        with pytest.warns(txcoord.OutsideTransactionWarning, match="join_tasks.*carry"):
            await asyncio.gather(adb.execute(INSERT, 1))
        await asyncio.gather(apart())
        await adb.set_rollback_only()
    assert audit.items() == [1, 2]


def test_an_executors_job_is_warned_too(db, threads):
    with db.transaction(), pytest.warns(txcoord.OutsideTransactionWarning):
        threads.submit(db.execute, INSERT, 1).result()


@pytest.mark.filterwarnings("error::txcoord.TxcoordWarning")
async def test_work_on_another_client_of_the_same_server_is_warned(joining, ajoining):
    async with ajoining.transaction():
        headers = await ajoining.headers()
        with pytest.warns(txcoord.OutsideTransactionWarning, match="one client"):
            await asyncio.to_thread(joining.execute, INSERT, 1)
        with joining.transaction(propagation=Propagation.REQUIRES_NEW):
            joining.execute(INSERT, 2)
        with joining.accept(headers):
            joining.execute(INSERT, 3)
    with ajoining.accept(headers), pytest.warns(txcoord.OutsideTransactionWarning):
        joining.execute(INSERT, 4)
    joining.execute(INSERT, 5)


async def post(app, **query):
    transport = httpx.ASGITransport(app, raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport, base_url="http://app") as client:
        return (await client.post("/", params=query)).status_code


@pytest.mark.parametrize("pattern", ["decorator", "dependency", "middleware"])
async def test_fastapis_patterns_protect_a_def_handler(joining, audit, pattern):
    db, app = joining, FastAPI()

    def handler(key: int):
        db.execute(INSERT, key)
        assert key == 1

    async def transaction():
        with db.transaction():
            yield

    async def middleware(request, call_next):
        with db.transaction():
            return await call_next(request)

    if pattern == "middleware":
        app.add_middleware(ASGIMiddleware, client=db)
        app.middleware("http")(middleware)
    dependencies = [Depends(transaction)] if pattern == "dependency" else []
    app.post("/", dependencies=dependencies)(
        db.transactional(handler) if pattern == "decorator" else handler
    )
    assert [await post(app, key=key) for key in (1, 2)] == [200, 500]
    assert audit.items() == [1]


@pytest.mark.parametrize("join_tasks", [True, False])
async def test_a_def_dependency_raises_or_warns(connect, audit, join_tasks, recwarn):
    db, app = connect(join_tasks=join_tasks), FastAPI()

    def transaction():
        with db.transaction():
            yield

    @app.post("/", dependencies=[Depends(transaction)])
    def handler():
        db.execute(INSERT, 1)

    assert (await post(app), audit.items()) == ((500, []) if join_tasks else (200, [1]))
    assert join_tasks or "`def` dependency" in str(recwarn.pop(txcoord.TxcoordWarning).message)


@pytest.mark.parametrize("is_relayed", [False, True])
async def test_a_response_waits_for_a_dependencys_commit(ajoining, audit, is_relayed):
    db, app = ajoining, FastAPI()
    audit.run("create table late (k int unique deferrable initially deferred)")

    async def transaction():
        async with db.transaction():
            yield

    @app.post("/", dependencies=[Depends(transaction)])
    async def handler(key: int):
        await db.execute("insert into late values (1), ($1)", key)

    if is_relayed:
        app.middleware("http")(lambda request, call_next: call_next(request))
    app.add_middleware(ASGIMiddleware, client=db)
    assert [await post(app, key=key) for key in (1, 2)] == [500, 200]
