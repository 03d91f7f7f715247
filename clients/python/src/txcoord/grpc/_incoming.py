"""Server interceptors."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import AsyncIterator
from typing import Any

import grpc
from grpc import aio

from .._ambient import Ambient, Position, read_headers
from .._async_client import AsyncClient
from .._client import Client
from .._errors import InvalidRequest


class ServerInterceptor(grpc.ServerInterceptor):
    """Lets callers' transactions in: a call's context parents its handler's outermost scopes."""

    def __init__(self, client: Client) -> None:
        self._ambient = client._core.ambient

    def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        return _accepting(self._ambient, continuation(handler_call_details), handler_call_details)


class AsyncServerInterceptor(aio.ServerInterceptor):
    """The same as ServerInterceptor, for a grpc.aio server."""

    def __init__(self, client: AsyncClient | Client) -> None:
        self._ambient = client._core.ambient

    async def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        handler = await continuation(handler_call_details)
        return _accepting(self._ambient, handler, handler_call_details)


def _accepting(ambient: Ambient, handler: Any, details: Any) -> Any:
    if handler is None:
        return None
    kind = "_".join(
        "stream" if streaming else "unary"
        for streaming in (handler.request_streaming, handler.response_streaming)
    )
    behavior = getattr(handler, kind)
    try:
        position = read_headers(details.invocation_metadata or ())
    except InvalidRequest as error:
        behavior = _refusing(behavior, error.message)
    else:
        if position == Position():
            return handler
        behavior = _at(ambient, position, behavior, handler.response_streaming)
    make_handler = getattr(grpc, f"{kind}_rpc_method_handler")
    return make_handler(behavior, handler.request_deserializer, handler.response_serializer)


def _refusing(behavior: Any, message: str) -> Any:
    def refuse(request: Any, context: Any) -> Any:
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, message)
        return ()

    async def refuse_async(request: Any, context: Any) -> None:
        await context.abort(grpc.StatusCode.INVALID_ARGUMENT, message)

    is_async = inspect.iscoroutinefunction(behavior) or inspect.isasyncgenfunction(behavior)
    return refuse_async if is_async else refuse


def _at(ambient: Ambient, position: Position, behavior: Any, streaming: bool) -> Any:
    """Wraps a handler in one of the same kind, since gRPC goes by the kind to run it."""

    def function(request: Any, context: Any) -> Any:
        with ambient.at(position):
            return behavior(request, context)

    def generator(request: Any, context: Any) -> Any:
        yield from ambient.steps(position, lambda: behavior(request, context))

    async def coroutine(request: Any, context: Any) -> Any:
        with ambient.at(position):
            return await behavior(request, context)

    async def async_generator(request: Any, context: Any) -> AsyncIterator[Any]:
        with ambient.at(position):
            async with contextlib.aclosing(behavior(request, context)) as responses:
                async for response in responses:
                    yield response

    if inspect.isasyncgenfunction(behavior):
        return async_generator
    if inspect.iscoroutinefunction(behavior):
        return coroutine
    return generator if streaming else function
