import tempfile
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from programs import Server


@pytest.fixture(scope="session")
def postgres():
    """The URL of a private PostgreSQL."""
    # Not pytest's folder, which the user that PostgreSQL runs as cannot enter.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        arguments = ["dev", "--listen=127.0.0.1:0", f"--data-dir={folder / 'data'}"]
        dev = Server(arguments, {}, folder / "log")
        try:
            url = dev.line_after("database: ")
            # Flushing every test's database at shutdown would take longer than the tests.
            with psycopg.connect(url, autocommit=True) as connection:
                connection.execute("ALTER SYSTEM SET fsync = off")
                connection.execute("SELECT pg_reload_conf()")
            yield url
        finally:
            dev.process.terminate()
            dev.process.wait(60)


@pytest.fixture
def new_database(postgres):
    def create():
        name = f"test_{uuid.uuid4().hex}"
        with psycopg.connect(postgres, autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return urlsplit(postgres)._replace(path=f"/{name}").geturl()

    return create


@pytest.fixture
def start(tmp_path):
    """Starts the binary, and returns once it serves."""
    servers = []

    def start(arguments, env):
        server = Server(arguments, env, tmp_path / f"server-{len(servers)}.log")
        servers.append(server)
        server.line_after("txcoord listening on ")
        return server

    yield start
    for server in servers:
        server.kill()
