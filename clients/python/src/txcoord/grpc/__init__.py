"""Carries scopes out of and into gRPC calls, with and without asyncio."""

from ._incoming import AsyncServerInterceptor, ServerInterceptor
from ._outgoing import ClientInterceptor, async_channel

__all__ = ["AsyncServerInterceptor", "ClientInterceptor", "ServerInterceptor", "async_channel"]
