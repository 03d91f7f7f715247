"""PostgreSQL's text for arrays and ranges."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from sqlalchemy.dialects.postgresql import Range

_QUOTED = r'"(?:[^"\\]|\\.|"")*"'
_ARRAY_TOKEN = re.compile(rf'[{{}}]|{_QUOTED}|[^{{}},"]+', re.DOTALL)
_BOUND = rf'({_QUOTED}|[^,"\[\]()]*)'
_RANGE = re.compile(rf"([\[(]){_BOUND},{_BOUND}([\])])", re.DOTALL)


def _unquoted(text: str) -> str:
    return re.sub(r'[\\"](.)', r"\1", text[1:-1], flags=re.DOTALL) if text[:1] == '"' else text


def parse_array(text: str) -> list[Any]:
    stack: list[list[Any]] = [[]]
    # Bounds that do not start at 1 come first, as in [0:1]={a,b}.
    for token in _ARRAY_TOKEN.findall(text, text.index("{")):
        if token == "{":
            stack.append([])
        elif token == "}":
            inner = stack.pop()
            stack[-1].append(inner)
        else:
            stack[-1].append(None if token == "NULL" else _unquoted(token))
    outermost: list[Any] = stack[0][0]
    return outermost


def parse_ranges(text: str, bound_of: Callable[[str], Any]) -> list[Range[Any]]:
    """Those in a range's or a multirange's text. An empty one has none."""

    def bound(text: str) -> Any:
        return bound_of(_unquoted(text)) if text else None

    return [
        Range(bound(lower), bound(upper), bounds=opening + closing)
        for opening, lower, upper, closing in _RANGE.findall(text)
    ]


def range_text(value: Range[Any]) -> str:
    def bound(end: Any) -> str:
        text = str(getattr(end, "text", end))
        return "" if end is None else '"' + re.sub(r'[\\"]', r"\\\g<0>", text) + '"'

    if value.empty:
        return "empty"
    return f"{value.bounds[0]}{bound(value.lower)},{bound(value.upper)}{value.bounds[1]}"
