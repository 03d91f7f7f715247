import gc

import pytest
from harness import until

import txcoord
from txcoord import dbapi

INSERT = "insert into item values (%s)"


def test_outside_a_scope_commit_and_rollback_are_ordinary(db, audit):
    connection = dbapi.connect(db)
    cursor = connection.cursor()
    cursor.execute(INSERT, [1])
    connection.rollback()
    assert cursor.executemany(INSERT, [[2], [3]]).rowcount == 2
    assert audit.items() == []
    connection.commit()
    cursor.execute(INSERT, [4])
    connection.close()
    assert audit.items() == [2, 3]
    with pytest.raises(dbapi.InterfaceError):
        cursor.execute("select 1")


def test_inside_a_scope_the_scope_decides(db, audit):
    with db.transaction(), dbapi.connect(db) as connection:
        connection.cursor().execute(INSERT, [1])
        connection.commit()
        assert audit.items() == []
    with pytest.raises(txcoord.UnexpectedRollback), db.transaction():
        connection = dbapi.connect(db)
        with db.transaction():
            connection.cursor().execute(INSERT, [2])
        connection.rollback()
    assert audit.items() == [1]


def test_a_transaction_of_its_own_does_not_mix_with_a_scope(db):
    with dbapi.connect(db) as connection:
        connection.cursor().execute("select 1")
        with db.transaction(), pytest.raises(dbapi.ProgrammingError, match="of its own"):
            connection.cursor().execute("select 1")


def test_a_dropped_connection_rolls_back(db, audit):
    dbapi.connect(db).cursor().execute(INSERT, [1])
    gc.collect()
    until(audit.is_quiet)
    assert audit.items() == []


def test_autocommit_runs_what_a_transaction_cannot(db, audit):
    connection = dbapi.connect(db)
    connection.autocommit = True
    connection.cursor().execute("vacuum item").execute(INSERT, [1])
    assert audit.items() == [1]


def test_placeholders_fetching_and_description(db):
    with dbapi.connect(db) as connection, connection.cursor() as cursor:
        assert cursor.execute("select '5%'").fetchall() == [("5%",)]
        cursor.execute("select %(a)s::int + %(a)s as n, '5%%' from generate_series(1, 4)", {"a": 1})
        assert cursor.description[0][:2] == ("n", dbapi.NUMBER)
        assert (cursor.fetchone(), len(cursor.fetchmany(2)), len(list(cursor))) == ((2, "5%"), 2, 1)
        assert cursor.fetchone() is None
        for sql, parameters in [("%d", [1]), ("%s", []), ("%s", "a"), ("%(a)s", {}), ("%s", [{1}])]:
            with pytest.raises(dbapi.ProgrammingError):
                cursor.execute(f"select {sql}", parameters)


@pytest.mark.parametrize(
    ("sql", "kind"),
    [
        ("insert into item values (null)", dbapi.IntegrityError),
        ("select 1 / 0", dbapi.DataError),
        ("selec", dbapi.ProgrammingError),
        ("commit", dbapi.ProgrammingError),
    ],
)
def test_errors_take_their_standard_class(db, sql, kind):
    with pytest.raises(kind) as raised, dbapi.connect(db) as connection:
        connection.cursor().execute(sql)
    assert raised.value.reason == raised.value.__cause__.reason


@pytest.mark.parametrize("autocommit", [False, True])
def test_several_statements_take_effect_together(db, audit, autocommit):
    connection = txcoord.dbapi.connect(db)
    connection.autocommit = autocommit
    cursor = connection.cursor()
    with pytest.raises(txcoord.dbapi.IntegrityError):
        cursor.execute("insert into item values (7); insert into item values (7)")
    connection.rollback()
    cursor.execute("insert into item values (1); select ';'")
    assert (cursor.rowcount, cursor.nextset(), cursor.fetchall()) == (1, True, [(";",)])
    assert cursor.nextset() is None
    connection.commit()
    assert audit.items() == [1]


def test_autocommit_cannot_strand_uncommitted_work(db, audit):
    connection = txcoord.dbapi.connect(db)
    connection.cursor().execute("insert into item values (1)")
    with pytest.raises(txcoord.dbapi.ProgrammingError, match="commit it"):
        connection.autocommit = True
    connection.rollback()
    connection.cursor().execute("select 1")
    connection.autocommit = True
    connection.cursor().execute("insert into item values (2)")
    connection.close()
    assert audit.items() == [2]
