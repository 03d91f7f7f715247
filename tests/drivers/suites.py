"""Installs other projects' test suites by name, and runs each against one URL."""

import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit
from xml.etree import ElementTree

import psycopg

SOURCES = {"sqlalchemy": "2.1.10", "asyncpg": "0.32.0"}
TOOLS = ["psycopg[binary]==3.3.10", "pytest==9.2.0", "pytest-timeout", "greenlet", "distro"]
CLIENT = Path(__file__).resolve().parents[2] / "clients/python"
PGX, PGX_VERSION = "github.com/jackc/pgx/v5", "v5.13.0"
PGX_PACKAGES = ["", "/pgconn", "/pgtype", "/pgxpool", "/stdlib", "/tracelog"]

# Each test's name, and "passed", "failed" or "skipped".
Results = dict[str, str]


def install(work: Path) -> None:
    project = (CLIENT / "pyproject.toml").read_text()
    stamp, wanted = work / "installed", repr([SOURCES, TOOLS, PGX_VERSION, project])
    if stamp.exists() and stamp.read_text() == wanted:
        return
    pins = [f"{name}=={version}" for name, version in SOURCES.items()]
    pip = [str(work / "env/bin/python"), "-m", "pip", "--quiet"]
    subprocess.run([sys.executable, "-m", "venv", "--clear", work / "env"], check=True)
    subprocess.run([*pip, "install", *pins, *TOOLS, "--editable", CLIENT], check=True)
    # Only the source packages have the tests.
    download = ["download", "--no-deps", "--no-binary", ",".join(SOURCES), "--dest", str(work)]
    subprocess.run([*pip, *download, *pins], check=True)
    for name, version in SOURCES.items():
        with tarfile.open(work / f"{name}-{version}.tar.gz") as archive:
            # asyncpg's own copy is not built, and would hide the installed one.
            library = f"{name}-{version}/asyncpg/"
            members = [member for member in archive if not f"{member.name}/".startswith(library)]
            archive.extractall(work, members, filter="data")
    module = work / "pgx"
    module.mkdir(exist_ok=True)
    (module / "go.mod").write_text("module suites\n")
    subprocess.run(["go", "get", "-t", f"{PGX}/...@{PGX_VERSION}"], cwd=module, check=True)
    stamp.write_text(wanted)


def prepare(url: str, sql: str) -> None:
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(sql.encode())


def pytest(work: Path, name: str, log: Path, arguments: list[str], **variables: str) -> Results:
    report = log.with_suffix(".xml")
    command = [str(work / "env/bin/python"), "-m", "pytest", "--timeout=60", f"--junitxml={report}"]
    with log.open("w") as output:
        subprocess.run(
            [*command, *arguments],
            cwd=work / f"{name}-{SOURCES[name]}",
            env=os.environ | variables,
            stdout=output,
            stderr=output,
        )
    results = {}
    for case in ElementTree.parse(report).iter("testcase"):
        tags = {child.tag for child in case}
        outcome = "skipped" if "skipped" in tags else "passed"
        # SQLAlchemy adds the driver and the server's version to a class's name.
        group = case.attrib["classname"].rpartition(".")[2].partition("_postgresql+")[0]
        test = f"{group}.{case.attrib['name']}"
        results[test] = "failed" if tags & {"failure", "error"} else outcome
    return results


def sqlalchemy(work: Path, direct: str, url: str, log: Path) -> Results:
    prepare(direct, "create schema test_schema; create schema test_schema_2")
    prepare(direct, "create extension hstore; create extension citext; create extension btree_gist")
    uri = url.replace("postgres://", "postgresql+psycopg://")
    return pytest(work, "sqlalchemy", log, ["test/dialect/test_suite.py", f"--dburi={uri}"])


def asyncpg(work: Path, direct: str, url: str, log: Path) -> Results:
    parts = urlsplit(url)
    # It connects to a database that it makes, which is no data source, and then never ends.
    left_out = ["-k", "not test_type_cache_invalidation_in_pool"] if url != direct else []
    return pytest(
        work,
        "asyncpg",
        log,
        ["tests", "--ignore=tests/test__sourcecode.py", *left_out],
        PGHOST=str(parts.hostname),
        PGPORT=str(parts.port),
        PGUSER=str(parts.username),
        PGPASSWORD=str(parts.password),
        PGDATABASE="postgres",
    )


def pgx(work: Path, direct: str, url: str, log: Path) -> Results:
    prepare(direct, "create extension hstore; create extension ltree")
    prepare(direct, "create domain uint64 as numeric(20, 0)")
    packages = [PGX + package for package in PGX_PACKAGES]
    command = ["go", "test", "-json", "-vet=off", "-count=1", "-p=1", "-parallel=2", *packages]
    # One test sends 100,000 notifications, which takes a debug build minutes.
    command.append("-timeout=30m")
    if url != direct:
        # They wait for the end of a session that they have terminated by its login's process id.
        command.append("-skip=^(TestConnCheckConn|TestConnCopyFromConnectionTerminated)$")
    variables = os.environ | {"PGX_TEST_DATABASE": url, "PGX_TEST_TCP_CONN_STRING": url}
    with log.open("w") as output:
        subprocess.run(command, cwd=work / "pgx", env=variables, stdout=output)
    outcomes = {"run": "failed", "pass": "passed", "fail": "failed", "skip": "skipped"}
    results = {}
    for event in map(json.loads, log.read_text().splitlines()):
        # A subtest counts with its test.
        if event["Action"] in outcomes and "/" not in event.get("Test", "/"):
            package = event["Package"].removeprefix(PGX).lstrip("/") or "pgx"
            results[f"{package}.{event['Test']}"] = outcomes[event["Action"]]
    return results


# Each takes the work folder, the database's own URL, the URL to test and a file for its output.
SUITES: dict[str, Callable[[Path, str, str, Path], Results]] = {
    "sqlalchemy": sqlalchemy,
    "asyncpg": asyncpg,
    "pgx": pgx,
}
