"""What a cluster answers when a node is gone, put in place of the real server's answers."""

import pytest
from harness import INSERT

import txcoord
from txcoord import NodeLost, Outcome, Program, Propagation, Statement
from txcoord._errors import from_parts


@pytest.fixture
def fail(db, monkeypatch):
    """Gives `reason` for the next such operation, which first runs or does not."""
    send, faults = db._core.send, []

    async def relay(link, request, **options):
        if not faults or not request.HasField(faults[0][0]):
            return await send(link, request, **options)
        _, reason, runs = faults.pop(0)
        metadata = {"retryable": str(reason == "NODE_LOST").lower()}
        if runs and (run := (await send(link, request, **options)).run).transaction_id:
            metadata |= {"transaction_id": run.transaction_id, "outcome": "UNKNOWN"}
        raise from_parts(reason, "the node did not answer", metadata)

    monkeypatch.setattr(db._core, "send", relay)
    yield lambda operation, reason="NODE_LOST", *, runs: faults.append((operation, reason, runs))
    assert not faults


def test_a_refused_root_connects_afresh_but_a_callee_or_a_program_is_not_resent(db, fail, audit):
    first = db._core.transport.link()
    fail("begin", runs=False)
    with db.transaction():
        fail("begin", runs=False)
        with pytest.raises(NodeLost), db.accept(db.headers()), db.transaction():
            db.execute(INSERT, 2)
        db.execute(INSERT, 1)
    second = db._core.transport.link()
    fail("run", runs=False)
    with pytest.raises(NodeLost):
        db.run(Program(Statement(INSERT, 3)))
    assert len({first, second, db._core.transport.link()}) == 3
    assert audit.items() == [1]


def test_a_commit_that_loses_its_node_has_rolled_back_and_is_retried(db, fail, audit):
    log = []

    @db.transactional(retry=txcoord.Retry())
    def work():
        db.after_rollback(lambda: log.append("undone"))
        db.execute(INSERT, len(log))

    fail("commit", runs=False)
    work()
    assert (log, audit.items()) == (["undone"], [1])


def test_a_commit_that_is_unknown_twice_is_settled_by_its_id(db, fail, audit):
    fail("commit", "OUTCOME_UNKNOWN", runs=True)
    fail("commit", "OUTCOME_UNKNOWN", runs=False)
    with db.transaction():
        db.execute(INSERT, 1)
    assert audit.items() == [1]


def test_a_rollback_that_loses_its_node_does_not_disprove_the_commit_before_it(db, fail, audit):
    fail("commit", "NOT_YET_INVENTED", runs=True)
    fail("rollback", runs=False)
    with db.transaction():
        db.execute(INSERT, 1)
    assert audit.items() == [1]


@pytest.mark.parametrize("operation", ["execute", "run", "commit"])
def test_work_that_lost_its_node_does_not_commit_though_the_error_is_caught(
    db, fail, audit, operation
):
    work = {
        "execute": lambda: db.execute(INSERT, 1),
        "run": lambda: db.run(Program(Statement(INSERT, 1))),
        "commit": db.transactional(propagation=Propagation.NESTED)(lambda: db.execute(INSERT, 1)),
    }
    with pytest.raises(txcoord.UnexpectedRollback, match="NODE_LOST"), db.transaction():
        fail(operation, runs=True)
        with pytest.raises(NodeLost):
            work[operation]()
    assert audit.items() == []


def test_a_callee_finds_out_whether_its_commit_arrived(db, fail, audit):
    insert = db.transactional(propagation=Propagation.NESTED)(lambda k: db.execute(INSERT, k))
    with db.transaction(), db.accept(db.headers()):
        fail("commit", runs=True)
        insert(1)
        fail("commit", runs=False)
        with pytest.raises(NodeLost):
            insert(2)
    assert audit.items() == [1]


def test_a_scope_with_no_transaction_has_nothing_left_to_lose_at_its_end(db, fail, audit):
    fail("commit", runs=False)
    with db.transaction(propagation=Propagation.NEVER) as scope:
        db.execute(INSERT, 1)
    assert (scope.outcome, audit.items()) == (Outcome.NO_TRANSACTION, [1])


def test_a_program_whose_commit_is_unknown_is_settled_by_its_id(db, fail, audit):
    fail("run", "OUTCOME_UNKNOWN", runs=True)
    with pytest.raises(txcoord.AlreadyCommitted):
        db.run(Program(Statement(INSERT, 1)))
    assert audit.items() == [1]
