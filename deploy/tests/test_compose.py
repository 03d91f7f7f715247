"""The image's command, with the environment that Compose gives it."""

import json
import re
import socket
from fnmatch import fnmatch
from urllib.parse import urlsplit

import psycopg
import yaml
from programs import DEPLOY, ROOT, TXCOORD, get, loopback_ip, run

SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def instruction(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.M)[-1]


def test_the_service_plays_the_demo_and_exports_spans(new_database, start):
    ip = loopback_ip()
    arguments = [argument.replace("0.0.0.0", ip) for argument in json.loads(instruction("CMD"))]
    env = SERVICES["txcoord"]["environment"] | {"TXCOORD_DATABASE_URL": new_database()}
    collector = urlsplit(env["OTEL_EXPORTER_OTLP_ENDPOINT"])
    assert SERVICES[collector.hostname]["command"][-1].endswith(f":{collector.port}")
    env["OTEL_EXPORTER_OTLP_ENDPOINT"] = f"{collector.scheme}://{ip}:{collector.port}"
    grpc, postgres, metrics = (int(port.split(":")[-1]) for port in SERVICES["txcoord"]["ports"])

    with socket.create_server((ip, collector.port)) as jaeger:
        server = start(arguments, env)
        port = f"postgres://demo@{ip}:{postgres}/primary"
        demo = [f"--endpoint=http://{ip}:{grpc}", f"--postgres-url={port}"]
        assert "COMMITTED" in run(TXCOORD, "demo", *demo)
        with psycopg.connect(port) as connection:
            assert connection.execute("SELECT txcoord.kind()").fetchone() == ("new",)
        assert get(ip, metrics, "/readyz")[0] == 200
        with jaeger.accept()[0] as export:
            assert export.recv(14, socket.MSG_WAITALL) == b"PRI * HTTP/2.0"
        server.process.terminate()
        assert server.process.wait() == 0


def test_the_database_url_fits_the_postgres_service():
    url = urlsplit(SERVICES["txcoord"]["environment"]["TXCOORD_DATABASE_URL"])
    assert SERVICES[url.hostname]["environment"] == {
        "POSTGRES_USER": url.username,
        "POSTGRES_PASSWORD": url.password,
        "POSTGRES_DB": url.path[1:],
    }
    assert "max_prepared_transactions=100" in SERVICES[url.hostname]["command"]


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_the_image_is_not_root_and_has_the_rust_that_the_workspace_needs():
    assert re.fullmatch(r"[1-9]\d*:[1-9]\d*", instruction("USER"))
    [needed] = re.findall(r'^rust-version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.M)
    assert f"FROM rust:{needed}-" in DOCKERFILE


def test_the_build_context_keeps_all_that_cargo_reads():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    patterns = [line.replace("**/", "*") for line in lines if line and not line.startswith("#")]
    sources = ["*.rs", "*.proto", "*.sql", "*Cargo.toml", "Cargo.lock"]
    files = run("git", "-C", ROOT, "ls-files", *sources).splitlines()
    assert "coordinator/src/main.rs" in files
    for pattern in patterns:
        assert not [file for file in files if fnmatch(f"{file}/", f"{pattern}/*")]
