import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

# Everything here is on loopback, whatever proxy or collector the machine has.
os.environ.update(no_grpc_proxy="127.0.0.1")
for name in [name for name in os.environ if name.startswith("OTEL_")]:
    del os.environ[name]


class Span(NamedTuple):
    service: str
    name: str
    trace: bytes
    id: bytes
    parent: bytes
    attributes: dict[str, str]


def texts(attributes):
    return {pair.key: pair.value.string_value for pair in attributes}


class Receiver(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self):
        self.spans = []

    def Export(self, request, context):
        for group in request.resource_spans:
            service = texts(group.resource.attributes)["service.name"]
            for span in (span for scope in group.scope_spans for span in scope.spans):
                ids = span.trace_id, span.span_id, span.parent_span_id
                self.spans.append(Span(service, span.name, *ids, texts(span.attributes)))
        return trace_service_pb2.ExportTraceServiceResponse()


@pytest.fixture
def reachable_folder():
    """Under root, PostgreSQL runs as another user, who cannot enter pytest's own folders."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture
def spans(monkeypatch):
    """Receives the spans of the processes that the test starts."""
    receiver, server = Receiver(), grpc.server(ThreadPoolExecutor(2))
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(receiver, server)
    port = server.add_insecure_port("127.0.0.1:0")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{port}")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")
    monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "50")
    server.start()
    yield receiver.spans
    server.stop(None).wait()
