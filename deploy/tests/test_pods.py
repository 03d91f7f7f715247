"""The chart's pods, as processes of the real binary."""

import json
import re

import psycopg
import pytest
import trustme
from chart import Pod, render, secret
from programs import TXCOORD, Failed, get, run, wait_until

TOKEN = "a-token-for-this-test"
TOKENS = f'[ops]\ntoken = "{TOKEN}"\nadmin = true\ndata_sources = ["*"]\n'
SERVER_NAME = "shop-txcoord.prod.svc"


def call(pod, command, env, scheme="https"):
    endpoint = f"--endpoint={scheme}://{pod.ip}:{pod.ports['grpc']}"
    return run(TXCOORD, command, endpoint, env=env)


def probe(pod, name):
    target = pod.container[name]["httpGet"]
    return get(pod.ip, pod.ports[target["port"]], target["path"])[0]


@pytest.mark.parametrize("secrets_exist", [False, True])
def test_pods_form_a_cluster_over_mutual_tls(secrets_exist, new_database, start, tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert(SERVER_NAME)
    pems = [issued.cert_chain_pems[0], issued.private_key_pem, authority.cert_pem]
    cert, key, ca = (pem.bytes().decode() for pem in pems)
    urls = [f"orders={new_database()}", f"stock={new_database()}"]
    if secrets_exist:
        values = {name: {"existingSecret": name} for name in ["database", "tokens", "tls"]}
        existing = [
            secret("database", {"database-url": " ".join(urls) + "\n"}),
            secret("tokens", {"tokens.toml": TOKENS}),
            secret("tls", {"tls.crt": cert, "tls.key": key, "ca.crt": ca}),
        ]
    else:
        tls = {"cert": cert, "key": key, "ca": ca}
        values, existing = {"database": {"urls": urls}, "tokens": {"file": TOKENS}, "tls": tls}, []
    values["tls"]["requireClientCertificate"] = True
    values["config"] = {"pool_size": 3, "max_open_scopes": 2_000_000, "lease_timeout": "1m"}
    objects = render(values) + existing
    first, second = pods = [Pod(objects, tmp_path) for _ in range(2)]
    for pod in pods:
        start(pod.arguments, pod.env)

    files = second.root / "etc/txcoord/tls"
    trust = {"TXCOORD_CA_CERT": f"{files}/ca.crt", "TXCOORD_SERVER_NAME": SERVER_NAME}
    identity = {"TXCOORD_CLIENT_CERT": f"{files}/tls.crt", "TXCOORD_CLIENT_KEY": f"{files}/tls.key"}
    token = {"TXCOORD_TOKEN": TOKEN}
    assert f"{first.ip}:50051" in call(second, "nodes", trust | identity | token)
    # This fails unless the other node answers too.
    call(second, "ps", trust | identity | token)
    with pytest.raises(Failed, match="UNAUTHENTICATED"):
        call(second, "ps", trust | identity)
    with pytest.raises(Failed, match="no coordinator"):
        call(second, "ps", trust | token)
    login = {"user": "ops", "password": TOKEN, "sslmode": "verify-full", "host": SERVER_NAME}
    (tmp_path / "key").touch(mode=0o600)
    (tmp_path / "key").write_text(key)
    login |= {"sslrootcert": files / "ca.crt", "sslcert": files / "tls.crt"}
    login |= {"sslkey": tmp_path / "key", "port": first.ports["postgres"]}
    with (
        psycopg.connect(hostaddr=first.ip, dbname="orders", **login) as owner,
        psycopg.connect(hostaddr=second.ip, dbname="stock", **login) as callee,
    ):
        callee.execute(
            "SELECT txcoord.join(%s)", owner.execute("SELECT txcoord.context()").fetchone()
        )
        assert callee.execute("SELECT 7").fetchone() == (7,)
    metrics = get(first.ip, first.ports["metrics"], "/metrics")[1]
    assert re.search(r'^txcoord_pool_size\{data_source="stock".*\} 3$', metrics, re.M)


def test_a_stopping_pod_is_alive_and_serves_but_is_not_ready(new_database, start, tmp_path):
    database = {"urls": [new_database()]}
    values = {"database": database, "allowUnauthenticated": True, "drain": {"delaySeconds": 600}}
    pod = Pod(render(values), tmp_path)
    server = start(pod.arguments, pod.env)
    for name in ["startupProbe", "readinessProbe", "livenessProbe"]:
        assert probe(pod, name) == 200

    server.process.terminate()
    wait_until("the pod to be unready", lambda: probe(pod, "readinessProbe") == 503)
    assert probe(pod, "livenessProbe") == 200
    assert pod.ip in call(pod, "nodes", {}, scheme="http")
    [joined] = [line for line in server.log.read_text().splitlines() if "joined" in line]
    assert json.loads(joined)["level"].upper() == "INFO"
