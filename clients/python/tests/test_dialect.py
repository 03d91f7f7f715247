"""The SQLAlchemy dialect by itself: modes, types, large results and pandas."""

from datetime import date, datetime, timezone
from decimal import Decimal

import pandas
import pytest
from sqlalchemy import Column, MetaData, Table, create_engine, exc, select, text, type_coerce
from sqlalchemy.dialects import postgresql as pg
from sqlalchemy.dialects.postgresql import Range
from sqlalchemy.ext.asyncio import create_async_engine

import txcoord

URL = "postgresql+txcoord://"
ISOLATION = text("show transaction_isolation")


@pytest.fixture
def engine(db):
    return create_engine(URL, client=db, pool_size=5, max_overflow=2, pool_timeout=3)


def raw_query(connection):
    connection.connection.cursor().execute("select 1")


@pytest.mark.parametrize("earlier", [lambda c: c.get_isolation_level(), raw_query])
def test_a_mode_applies_after_a_hidden_query(engine, audit, earlier):
    with engine.connect() as connection:
        earlier(connection)
        connection.execution_options(isolation_level="AUTOCOMMIT")
        connection.execute(text("insert into item values (1)"))
        connection.execute(text("create index concurrently on item (k)"))
    assert audit.items() == [1]
    with engine.connect() as connection:
        earlier(connection)
        connection.execution_options(isolation_level="SERIALIZABLE")
        assert connection.scalar(ISOLATION) == "serializable"


def test_a_scope_that_is_weaker_than_the_connection_asks_is_refused(engine, db):
    strict = engine.execution_options(isolation_level="SERIALIZABLE")
    with db.transaction(), strict.connect() as connection:  # noqa: SIM117
        with pytest.raises(exc.DBAPIError, match="INCOMPATIBLE_DEFINITION"):
            connection.scalar(ISOLATION)


NOON = datetime(2024, 1, 1, 12, 0, 0, 500000, timezone.utc)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (pg.CITEXT, "MiXed"),
        (pg.INET, "10.0.0.1/8"),
        (pg.CIDR, "10.0.0.0/8"),
        (pg.MACADDR, "08:00:2b:01:02:03"),
        (pg.TSVECTOR, "'a' 'b'"),
        (pg.MONEY, "$1.50"),
        (pg.BIT(3), "101"),
        (pg.HSTORE, {"a": 'x"=>y', "b": None}),
        (pg.INT4RANGE, Range(1, 5)),
        (pg.INT8RANGE, Range(None, 2**40, bounds="()")),
        (pg.NUMRANGE, Range(Decimal("1.50"), Decimal(2), bounds="(]")),
        (pg.DATERANGE, Range(date(2024, 1, 1), date(2024, 2, 1))),
        (pg.TSRANGE, Range(NOON.replace(tzinfo=None), None)),
        (pg.TSTZRANGE, Range(NOON, None)),
        (pg.TSTZRANGE, Range(empty=True)),
        (pg.INT4MULTIRANGE, [Range(1, 3), Range(7, 9)]),
        (pg.ARRAY(pg.CITEXT), ["a b", 'q"\\', None, "NULL", "{,}", ""]),
        (pg.ARRAY(pg.INET), [["10.0.0.1"], ["::1"]]),
        (pg.ARRAY(pg.INT4RANGE), [Range(1, 5)]),
        (pg.ARRAY(pg.HSTORE), [{"a": "b"}]),
    ],
)
def test_a_value_loads_as_it_was_stored_and_binds(engine, audit, kind, value):
    audit.run("create extension citext; create extension hstore")
    table = Table("thing", MetaData(), Column("value", kind))
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(table.insert(), {"value": value})
        connection.execute(table.insert(), [{"value": value}, {"value": None}])
        is_same = table.c.value.op("=")(type_coerce(value, kind))
        found = connection.scalars(select(table).where(is_same)).all()
    assert found == [value, value]


LARGE = text("select n, repeat('x', 1000) from generate_series(1, 80000) n")


def test_results_stream_past_the_size_of_a_message(engine, audit):
    with engine.begin() as connection:
        rows = connection.execute(LARGE, execution_options={"yield_per": 1000})
        assert next(rows).n == 1
        connection.execute(text("insert into item values (1)"))
        assert sum(1 for _ in rows) == 79_999
        connection.execute(LARGE, execution_options={"stream_results": True}).first()
    assert audit.items() == [1]


@pytest.mark.parametrize("level", ["READ COMMITTED", "AUTOCOMMIT"])
def test_a_result_that_is_left_unread_holds_nothing(engine, db, level):
    streaming = engine.execution_options(isolation_level=level, yield_per=10)
    with streaming.connect() as connection:
        rows = connection.execute(LARGE)
        assert next(rows).n == 1
    link = db._core.transport.link()
    assert (len(link.connection._http2._streams), link._holds) == (1, set())


def test_a_write_behind_a_query_in_one_string_is_a_write(engine, db, audit):
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction(), engine.connect() as joined:
        joined.execute(text("select 1; drop table item"))
    assert audit.items() == []


async def test_results_stream_under_asyncio(adb):
    async with create_async_engine(URL, client=adb).connect() as connection:
        rows = await connection.stream(LARGE)
        assert sum([len(part) async for part in rows.partitions(1000)]) == 80_000


def test_pandas_reads_and_writes(engine, audit):
    pandas.DataFrame({"k": range(9)}).to_sql("item", engine, if_exists="append", index=False)
    for sql, params in [
        ("k < %s and '$1' > ''", (5,)),
        ("k < %(most)s", {"most": pandas.Series([5])[0]}),
    ]:
        frame = pandas.read_sql(f"select k from item where {sql}", engine, params=params)
        assert list(frame.k) == [0, 1, 2, 3, 4]
