"""Puts txcoord's headers on an outgoing call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

from ._headers import CONTEXT_HEADER, TRACE_HEADER


def add_headers(target: MutableMapping[str, Any], ours: Mapping[str, str]) -> None:
    """A traceparent that is already there names a nearer span, so it stays."""
    for name, value in ours.items():
        if name != TRACE_HEADER or name not in target:
            target[name] = value


def with_headers(metadata: Iterable[Any] | None, ours: Mapping[str, str]) -> list[tuple[str, Any]]:
    """The same for gRPC, whose keys may repeat."""
    pairs = [(name, value) for name, value in metadata or ()]
    named = {name: value for name, value in pairs if name in (CONTEXT_HEADER, TRACE_HEADER)}
    add_headers(named, ours)
    return [pair for pair in pairs if pair[0] not in named] + list(named.items())
