"""Which Jaeger scripts/jaeger chooses. The programs here only print how they were called."""

import pytest
from programs import ROOT, run


@pytest.mark.parametrize(
    ("working", "chosen"),
    [("jaeger docker podman", "jaeger"), ("docker podman", "docker"), ("podman", "podman")],
)
def test_an_installed_jaeger_or_an_engine_comes_before_a_build(tmp_path, working, chosen):
    for name in {"docker", "podman", "go", *working.split()}:
        (tmp_path / name).write_text(
            f'#!/bin/sh\necho {name} "$@"\nexit {int(name not in working)}\n'
        )
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:/usr/bin:/bin", "JAEGER_BIN": ""}
    called = run(ROOT / "scripts/jaeger", env=variables).splitlines()[-1]
    if chosen == "jaeger":
        assert called == f"jaeger --config {ROOT}/scripts/lib/jaeger.yaml"
    else:
        assert called.startswith(f"{chosen} run --rm --publish 127.0.0.1:16686:16686 ")
        assert " jaegertracing/jaeger:2." in called
