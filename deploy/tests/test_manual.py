"""What deploy/ and the operations page tell people to type."""

import re

import psycopg
import pytest
from programs import CHART, DEPLOY, ROOT, TXCOORD, run, wait_until

PAGE = ROOT / "docs/operations.md"
OTHER_PROGRAMS_FLAGS = {
    *["--file", "--tag", "--build", "--detach", "--mount", "--from"],  # docker
    *["--release", "--locked", "--package", "--bin"],  # cargo
    *["--set", "--set-file", "--values", "--from-file"],  # helm, kubectl and Jaeger
}


def test_every_flag_variable_and_config_key_exists():
    commands = re.findall(r"^  ([a-z-]+)  ", run(TXCOORD, "--help"), re.M)
    helps = " ".join(run(TXCOORD, "help", command) for command in commands)
    options = re.compile(r"(?<![\w-])--[a-z][a-z-]+|TXCOORD_[A-Z_]+")
    files = [PAGE, DEPLOY / "Dockerfile", DEPLOY / "compose.yaml", *CHART.rglob("*.*")]
    text = "\n".join(file.read_text() for file in files)
    keys = re.findall(r"^    (\w+) = ", (CHART / "templates/configmap.yaml").read_text(), re.M)
    named = set(options.findall(text)) | {"--" + key.replace("_", "-") for key in keys}
    assert {"--drain-delay", "TXCOORD_DATABASE_URL"} <= named
    assert named - set(options.findall(helps)) - OTHER_PROGRAMS_FLAGS == set()


@pytest.mark.parametrize("was_decided", [False, True])
def test_settling_one_branch_by_hand_agrees_with_recovery_of_the_other(
    was_decided, new_database, start
):
    urls = [new_database(), new_database()]
    transaction = "00000000000000ff-7"
    run(TXCOORD, "migrate", env={"TXCOORD_DATABASE_URL": urls[0]})
    with (
        psycopg.connect(urls[0], autocommit=True) as primary,
        psycopg.connect(urls[1], autocommit=True) as other,
    ):
        [ledger] = primary.execute("SELECT id FROM txcoord_ledger.ledger_identity").fetchone()
        branches = [f"txcoord:{ledger}:{transaction}:{number}" for number in range(2)]
        for database, branch in zip([primary, other], branches, strict=True):
            database.execute("CREATE TABLE moved (n int)")
            database.execute(f"BEGIN; INSERT INTO moved VALUES (1); PREPARE TRANSACTION '{branch}'")
        decide_to_commit = (
            f"INSERT INTO txcoord_ledger.decisions VALUES ('{transaction}', true, 'a b')"
        )
        if was_decided:
            primary.execute(decide_to_commit)

        listing, deciding = re.findall(r"```sql\n(.*?)```", PAGE.read_text(), re.S)[:2]
        assert branches[0] in [row[0] for row in primary.execute(listing)]
        for statement in deciding.replace("'ID'", f"'{transaction}'").split(";")[:-1]:
            answer = primary.execute(statement)
        assert answer.fetchall() == [(was_decided,)]
        primary.execute(f"{'COMMIT' if was_decided else 'ROLLBACK'} PREPARED '{branches[0]}'")

        # A coordinator that was only paused can no longer decide.
        with pytest.raises(psycopg.errors.UniqueViolation):
            primary.execute(decide_to_commit)
        start(
            ["serve", "--listen=127.0.0.1:0"], {"TXCOORD_DATABASE_URL": "a={} b={}".format(*urls)}
        )
        wait_until(
            "recovery", lambda: branches[1] not in [row[0] for row in other.execute(listing)]
        )
        for database in [primary, other]:
            assert database.execute("SELECT count(*) FROM moved").fetchone() == (int(was_decided),)
