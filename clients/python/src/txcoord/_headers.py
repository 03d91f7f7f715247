"""The headers that carry a transaction from one service to the next."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from . import _tracing
from ._errors import InvalidRequest

CONTEXT_HEADER = "txcoord-context"
TRACE_HEADER = "traceparent"
_CONTEXT = re.compile(r"[A-Za-z0-9._~+/=-]{1,1024}")
_WSGI_KEYS = {CONTEXT_HEADER: "HTTP_TXCOORD_CONTEXT", TRACE_HEADER: "HTTP_TRACEPARENT"}


def parse_headers(headers: Iterable[tuple[str, object]]) -> tuple[str, str]:
    """Gives the context and the traceparent, each empty if it is absent.

    A bad context is refused, since work that ignored it would commit by itself.
    """
    found: dict[str, set[str]] = {CONTEXT_HEADER: set(), TRACE_HEADER: set()}
    for name, value in headers:
        if (values := found.get(name.lower())) is not None:
            values.add(value.decode("latin-1") if isinstance(value, bytes) else str(value))
    contexts, traceparents = found[CONTEXT_HEADER], found[TRACE_HEADER]
    if len(contexts) > 1 or not all(map(_CONTEXT.fullmatch, contexts)):
        raise InvalidRequest(
            f"the {CONTEXT_HEADER} header is malformed", metadata={"field": CONTEXT_HEADER}
        )
    traceparent = _tracing.parse(traceparents.pop()) if len(traceparents) == 1 else ""
    return contexts.pop() if contexts else "", traceparent


def wsgi_headers(environ: Mapping[str, Any]) -> list[tuple[str, object]]:
    return [(name, environ[key]) for name, key in _WSGI_KEYS.items() if key in environ]


def asgi_headers(scope: Mapping[str, Any]) -> list[tuple[str, object]]:
    return [(name.decode("latin-1"), value) for name, value in scope["headers"]]
