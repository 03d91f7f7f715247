"""The inventory service: `POST /reservations` with an order's id, item and quantity."""

import contextlib
import json
import os
import signal
from collections.abc import Callable
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from sqlalchemy import create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import txcoord
from txcoord.http import WSGIMiddleware
from txcoord.sqlalchemy import scoped_session

db = txcoord.Client(os.environ["TXCOORD_ADDRESS"])
session = scoped_session(create_engine("postgresql+txcoord://", client=db))
tracer = trace.get_tracer("inventory")


class Base(DeclarativeBase):
    pass


class Stock(Base):
    __tablename__ = "stock"
    item: Mapped[str] = mapped_column(primary_key=True)
    on_hand: Mapped[int]


class Reservation(Base):
    __tablename__ = "reservation"
    order_id: Mapped[int] = mapped_column(primary_key=True)
    item: Mapped[str]
    quantity: Mapped[int]


class OutOfStock(Exception):
    pass


# MANDATORY: a reservation makes sense only in its order's transaction.
@db.transactional(name="inventory.reserve", propagation=txcoord.Propagation.MANDATORY)
def reserve(order_id: int, item: str, quantity: int) -> None:
    stock = session.get(Stock, item, with_for_update=True)
    if stock is None or stock.on_hand < quantity:
        raise OutOfStock
    stock.on_hand -= quantity
    session.flush()  # Not needed, but the shop kills this service between its two writes.
    session.add(Reservation(order_id=order_id, item=item, quantity=quantity))


@tracer.start_as_current_span("POST /reservations")
def app(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    request = json.loads(environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"])))
    try:
        reserve(request["order_id"], request["item"], request["quantity"])
    except OutOfStock:
        start_response("409 Conflict", [])
    else:
        start_response("201 Created", [])
    return []


class Server(ThreadingMixIn, WSGIServer):
    pass


class QuietHandler(WSGIRequestHandler):
    def log_request(self, *_: object, **__: object) -> None:
        pass


def main() -> None:
    spans = TracerProvider(resource=Resource.create({"service.name": "inventory"}))
    if "OTEL_EXPORTER_OTLP_ENDPOINT" in os.environ:
        spans.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
    trace.set_tracer_provider(spans)

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # An orderly exit exports the spans.
    joining = WSGIMiddleware(app, db)  # Handlers now join their callers' transactions and traces.
    with db, make_server("127.0.0.1", 0, joining, Server, QuietHandler) as server:
        print(f"inventory listening on 127.0.0.1:{server.server_port}", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            server.serve_forever()


if __name__ == "__main__":
    main()
