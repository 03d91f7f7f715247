import re
from pathlib import Path


def test_every_snippet_in_the_manual_runs(pytester, server, audit):
    page = (Path(__file__).parents[1] / "GRPC.md").read_text()
    snippets = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert len(snippets) == page.count("```py")
    pytester.makepyfile("\n".join(snippets).replace("127.0.0.1:50051", server.address))
    pytester.runpytest_subprocess().assert_outcomes(passed=1)
    assert audit.run("select on_hand from stock order by item") == [(10,), (2,), (9,)]
