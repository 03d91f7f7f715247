"""The generated stubs, the type annotations and the pytest plugin."""

import subprocess
import sys
from pathlib import Path

from harness import ROOT

PACKAGE = Path(__file__).parents[1]


def python(*args, **options):
    done = subprocess.run([sys.executable, *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_stubs_match_the_proto(tmp_path):
    python(PACKAGE / "generate_stubs.py", tmp_path)
    for name in ("transaction_pb2.py", "transaction_pb2.pyi"):
        kept = (PACKAGE / "src/txcoord/_proto" / name).read_text()
        assert kept == (tmp_path / name).read_text(), "run clients/python/stubs"


def test_an_applications_own_stubs_load_beside_ours(tmp_path):
    proto = (ROOT / "proto/txcoord/v1/transaction.proto").read_text()
    (tmp_path / "theirs.proto").write_text(proto + "message Newer {}\n")
    python("-m", "grpc_tools.protoc", "-I.", "--python_out=.", "theirs.proto", cwd=tmp_path)
    script = "import txcoord, theirs_pb2; print(theirs_pb2.Value.DESCRIPTOR.full_name)"
    assert python("-c", script, cwd=tmp_path) == "txcoord.v1.Value\n"


def test_the_fixture_rolls_back_sync_and_async_tests(pytester, server, audit):
    pytester.makepyfile(f"""
        import asyncio, pytest, txcoord

        INSERT = "insert into item values ($1)"
        pytestmark = pytest.mark.usefixtures("txcoord_rollback")

        @pytest.fixture
        def txcoord_client(request):
            kind = txcoord.AsyncClient if "async" in request.node.name else txcoord.Client
            return kind("{server.address}")

        @pytest.mark.parametrize("round", [1, 2])
        def test_blocking(txcoord_client, round):
            db, log = txcoord_client, []
            with db.transaction(isolation=txcoord.Isolation.SERIALIZABLE, idempotency_key="k"):
                db.execute(INSERT, 1)
                db.after_commit(lambda: log.append("committed"))
            with pytest.raises(txcoord.SqlError), db.transaction():
                db.after_rollback(lambda: log.append("undone"))
                db.execute(INSERT, 2)
                db.execute(INSERT, 1)
            db.run(txcoord.Program(txcoord.Statement(INSERT, 3)))
            assert list(db.execute("select k from item where k < 10 order by k")) == [(1,), (3,)]
            assert log == ["committed", "undone"]
            with db.transaction(propagation=txcoord.Propagation.REQUIRES_NEW):
                db.execute(INSERT, 10 * round)

        @pytest.mark.asyncio
        @pytest.mark.parametrize("round", [1, 2])
        async def test_async(txcoord_client, round):
            db = txcoord_client
            await asyncio.gather(db.execute(INSERT, 1), db.execute(INSERT, 2))
            assert len(await db.execute("select from item where k < 10")) == 2
    """)
    pytester.runpytest_subprocess().assert_outcomes(passed=4)
    assert audit.items() == [10, 20]
