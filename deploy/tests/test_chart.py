"""What the chart renders, and what it refuses."""

import json
import re

import pytest
import yaml
from chart import of_kind, pod_template, render
from programs import CHART, HELM, ROOT, Failed, run

DATABASE = {"database": {"existingSecret": "db"}}
OPEN = DATABASE | {"allowUnauthenticated": True}
EXISTING = DATABASE | {"tokens": {"existingSecret": "t"}, "tls": {"existingSecret": "c"}}
EVERYTHING = {
    "image": {"repository": "team/txcoord", "tag": "7", "pullSecrets": [{"name": "pull"}]},
    "database": {
        "urls": ["postgres://a:hunter2@db/a"],
        "replicaUrls": ["postgres://a:hunter2@r/a"],
    },
    "tokens": {"file": "hunter2"},
    "tls": {"cert": "c", "key": "hunter2", "ca": "a", "requireClientCertificate": True},
    "service": {"type": "LoadBalancer", "port": 443, "annotations": {"a": "b"}},
    "podDisruptionBudget": {"maxUnavailable": "25%"},
    "serviceMonitor": {"enabled": True, "labels": {"release": "watch"}},
    "prometheusRule": {"enabled": True, "labels": {"release": "watch"}},
    "extraEnv": [{"name": "RUST_LOG", "value": "debug"}],
    "extraVolumes": [{"name": "db-ca", "configMap": {"name": "db-ca"}}],
    "extraVolumeMounts": [{"name": "db-ca", "mountPath": "/etc/db-ca"}],
    "podAnnotations": {"a": "b"},
    "nodeSelector": {"disk": "fast"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"nodeAffinity": {}},
    "priorityClassName": "high",
}


@pytest.fixture(scope="module")
def everything():
    return render(EVERYTHING)


@pytest.mark.parametrize("values", [OPEN, EXISTING, EVERYTHING])
def test_the_chart_passes_a_strict_lint(values):
    report = run(HELM, "lint", "--strict", CHART, "--values=-", stdin=json.dumps(values))
    # Lint passes a template that calls `fail`, and only mentions it.
    assert "Fail" not in report


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ({"allowUnauthenticated": True}, "set database.urls or"),
        (DATABASE, "could run SQL"),
        (DATABASE | {"tls": {"existingSecret": "c"}}, "could run SQL"),
        (DATABASE | {"allowUnauthenticated": "false"}, "allowUnauthenticated"),
        (DATABASE | {"tls": {"requireClientCertificate": True}}, "need tls.cert"),
        (OPEN | {"tls": {"cert": "c"}}, "needs all of"),
        (OPEN | {"tls": {"cert": "c", "existingSecret": "c"}}, "only one"),
        (OPEN | {"tokens": {"file": "t", "existingSecret": "t"}}, "only one"),
        (OPEN | {"database": {"urls": ["postgres://h"], "existingSecret": "d"}}, "only one"),
        (OPEN | {"config": {"drain_timeout": "5m"}}, "see drain"),
        (OPEN | {"config": {"database_url": "postgres://h"}}, "see database"),
        (OPEN | {"tsl": {}}, "tsl"),
    ],
)
def test_unsafe_or_contradictory_values_are_refused_with_advice(values, advice):
    with pytest.raises(Failed, match=advice):
        render(values)


def test_secrets_are_only_in_the_secret(everything):
    assert "hunter2" not in json.dumps(everything)
    assert of_kind(render(EXISTING), "Secret") == []


def test_the_pod_is_unprivileged_and_gets_no_service_links(everything):
    pod = pod_template(everything)["spec"]
    assert pod["enableServiceLinks"] is False
    assert pod["automountServiceAccountToken"] is False
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert pod["containers"][0]["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }


def test_placement_values_reach_the_pod(everything):
    pod = pod_template(everything)["spec"]
    for key in ["nodeSelector", "tolerations", "affinity", "priorityClassName"]:
        assert pod[key] == EVERYTHING[key]
    assert pod["imagePullSecrets"] == [{"name": "pull"}]


def test_the_grace_period_covers_the_drain_and_large_numbers_stay_whole():
    drain = {"delaySeconds": 7, "timeoutSeconds": 1_000_000}
    objects = render(OPEN | {"drain": drain, "config": {"max_open_scopes": 2_000_000}})
    assert pod_template(objects)["spec"]["terminationGracePeriodSeconds"] == 1_000_022
    lines = of_kind(objects, "ConfigMap")[0]["data"]["txcoord.toml"].splitlines()
    expected = {'drain_delay = "7s"', 'drain_timeout = "1000000s"', "max_open_scopes = 2000000"}
    assert expected <= set(lines)


def test_an_install_that_is_open_on_purpose_tells_the_server_so(everything):
    assert "allow_unauthenticated = true" in json.dumps(render(OPEN))
    assert "allow_unauthenticated" not in json.dumps(everything)


@pytest.mark.parametrize("change", [{"config": {"pool_size": 3}}, {"tokens": {"file": "new"}}])
def test_a_new_setting_or_secret_replaces_the_pods(everything, change):
    changed = render(EVERYTHING | change)
    assert pod_template(changed)["metadata"] != pod_template(everything)["metadata"]


def test_selectors_and_ports_lead_to_the_pod(everything):
    pod = pod_template(everything)
    ports = {port["name"] for port in pod["spec"]["containers"][0]["ports"]}
    [budget] = of_kind(everything, "PodDisruptionBudget")
    assert budget["spec"]["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    [monitor] = of_kind(everything, "ServiceMonitor")
    assert monitor["metadata"]["labels"]["release"] == "watch"
    scraped = []
    for service in of_kind(everything, "Service"):
        assert service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
        assert {port["targetPort"] for port in service["spec"]["ports"]} <= ports
        labels = service["metadata"]["labels"]
        if monitor["spec"]["selector"]["matchLabels"].items() <= labels.items():
            scraped += [port["name"] for port in service["spec"]["ports"]]
    assert scraped == [monitor["spec"]["endpoints"][0]["port"]]


@pytest.mark.parametrize(
    ("service", "expected"), [({}, [50051, 6543]), ({"postgresPort": 0}, [50051])]
)
def test_the_postgres_port_is_exposed_unless_it_is_shut(service, expected):
    objects = render(OPEN | {"service": service})
    assert [port["port"] for port in of_kind(objects, "Service")[0]["spec"]["ports"]] == expected
    [config] = of_kind(objects, "ConfigMap")
    assert ("postgres_listen" in config["data"]["txcoord.toml"]) == (6543 in expected)


def test_the_longest_release_name_gives_valid_and_distinct_names():
    services = of_kind(render(OPEN, release="r" * 53), "Service")
    names = {service["metadata"]["name"] for service in services}
    assert len(names) == 2
    assert all(len(name) <= 63 for name in names)


def test_the_prometheus_rule_is_the_rule_file(everything):
    [rule] = of_kind(everything, "PrometheusRule")
    assert rule["spec"] == yaml.safe_load((CHART / "alerts.yaml").read_text())


def test_the_chart_has_the_version_of_the_binary():
    [version] = re.findall(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.M)
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version
