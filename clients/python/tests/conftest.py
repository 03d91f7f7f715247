import os
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Database, Proxy, Server, until

import txcoord

pytest_plugins = ["pytester"]

# Everything here is on loopback, whatever proxy the machine has.
os.environ.update(no_proxy="127.0.0.1,localhost", no_grpc_proxy="127.0.0.1,localhost")


@pytest.fixture(scope="session")
def server():
    # Not under pytest's own folder, which PostgreSQL's user cannot enter when this runs as root.
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        server = Server("dev", "--data-dir", f"{folder}/data", "--pool-size", 20)
        try:
            server.database_url = server.printed("database: ")
            server.port_url = server.printed("try: psql ")
            yield server
        finally:
            server.stop(signal.SIGTERM)


@pytest.fixture(scope="session")
def database(server):
    database = Database(server.database_url)
    database.run("alter system set fsync = off")
    database.run("select pg_reload_conf()")
    yield database
    database.connection.close()


@pytest.fixture
def audit(database):
    """An empty schema with the table `item`. No transaction may outlive the test."""
    database.run("drop schema public cascade; create schema public")
    database.run("create table item (k int primary key)")
    yield database
    until(database.is_quiet)


@pytest.fixture
def connect(server, audit):
    clients = []

    def connect(address=server.address, kind=txcoord.Client, **options):
        clients.append(kind(address, **options))
        return clients[-1]

    yield connect
    for client in clients:
        client._core.transport.close()


@pytest.fixture
def db(server, audit):
    with txcoord.Client(server.address) as client:
        yield client
        # Before the client closes, which would roll back a scope that it had leaked.
        until(audit.is_quiet)


@pytest.fixture
def adb(connect, audit):
    yield connect(kind=txcoord.AsyncClient)
    until(audit.is_quiet)


@pytest.fixture
def serve(audit):
    """Starts further servers on the same database."""
    servers = []

    def serve(*args, **options):
        servers.append(Server("serve", "--database-url", audit.url, *args, **options))
        return servers[-1]

    yield serve
    for server in servers:
        server.stop()


@pytest.fixture
def proxy(server):
    proxy = Proxy(server.address)
    yield proxy
    proxy.close()


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as pool:
        yield pool
