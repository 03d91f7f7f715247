"""Client interceptors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, cast

import grpc
from grpc import aio

from .._ambient import Position
from .._async_client import AsyncClient
from .._client import Client
from .._outgoing import with_headers

_DETAILS = ("method", "timeout", "credentials", "wait_for_ready", "compression")
_CALL_KINDS = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")


class ClientInterceptor(
    grpc.UnaryUnaryClientInterceptor,
    grpc.UnaryStreamClientInterceptor,
    grpc.StreamUnaryClientInterceptor,
    grpc.StreamStreamClientInterceptor,
):
    """For `grpc.intercept_channel`: lets the services on that channel join the current scope."""

    def __init__(self, client: Client) -> None:
        self._client = client

    def _intercept(self, continuation: Any, client_call_details: Any, request: Any) -> Any:
        details = {name: getattr(client_call_details, name, None) for name in _DETAILS}
        metadata = with_headers(client_call_details.metadata, self._client.headers())
        return continuation(SimpleNamespace(**details, metadata=metadata), request)

    intercept_unary_unary = intercept_unary_stream = _intercept
    intercept_stream_unary = intercept_stream_stream = cast(Any, _intercept)


# grpc.aio runs interceptors in a task of its own, where the caller's scope is not current. So the
# channel notes the caller's position as the call is made.
_caller: ContextVar[Position] = ContextVar("txcoord_caller")


class _AsyncInterceptor:
    def __init__(self, client: AsyncClient) -> None:
        self._client = client

    async def _intercept(self, continuation: Any, client_call_details: Any, request: Any) -> Any:
        with self._client._core.ambient.at(_caller.get()):
            headers = await self._client.headers()
        metadata = aio.Metadata(*with_headers(client_call_details.metadata, headers))
        return await continuation(client_call_details._replace(metadata=metadata), request)


# A channel files each interceptor under one kind of call only.
class _UnaryUnary(_AsyncInterceptor, aio.UnaryUnaryClientInterceptor):
    intercept_unary_unary: Any = _AsyncInterceptor._intercept


class _UnaryStream(_AsyncInterceptor, aio.UnaryStreamClientInterceptor):
    intercept_unary_stream: Any = _AsyncInterceptor._intercept


class _StreamUnary(_AsyncInterceptor, aio.StreamUnaryClientInterceptor):
    intercept_stream_unary: Any = _AsyncInterceptor._intercept


class _StreamStream(_AsyncInterceptor, aio.StreamStreamClientInterceptor):
    intercept_stream_stream: Any = _AsyncInterceptor._intercept


class _Channel:
    def __init__(self, channel: aio.Channel, client: AsyncClient) -> None:
        self._channel = channel
        self._ambient = client._core.ambient

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._channel, name)
        if name not in _CALL_KINDS:
            return attribute
        return lambda *args, **kwargs: self._noting_caller(attribute(*args, **kwargs))

    def _noting_caller(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            token = _caller.set(self._ambient.position())
            try:
                return method(*args, **kwargs)
            finally:
                _caller.reset(token)

        return call

    async def __aenter__(self) -> _Channel:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._channel.close(None)


def async_channel(
    client: AsyncClient,
    target: str,
    *,
    credentials: grpc.ChannelCredentials | None = None,
    interceptors: Sequence[Any] = (),
    **options: Any,
) -> aio.Channel:
    """A grpc.aio channel whose services can join the current scope. Options go to grpc.aio."""
    ours = [kind(client) for kind in (_UnaryUnary, _UnaryStream, _StreamUnary, _StreamStream)]
    options["interceptors"] = [*interceptors, *ours]
    if credentials is None:
        channel = aio.insecure_channel(target, **options)
    else:
        channel = aio.secure_channel(target, credentials, **options)
    return cast(aio.Channel, _Channel(channel, client))
