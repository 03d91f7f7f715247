"""Runs each suite directly and through txcoord, and fails on a difference that is not listed."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from suites import SUITES, Results, install

# By suite and by way through txcoord, the tests that differ, under their reasons.
DIFFERENCES = json.loads(Path(__file__).with_name("differences.json").read_text())


@contextmanager
def server(binary: str, log: Path) -> Iterator[dict[str, str]]:
    """Gives the URL of a new database for each way to reach it."""
    # The suites hold many connections that each have a pin or a transaction.
    flags = ["--listen", "127.0.0.1:0", "--postgres-listen", "127.0.0.1:0", "--pool-size", "80"]
    with tempfile.TemporaryDirectory() as folder, log.open("w") as errors:
        Path(folder).chmod(0o755)
        command = [binary, "dev", "--data-dir", f"{folder}/data", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as dev:
            try:
                words = (word for line in dev.stdout or [] for word in line.split())
                grpc = next(word for word in words if word.startswith("127.0.0.1:"))
                urls = (word for word in words if word.startswith("postgres://"))
                direct, port = next(urls), next(urls)
                address = port.partition("@")[2].partition("/")[0]
                port = f"{direct.partition('@')[0]}@{address}/postgres"
                yield {"direct": direct, "port": port, "grpc": f"postgresql+txcoord://{grpc}"}
            finally:
                dev.terminate()


def run(suite: str, way: str, binary: str, work: Path) -> Results:
    with server(binary, work / f"{suite}-{way}-server.log") as urls:
        return SUITES[suite](work, urls["direct"], urls[way], work / f"{suite}-{way}.log")


def summary(results: Results) -> str:
    counts = Counter(results.values())
    return ", ".join(f"{counts[outcome]} {outcome}" for outcome in ("passed", "failed", "skipped"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", required=True)
    parser.add_argument("--work", required=True, type=Path)
    parser.add_argument("suites", nargs="*", metavar="|".join(SUITES))
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    options.work.mkdir(parents=True, exist_ok=True)
    install(options.work)
    has_failed = False
    for suite in options.suites or SUITES:
        direct = run(suite, "direct", options.server, options.work)
        print(f"{suite}\n  direct: {summary(direct)}", flush=True)
        passed = [test for test, outcome in direct.items() if outcome == "passed"]
        for way, reasons in DIFFERENCES[suite].items():
            results = run(suite, way, options.server, options.work)
            print(f"  {way}:   {summary(results)}", flush=True)
            listed = {test for tests in reasons.values() for test in tests}
            unlisted = [t for t in passed if results.get(t) != "passed" and t not in listed]
            for test in unlisted:
                print(f"  differs, and is not listed: {test}")
            has_failed |= bool(unlisted) or not passed
    print(f"Each run's output is in {options.work}")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
