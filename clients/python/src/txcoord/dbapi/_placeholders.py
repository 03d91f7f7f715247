"""From PEP 249's `pyformat` to the database's own placeholders."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ._errors import mistake

Parameters = Sequence[Any] | Mapping[str, Any]
Binder = Callable[[Parameters], Sequence[Any]]

_PLACEHOLDER = re.compile(r"%(?:\(([^)]*)\))?(.?)", re.DOTALL)


def convert(operation: str, database: str) -> tuple[str, Binder]:
    """Turns %s and %(name)s into $1 or ?, and gives a function that puts parameters in order."""
    keys: list[str | int] = []
    numbers: dict[str | int, int] = {}

    def replace(found: re.Match[str]) -> str:
        if found[0] == "%%":
            return "%"
        if found[2] != "s":
            raise mistake("a placeholder is %s or %(name)s; write a percent sign as %%")
        key = len(keys) if found[1] is None else found[1]
        if database == "mysql" or key not in numbers:
            keys.append(key)
        return "?" if database == "mysql" else f"${numbers.setdefault(key, len(keys))}"

    def bind(parameters: Any) -> Sequence[Any]:
        by_name = isinstance(parameters, Mapping)
        if isinstance(parameters, str | bytes) or any(isinstance(k, str) != by_name for k in keys):
            raise mistake("give a tuple or list for %s, or a mapping for %(name)s")
        if not by_name and len(parameters) != len(keys):
            raise mistake(f"there are {len(keys)} placeholders and {len(parameters)} parameters")
        try:
            return [parameters[key] for key in keys]
        except KeyError as missing:
            raise mistake(f"the parameter {missing} is missing") from None

    return _PLACEHOLDER.sub(replace, operation), bind
