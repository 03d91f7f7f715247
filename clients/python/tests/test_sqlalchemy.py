import asyncio
import contextlib
import uuid
from datetime import timedelta
from decimal import Decimal

import psycopg
import pytest
import sqlalchemy as sa
from harness import eventually
from models import Base, Item, Line, Order, Status
from sqlalchemy import orm, select
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

import txcoord
from txcoord import Propagation
from txcoord.sqlalchemy import async_scoped_session, scoped_session

URL = "postgresql+txcoord://"


@pytest.fixture
def engine(db):
    engine = sa.create_engine(URL, client=db)
    Base.metadata.create_all(engine)
    return engine


@pytest.fixture
def session(engine):
    return scoped_session(engine)


def test_a_unit_of_work_is_flushed_when_the_scope_ends(db, session, audit):
    with db.transaction():
        orders = [Order(name=f"o{n}", lines=[Line(quantity=n + 1)]) for n in range(30)]
        session.add_all(orders)
    assert [order.id for order in orders] == list(range(1, 31))
    assert orders[0].created.tzinfo is not None
    with db.transaction():
        session.delete(session.get(Order, 1))
        session.get(Order, 2).lines[0].quantity = 99
        session.commit()
        assert audit.run("select count(*) from line") == [(30,)]
    assert audit.run("select count(*), max(quantity) from line") == [(29, 99)]


def test_column_types_go_both_ways(db, session):
    values = {
        "status": Status.PAID,
        "total": Decimal("12.50"),
        "weight": 0.1,
        "extra": {"a": {"b": [1, "x"]}},
        "plain": "just text",
        "tags": ["a", "b,c"],
        "history": [Status.OPEN, Status.PAID],
        "wait": timedelta(days=1, seconds=5),
        "token": uuid.uuid4(),
        "blob": b"\x00\xff",
    }
    with db.transaction():
        session.add_all([Order(name="50%", **values), Order(name="b", **values), Order(name="c")])
    with db.transaction():
        order = session.scalars(select(Order).filter_by(name="50%")).one()
        assert {name: getattr(order, name) for name in values} == values
        for condition in (
            Order.extra["a"]["b"][0].as_integer() == 1,
            Order.extra[("a", "b", 1)].astext == "x",
            Order.extra.contains({"a": {}}),
            Order.extra.has_key("a"),
            Order.tags.contains(["a"]),
            Order.status.in_([Status.PAID]),
            Order.total > Decimal("12.499"),
            Order.created + Order.wait > Order.created + timedelta(hours=1),
            Order.id * 1.5 < 4,
        ):
            assert session.scalar(select(sa.func.count()).where(condition)) == 2, condition


def test_percent_signs_stay_as_they_are(engine):
    with engine.connect() as connection:
        assert connection.scalar(sa.text("select '5%' || :x || '%s%%'"), {"x": "%"}) == "5%%%s%%"
        assert connection.scalar(select(sa.literal(7) % 4)) == 3
        assert connection.scalar(select(sa.literal("a%b").contains("%", autoescape=True)))
        assert connection.exec_driver_sql("select '%'").scalar() == "%"


def test_eager_loading_and_pagination(db, session):
    with db.transaction():
        session.add_all(
            Order(name=f"o{n}", lines=[Line(quantity=1), Line(quantity=2)]) for n in range(9)
        )
    for loader in (orm.joinedload, orm.selectinload, orm.subqueryload):
        with db.transaction(read_only=True):
            query = select(Order).options(loader(Order.lines)).order_by(Order.id).offset(3).limit(2)
            page = session.scalars(query).unique().all()
        assert [(order.name, len(order.lines)) for order in page] == [("o3", 2), ("o4", 2)]


def test_a_version_column_catches_a_lost_update(db, session, audit):
    with db.transaction():
        session.add(Order(name="a"))
    with pytest.raises(orm.exc.StaleDataError), db.transaction():
        session.add(Item(k=1))
        order = session.get(Order, 1)
        audit.run("update orders set version = 2")
        order.name = "b"
    assert audit.items() == []


def test_select_for_update_holds_its_lock_until_the_scope_ends(db, session, audit):
    audit.run("insert into item values (1)")
    with db.transaction():
        session.get(Item, 1, with_for_update=True)
        with pytest.raises(psycopg.errors.LockNotAvailable):
            audit.run("select from item for update nowait")
    audit.run("select from item for update nowait")


def test_an_integrity_error_at_the_last_flush_is_mapped(db, session):
    with pytest.raises(sa.exc.IntegrityError) as raised, db.transaction():
        session.add(order := Order(name="a", lines=[Line(quantity=0)]))
    assert (raised.value.orig.sqlstate, raised.value.orig.constraint) == ("23514", "positive")
    assert sa.inspect(order).transient


def test_a_conflict_wrapped_by_sqlalchemy_is_retried(db, session, audit):
    with db.transaction():
        session.add(Order(name="a", weight=0))
    attempts = []

    @db.transactional(isolation=txcoord.Isolation.REPEATABLE_READ, retry=txcoord.Retry())
    def add_one():
        order = session.get(Order, 1)
        if not attempts:
            audit.run("update orders set weight = 10")
        attempts.append(1)
        order.weight += 1

    add_one()
    assert audit.run("select weight from orders") == [(11,)]


@pytest.mark.parametrize("flushed", [True, False])
def test_a_nested_rollback_restores_the_session(db, session, audit, flushed):
    with db.transaction():
        session.add_all([order := Order(name="before"), kept := Item(k=1)])
        with contextlib.suppress(KeyError), db.transaction(propagation=Propagation.NESTED):
            with db.transaction() if flushed else contextlib.nullcontext():
                order.name = "after"
                session.add(dropped := Item(k=2))
                session.delete(kept)
            raise KeyError
        assert (order.name, dropped in session, kept in session) == ("before", False, True)
        session.add(Item(k=3))
    assert audit.items() == [1, 3]


def test_a_failed_flush_in_a_nested_scope_spares_the_rest(db, session, audit):
    audit.run("insert into item values (1), (3)")
    with db.transaction():
        for key in (1, 2, 3, 4):
            nested = db.transaction(propagation=Propagation.NESTED)
            with contextlib.suppress(sa.exc.IntegrityError), nested:
                session.add(Item(k=key))
    assert audit.items() == [1, 2, 3, 4]


def test_a_joined_rollback_drops_its_changes_and_dooms_the_rest(db, session, audit):
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():
        session.add(kept := Item(k=1))
        with contextlib.suppress(KeyError), db.transaction():
            session.add(dropped := Item(k=2))
            raise KeyError
        assert (kept in session, dropped in session) == (True, False)
    assert (audit.items(), sa.inspect(kept).transient) == ([], True)


def test_requires_new_has_a_session_of_its_own(db, session, audit):
    with db.transaction():
        outer = session()
        session.add(Item(k=1))
        with db.transaction(propagation=Propagation.REQUIRES_NEW):
            assert session() is not outer
            assert session.get(Item, 1) is None
            session.add(Item(k=2))
            outer.add(Item(k=3))
            with pytest.raises(txcoord.UsageError, match="another transaction"):
                outer.flush()
        db.set_rollback_only()
    assert audit.items() == [2]
    with pytest.raises(txcoord.UsageError, match="needs a scope"):
        session.add(Item(k=4))


def test_both_kinds_of_savepoint_keep_the_session_in_step(db, session, audit):
    with db.transaction():
        session.add(Item(k=1))
        db.create_savepoint("s")
        for key in (2, 3):
            session.add(Item(k=key))
            session.flush()
            db.rollback_to_savepoint("s")
            assert session.get(Item, key) is None
        db.release_savepoint("s")
        with contextlib.suppress(KeyError), session.begin_nested():
            with db.transaction():
                session.add(Item(k=4))
            raise KeyError
        with session.begin_nested():
            session.add(Item(k=5))
    assert audit.items() == [1, 5]


def test_work_that_the_session_lost_never_commits_unnoticed(db, session, audit):
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():
        db.execute("insert into item values (1)")
        session.add(Item(k=2))
        session.rollback()
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():
        session.add(Order(name=object()))
        with pytest.raises(sa.exc.StatementError):
            session.flush()
    assert audit.items() == []


def test_the_session_is_flushed_for_callees_and_callbacks(db, session, connect, audit):
    callee = connect()
    with db.transaction():
        session.add(Item(k=1))
        with callee.accept(db.headers()):
            assert callee.execute("select k from item").scalar() == 1
        db.before_commit(lambda: session.add(Item(k=2)))
    assert audit.items() == [1, 2]


def test_plain_sessions_are_ordinary_outside_a_scope_and_join_inside(db, engine, audit):
    with orm.Session(engine) as plain:
        plain.add(Item(k=1))
        plain.flush()
        plain.rollback()
        plain.add(Item(k=2))
        plain.commit()
    with db.transaction():
        with orm.Session(engine) as plain, plain.begin():
            plain.add(Item(k=3))
        with orm.Session(engine) as plain:
            assert len(plain.scalars(select(Item).with_for_update()).all()) == 2
        assert audit.items() == [2]
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction(), engine.connect() as c:
        c.execute(sa.insert(Item).values(k=4))
    assert audit.items() == [2, 3]


def test_a_callee_that_only_reads_leaves_its_caller_alone(db, engine, connect, audit):
    caller = connect()
    with caller.transaction():
        caller.execute("insert into item values (1)")
        with db.accept(caller.headers()), orm.Session(engine) as plain:
            assert plain.get(Item, 1)
    assert audit.items() == [1]


def test_reflection_and_drop_all(engine):
    inspector = sa.inspect(engine)
    columns = {column["name"]: column for column in inspector.get_columns("orders")}
    assert (columns["total"]["type"].scale, columns["name"]["comment"]) == (2, "100% unique")
    assert columns["status"]["type"].enums == ["OPEN", "PAID"]
    assert ["status"] in [index["column_names"] for index in inspector.get_indexes("orders")]
    assert inspector.get_unique_constraints("orders")[0]["column_names"] == ["name"]
    assert inspector.get_check_constraints("line")[0]["name"] == "positive"
    reflected = sa.MetaData()
    reflected.reflect(engine)
    assert reflected.tables["line"].c.order_id.references(reflected.tables["orders"].c.id)
    Base.metadata.drop_all(engine)
    assert sa.inspect(engine).get_table_names() == []


def test_an_engine_from_a_url_takes_execution_options(server, audit):
    engine = sa.create_engine(URL + server.address)
    strict = engine.execution_options(isolation_level="SERIALIZABLE", postgresql_readonly=True)
    with strict.connect() as connection:
        assert connection.scalar(sa.text("show transaction_isolation")) == "serializable"
        assert connection.scalar(sa.text("show transaction_read_only")) == "on"
    with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        connection.execute(sa.insert(Item), [{"k": 1}, {"k": 2}])
    assert audit.items() == [1, 2]


async def test_an_async_session_follows_its_scopes(adb, audit):
    engine = create_async_engine(URL, client=adb)
    session = async_scoped_session(engine)
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    async with adb.transaction():
        session.add(Order(name="a", lines=[Line(quantity=1)]))
        with pytest.raises(sa.exc.IntegrityError):
            async with adb.transaction(propagation=Propagation.NESTED):
                session.add(Order(name="a"))
        async with adb.transaction():
            session.add(Item(k=1))
        order = await session.scalar(select(Order).options(orm.selectinload(Order.lines)))
        order.lines[0].quantity = 5
    async with AsyncSession(engine) as plain:
        plain.add(Item(k=2))
        await plain.flush()
    assert (audit.run("select quantity from line"), audit.items()) == ([(5,)], [1])


async def test_cancelling_an_async_session_rolls_back(adb, audit):
    session = async_scoped_session(create_async_engine(URL, client=adb))

    @adb.transactional
    async def work():
        session.add(Item(k=1))
        await session.flush()
        await session.execute(select(sa.func.pg_sleep(100)))

    task = asyncio.create_task(work())
    await eventually(audit.is_sleeping)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    await eventually(audit.is_quiet)
    assert audit.items() == []
