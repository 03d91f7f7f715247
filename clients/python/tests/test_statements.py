import pickle
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import numpy
import pytest
from harness import INSERT

import txcoord
from txcoord import Call, Fail, Interval, Json, Program, Propagation, ResultRef, Statement, Temporal

EAST = timezone(timedelta(hours=5, minutes=30))
VALUES = [
    ("bool", True),
    ("int8", -(2**63)),
    ("float8", float("-inf")),
    ("float8", 0.1),
    ("numeric", Decimal("12.50")),
    ("numeric", Decimal("-Infinity")),
    ("text", "it's 100% ünï"),
    ("text", None),
    ("bytea", b"\x00\xff"),
    ("uuid", UUID(int=7)),
    ("date", date.min),
    ("time", time(10, 0, 0, 500000)),
    ("timetz", time(10, 0, 1, 5, EAST)),
    ("timestamp", datetime.max),
    ("timestamptz", datetime(2024, 2, 29, 1, 2, 3, 40000, EAST)),
    ("interval", timedelta(days=-3, microseconds=7)),
    ("interval", Interval(14, 2, 3)),
    ("interval", Interval(0, 2**31 - 1, 0)),
    ("jsonb", {"a": [1, None, 0.1, True], "b": Decimal("0.12345678901234567890123"), "c": 10**30}),
    ("int4[]", [[1, None], [3, 4]]),
    ("int4[]", []),
    ("text[]", ['a"b', "NULL", None]),
    ("interval[]", [timedelta(1), None]),
    ("date[]", [date(2024, 1, 1), Temporal("date", "infinity")]),
    ("date", Temporal("date", "-0043-03-15")),
    ("time", Temporal("time", "24:00:00")),
    ("timestamp", Temporal("timestamp", "+12345-01-01T00:00:00")),
    ("timestamptz", Temporal("timestamptz", "-infinity")),
]


def test_values_come_back_as_they_went(db):
    for kind, value in VALUES:
        back = db.execute(f"select $1::{kind}", value).scalar()
        assert (back, type(back)) == (value, type(value)), kind
    assert str(db.execute("select $1::numeric", Decimal("12.50")).scalar()) == "12.50"
    assert db.execute("select $1::numeric + 1", 10**5000).scalar() == 10**5000 + 1
    assert db.execute("select $1::int", Decimal("1E+3")).scalar() == 1000
    assert db.execute("select $1::jsonb", Json([1, "a"])).scalar() == [1, "a"]


def test_intervals_and_zones_mean_the_same_to_the_database(db):
    values = timedelta(hours=-1), time(10, tzinfo=EAST)
    texts = db.execute("select $1::interval::text, $2::timetz::text", *values).one()
    assert texts == ("-01:00:00", "10:00:00+05:30")


def test_any_other_type_can_be_sent_back(db):
    value = db.execute("select '[1,5)'::int4range").scalar()
    assert isinstance(value, txcoord.Native)
    assert db.execute("select $1::int4range::text", value).scalar() == "[1,5)"


def test_bad_parameters_are_refused_and_harm_nothing(db, audit):
    endless = []
    endless.append(endless)
    with db.transaction():
        for value in (object(), {1}, endless, "\ud800", Json(float("nan")), Interval(2**40)):
            with pytest.raises((TypeError, ValueError)):
                db.execute("select $1", value)
        db.execute(INSERT, 1)
    assert audit.items() == [1]


def test_rows_go_by_index_and_name(db):
    result = db.execute("select 1 as a, 'x' as b")
    row = result.one()
    assert (row[0], row["b"], row[:1], dict(row)) == (1, "x", (1,), {"a": 1, "b": "x"})
    assert pickle.loads(pickle.dumps(row))["a"] == 1
    assert [column.type_name for column in result.columns] == ["int4", "text"]
    with pytest.raises(KeyError, match="2 columns"):
        db.execute("select 1 as a, 2 as a")[0]["a"]
    with pytest.raises(ValueError, match="got 0"):
        db.execute("select 1 where false").scalar()


def test_errors_survive_pickling(db):
    with pytest.raises(txcoord.SqlError) as raised:
        db.execute("select 1 / 0")
    assert pickle.loads(pickle.dumps(raised.value)).sqlstate == "22012"


def test_large_requests_and_replies_pass(db):
    blob = b"x" * 6_000_000
    assert db.execute("select $1::bytea", blob).scalar() == blob


def test_a_request_over_the_limit_spares_the_scope(serve, connect, audit):
    db = connect(serve("--max-message-size", "1MiB").address)
    with db.transaction():
        with pytest.raises(txcoord.LimitExceeded):
            db.execute("select $1::bytea", b"x" * 2_000_000)
        db.execute(INSERT, 1)
    assert audit.items() == [1]


def test_a_batch_is_all_or_nothing(db, audit):
    result = db.execute_batch(INSERT + " returning k", ([key] for key in (1, 2)))
    assert (result.counts, list(result)) == ([1, 1], [(1,), (2,)])
    with pytest.raises(txcoord.SqlError) as raised:
        db.execute_batch(INSERT, [(3,), (1,)])
    assert (raised.value.metadata["statement_index"], audit.items()) == ("1", [1, 2])


def test_statements_sent_together_pass_results_on(db, audit):
    db.execute_all(Statement("select 7 as k", name="a"), Statement(INSERT, ResultRef("a", "k")))
    assert audit.items() == [7]


def test_a_slow_reader_holds_up_nobody(db, audit):
    with db.stream("select n, repeat('x', 500) from generate_series(1, $1) n", 30_000) as rows:
        assert next(rows)["n"] == 1
        db.execute(INSERT, 1)
        assert sum(1 for _ in rows) == 29_999


def test_leaving_a_stream_early_still_commits(db, audit):
    with db.stream("insert into item select generate_series(1, 20000) returning k") as rows:
        next(rows)
    assert len(audit.items()) == 20_000


def test_a_streams_failure_is_typed_and_never_missed(db):
    failing = "select 1 / (5000 - n) from generate_series(1, 5000) n"
    with pytest.raises(txcoord.SqlError, match="zero"), db.stream(failing):
        pass


def test_an_error_while_reading_dooms_the_scope(db):
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():  # noqa: SIM117
        with pytest.raises(KeyError), db.stream("select 1"):
            raise KeyError


def test_a_program_runs_children_rules_and_retries(db, audit):
    risky = Program(Statement("select 1 / 0"), name="risky", propagation=Propagation.NESTED)
    result = db.run(
        Program(
            Statement(INSERT + " returning k", 1, name="a"), Call(risky, continue_on_error=True)
        )
    )
    assert (result["a"].scalar(), result.outcome) == (1, txcoord.Outcome.COMMITTED)
    assert result.steps[1].error.sqlstate == "22012"
    with pytest.raises(txcoord.ProgramFailed):
        db.run(Program(Statement(INSERT, 2), Fail(KeyError()), no_rollback_for=LookupError))
    db.run(Program(Statement(INSERT, 3), txcoord.SetRollbackOnly()))
    assert audit.items() == [1, 2]
    with pytest.raises(txcoord.RowCountMismatch) as raised:
        db.run(Program(Statement("select 1", expect_rows=2)), retry=txcoord.Retry(attempts=2))
    assert raised.value.metadata["attempts"] == "2"


def test_many_rows_decode_as_a_few_do(db):
    sql = """
        select n, nullif(n % 3, 0), n > 5, n / 4.0, n::float8 f, '', null, '\\x00'::bytea, array[n],
            jsonb_build_array(n), md5(n::text)::uuid, interval '1 day' * n, time '24:00',
            case n when 2 then 'infinity' else date '2024-01-01' + n end,
            timestamptz '2024-01-01 00:00:00.25+02' + interval '1 hour' * n
        from generate_series($1::int, $2::int) n"""
    many = db.execute(sql, 1, 30)
    assert list(many) == [db.execute(sql, n, n).one() for n in range(1, 31)]
    assert pickle.loads(pickle.dumps(many[4]))["n"] == 5


def test_numpy_values_are_parameters(db):
    moment = numpy.datetime64("2024-01-02T03:04:05.000006000")
    values = [numpy.int32(7), numpy.bool_(True), numpy.float32(0.1), moment, numpy.arange(2)]
    row = db.execute("select $1, $2, $3, $4, $5", *values).one()
    assert row == (7, True, 0.1, moment.astype("M8[us]").item(), [0, 1])


@pytest.mark.parametrize("count", [10, 200_000])
def test_a_write_inside_a_streams_loop_works_at_any_size(db, audit, count):
    sql = "select generate_series(1, $1), repeat('x', 100)"
    with db.transaction(), db.stream(sql, count) as rows:
        for expected, (number, _) in enumerate(rows, 1):
            assert number == expected
            if number in (1, count):
                db.execute(INSERT, number)
    assert audit.items() == [1, count]


def test_session_state_is_warned_of(db):
    with pytest.warns(txcoord.SessionStateWarning, match="SET LOCAL") as seen:
        result = db.execute("set search_path to north")
    assert (seen[0].filename, result.warnings) == (__file__, (str(seen[0].message),))


@pytest.mark.parametrize("odd", ["n", "nullif(n, 1)", "nullif(n, 7)", "array[n]"])
def test_columns_of_one_kind_keep_their_own_values(db, odd):
    sql = f"""select n, 'a' || n, {odd}, n * 10, n::numeric / 2, 'b' || n
        from generate_series($1::int, $2::int) n"""
    assert list(db.execute(sql, 1, 20)) == [db.execute(sql, n, n).one() for n in range(1, 21)]
