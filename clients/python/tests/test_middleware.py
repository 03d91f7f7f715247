import asyncio
import contextlib
import signal
import threading
from wsgiref.simple_server import make_server

import grpc
import httpx
import pytest
import requests
from harness import INSERT
from models import Item
from opentelemetry.sdk.trace import TracerProvider
from sqlalchemy.ext.asyncio import create_async_engine

import txcoord
import txcoord.grpc
import txcoord.requests
from txcoord.http import ASGIMiddleware, WSGIMiddleware, httpx_hook
from txcoord.sqlalchemy import async_scoped_session

TRACEPARENT = f"00-{'1' * 32}-{'2' * 16}-01"
KINDS = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")
ADD_ONE = "insert into item select count(*) from item"


@contextlib.contextmanager
def wsgi_server(app):
    with make_server("127.0.0.1", 0, app) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def adding_app(callee, lazy=False):
    def app(environ, start_response):
        callee.execute(ADD_ONE)
        start_response("200 OK", [])
        return [callee.headers().get("traceparent", "").encode()]

    def lazy_app(environ, start_response):
        yield from app(environ, start_response)

    return lazy_app if lazy else app


@pytest.mark.parametrize("lazy", [False, True])
def test_requests_and_httpx_carry_a_scope_into_wsgi(db, connect, audit, lazy):
    callee = connect()
    with (
        wsgi_server(WSGIMiddleware(adding_app(callee, lazy), callee)) as url,
        requests.Session() as by_requests,
        httpx.Client(event_hooks={"request": [httpx_hook(db)]}, timeout=60) as by_httpx,
    ):
        by_requests.mount(url, txcoord.requests.Adapter(db))
        with db.accept({"Traceparent": TRACEPARENT}), db.transaction():
            assert by_requests.get(url).text == by_httpx.get(url).text == TRACEPARENT
            assert audit.items() == []
        assert audit.items() == [0, 1]
        assert by_requests.get(url).text == ""
        assert by_httpx.get(url, headers={"txcoord-context": "a b"}).status_code == 400
    assert audit.items() == [0, 1, 2]


def test_a_server_without_the_middleware_ignores_the_header(db, connect, audit):
    with wsgi_server(adding_app(connect())) as url, db.transaction():
        requests.get(url, headers=db.headers())
        assert audit.items() == [0]


def test_a_redirect_to_another_service_carries_no_context(db):
    def elsewhere(environ, start_response):
        start_response("200 OK", [])
        return [environ.get("HTTP_TXCOORD_CONTEXT", "none").encode()]

    def redirect(environ, start_response):
        start_response("302 Found", [("Location", other)])
        return [b""]

    with wsgi_server(elsewhere) as other, wsgi_server(redirect) as url, requests.Session() as http:
        http.mount(url, txcoord.requests.Adapter(db))
        with db.transaction():
            assert http.get(url).text == "none"


async def test_asgi_joins_until_the_response_ends(adb, connect, audit):
    callee = connect(kind=txcoord.AsyncClient)

    async def app(scope, receive, send):
        await asyncio.create_task(callee.execute(INSERT, 1))
        async with callee.transaction():
            await asyncio.create_task(callee.execute(INSERT, 2))
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body"})
        await callee.execute(INSERT, 3)

    transport = httpx.ASGITransport(ASGIMiddleware(app, callee))
    hooks = {"request": [httpx_hook(adb)]}
    async with httpx.AsyncClient(transport=transport, event_hooks=hooks) as http:
        async with adb.transaction():
            await http.get("http://callee.test/")
            assert audit.items() == [2, 3]
        refused = await http.get("http://callee.test/", headers={"txcoord-context": "<b>"})
    assert (refused.status_code, audit.items()) == (400, [1, 2, 3])


async def serve_asgi(app, client, headers):
    async def send(message):
        pass

    pairs = [(name.encode(), value.encode()) for name, value in headers.items()]
    await ASGIMiddleware(app, client)({"type": "http", "headers": pairs}, None, send)


async def test_a_handler_that_outlives_its_cancelled_asgi_request_does_not_commit_alone(
    db, connect, audit
):
    callee, go_on, tasks = connect(kind=txcoord.AsyncClient), asyncio.Event(), []

    async def handler():
        await go_on.wait()
        await callee.execute(INSERT, 1)

    async def app(scope, receive, send):
        tasks.append(asyncio.create_task(handler()))
        raise asyncio.CancelledError

    with db.transaction():
        with pytest.raises(asyncio.CancelledError):
            await serve_asgi(app, callee, db.headers())
        assert await callee.headers() == {}
        db.set_rollback_only()
    go_on.set()
    with pytest.raises(txcoord.ScopeEnded):
        await tasks[0]
    assert audit.items() == []


@pytest.mark.parametrize("last", ["body", "pathsend", "zerocopysend"])
async def test_asgi_work_stays_out_by_accepting_nothing_or_after_any_last_message(
    db, adb, audit, last
):
    async def apart():
        with adb.accept({}):
            await adb.execute(INSERT, 1)

    async def app(scope, receive, send):
        await asyncio.create_task(apart())
        await send({"type": "http.response.start", "status": 200})
        await adb.execute(INSERT, 2)
        await send({"type": f"http.response.{last}"})
        await adb.execute(INSERT, 3)

    with db.transaction():
        await serve_asgi(app, adb, db.headers())
        db.set_rollback_only()
    assert audit.items() == [1, 3]


def handlers(unary, streaming):
    methods = {
        kind: getattr(grpc, f"{kind}_rpc_method_handler")(
            streaming if kind.endswith("stream") else unary
        )
        for kind in KINDS
    }
    return [grpc.method_handlers_generic_handler("test.Callee", methods)]


def start_call(channel, kind, **options):
    request = iter([b""]) if kind.startswith("stream") else b""
    return getattr(channel, kind)(f"/test.Callee/{kind}")(request, **options)


def test_every_kind_of_grpc_call_joins(db, connect, audit, threads):
    callee = connect()

    def unary(request, context):
        callee.execute(ADD_ONE)
        return dict(context.invocation_metadata())["other"].encode()

    def streaming(request, context):
        yield unary(request, context)

    server = grpc.server(
        threads, handlers(unary, streaming), [txcoord.grpc.ServerInterceptor(callee)]
    )
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    with grpc.insecure_channel(address) as plain:
        channel = grpc.intercept_channel(plain, txcoord.grpc.ClientInterceptor(db))
        with db.transaction():
            for kind in KINDS:
                reply = start_call(channel, kind, metadata=[("other", "kept")])
                assert (list(reply) if kind.endswith("stream") else [reply]) == [b"kept"]
            assert audit.items() == []
        with pytest.raises(grpc.RpcError, match="malformed"):
            start_call(plain, "unary_unary", metadata=[("txcoord-context", "a b")])
    server.stop(None).wait()
    assert audit.items() == [0, 1, 2, 3]


async def test_every_kind_of_grpc_aio_call_joins_but_not_from_a_spawned_task(adb, connect, audit):
    callee = connect(kind=txcoord.AsyncClient)
    session = async_scoped_session(create_async_engine("postgresql+txcoord://", client=adb))

    async def unary(request, context):
        async with callee.transaction() as scope:
            if scope.kind is txcoord.ScopeKind.JOINED:
                await callee.execute(ADD_ONE)
        return scope.kind.name.encode()

    async def streaming(request, context):
        yield await unary(request, context)

    interceptors = [txcoord.grpc.AsyncServerInterceptor(callee)]
    server = grpc.aio.server(handlers=handlers(unary, streaming), interceptors=interceptors)
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()

    async def call(kind, **options):
        started = start_call(channel, kind, **options)
        return [reply async for reply in started] if kind.endswith("stream") else [await started]

    async with txcoord.grpc.async_channel(adb, address) as channel:
        async with adb.transaction():
            session.add(Item(k=0))
            await asyncio.gather(*(start_call(channel, "unary_unary") for _ in range(2)))
            for kind in KINDS:
                assert await call(kind) == [b"JOINED"]
            assert await asyncio.create_task(call("unary_unary")) == [b"NEW"]
            assert audit.items() == []
        with pytest.raises(grpc.RpcError, match="malformed"):
            await call("unary_stream", metadata=[("txcoord-context", "a b")])
    await server.stop(None)
    assert audit.items() == list(range(7))


def test_header_text_is_checked(db):
    for bad in ("", "a\r\nb", "é", "a" * 2000):
        with pytest.raises(txcoord.InvalidRequest), db.accept({"txcoord-context": bad}):
            pass
    with pytest.raises(txcoord.UnknownScope), db.accept({"txcoord-context": "abcd"}):
        db.execute("select 1")
    for bad in ("junk", TRACEPARENT + "\n", TRACEPARENT.replace("1", "0"), "ff" + TRACEPARENT[2:]):
        with db.accept({"traceparent": bad}):
            assert db.headers() == {}


def test_caller_callee_and_server_share_one_trace(serve, connect):
    received = []

    def collector(environ, start_response):
        received.append(environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"])))
        start_response("200 OK", [])
        return [b""]

    tracer = TracerProvider().get_tracer("test")
    with wsgi_server(collector) as url:
        server = serve(env={"OTEL_EXPORTER_OTLP_ENDPOINT": url})
        db, callee = connect(server.address), connect(server.address)
        with tracer.start_as_current_span("caller") as span, db.transaction() as scope:
            headers, trace_id = db.headers(), span.get_span_context().trace_id

            def handle():
                with callee.accept(headers), tracer.start_as_current_span("callee") as inner:
                    callee.execute("select 1")
                spans.append(inner.get_span_context())

            spans = []
            thread = threading.Thread(target=handle)
            thread.start()
            thread.join()
        db.close()
        callee.close()
        server.stop(signal.SIGTERM)
    assert int(scope.trace_id, 16) == spans[0].trace_id == trace_id
    assert spans[0].span_id.to_bytes(8, "big") in b"".join(received)
