"""W3C trace context, from OpenTelemetry where the application has it."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

try:
    from opentelemetry import context, trace
except ImportError:
    _HAS_OPENTELEMETRY = False
else:
    _HAS_OPENTELEMETRY = True

_TRACEPARENT = re.compile(
    r"(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?"
)


def parse(header: str) -> str:
    """The header in its version 00 form, or nothing if it is malformed."""
    found = _TRACEPARENT.fullmatch(header)
    if not found or (found[1] == "00" and found[5]):
        return ""
    return f"00-{found[2]}-{found[3]}-{found[4]}"


def active() -> str:
    if not _HAS_OPENTELEMETRY:
        return ""
    span = trace.get_current_span().get_span_context()
    if not span.is_valid:
        return ""
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"


@contextlib.contextmanager
def continuing(traceparent: str) -> Iterator[None]:
    """Puts the application's spans in the caller's trace, unless something already has."""
    if not _HAS_OPENTELEMETRY or not traceparent or active():
        yield
        return
    trace_id, span_id, flags = (int(part, 16) for part in traceparent.split("-")[1:])
    parent = trace.SpanContext(trace_id, span_id, True, trace.TraceFlags(flags))
    token = context.attach(trace.set_span_in_context(trace.NonRecordingSpan(parent)))
    try:
        yield
    finally:
        context.detach(token)
