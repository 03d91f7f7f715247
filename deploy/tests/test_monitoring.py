"""The alert rules and the dashboard, against a real scrape."""

import json
import re
from collections import defaultdict

import pytest
import yaml
from programs import CHART, DEPLOY, PROMTOOL, TXCOORD, get, run

ALERTS = yaml.safe_load((CHART / "alerts.yaml").read_text())["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
TARGETS = [target for panel in PANELS for target in panel["targets"]]
ADDED_BY_PROMETHEUS = {"job", "instance"}


@pytest.fixture
def scrape(new_database, start):
    url = new_database()
    arguments = ["serve", "--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    server = start(arguments, {"TXCOORD_DATABASE_URL": url, "TXCOORD_REPLICA_URL": url})
    run(TXCOORD, "demo", "--endpoint", server.line_after("txcoord listening on "))
    port = server.line_after("metrics at http://127.0.0.1:").removesuffix("/metrics")
    return get("127.0.0.1", int(port), "/metrics")[1]


def test_the_alert_rules_are_valid():
    report = run(PROMTOOL, "check", "rules", "--lint-fatal", CHART / "alerts.yaml")
    assert f"{len(ALERTS)} rules found" in report


def test_each_alert_fires_when_it_should_and_only_then():
    cases = DEPLOY / "tests/alerts.test.yaml"
    run(PROMTOOL, "test", "rules", cases)
    for alert in ALERTS:
        assert f'alertname="{alert["alert"]}"' in cases.read_text()


def test_the_dashboard_queries_parse(tmp_path):
    queries = [target["expr"].replace("$__rate_interval", "1m") for target in TARGETS]
    rules = [{"record": f"query_{index}", "expr": query} for index, query in enumerate(queries)]
    file = tmp_path / "rules.yaml"
    file.write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"{len(TARGETS)} rules found" in run(PROMTOOL, "check", "rules", file)


def test_a_scrape_passes_the_lint(scrape):
    # promtool reads the older text format, in which a counter's HELP and TYPE have its suffix.
    for name in re.findall(r"^# TYPE (\w+) counter", scrape, re.M):
        scrape = re.sub(rf"^(# \w+ {name}) ", r"\1_total ", scrape, flags=re.M)
    assert "# TYPE txcoord_transactions_total counter" in scrape
    run(PROMTOOL, "check", "metrics", stdin=scrape)


def test_every_metric_label_and_label_value_that_a_query_names_is_scraped(scrape):
    scraped = defaultdict(lambda: defaultdict(set))
    for name, labels in re.findall(r"^(\w+)(\S*) ", scrape, re.M):
        series = scraped[name]
        for label, value in re.findall(r'(\w+)="([^"]*)"', labels):
            series[label].add(value)

    uses = [(alert["expr"], alert["annotations"]["summary"]) for alert in ALERTS]
    uses += [(target["expr"], target.get("legendFormat", "")) for target in TARGETS]
    for query, caption in uses:
        selectors = re.findall(r"(txcoord_\w+)(\{.*?\})?", query)
        assert selectors, query
        groupings = " ".join(re.findall(r"\b(?:by|on) \((.*?)\)", query))
        labels = re.findall(r"\w+", groupings) + re.findall(r"(\w+) ?\}\}", caption)
        for name, matchers in selectors:
            assert name in scraped, query
            assert set(labels) - ADDED_BY_PROMETHEUS <= scraped[name].keys(), query
            for label, values in re.findall(r'(\w+)=~?"([^"]*)"', matchers):
                if label not in ADDED_BY_PROMETHEUS:
                    assert set(values.split("|")) <= scraped[name][label], query
