"""Carries the current scope on calls made with requests."""

from __future__ import annotations

from typing import Any

from requests import PreparedRequest, Response
from requests.adapters import HTTPAdapter

from ._client import Client
from ._outgoing import add_headers

__all__ = ["Adapter"]


class Adapter(HTTPAdapter):
    """Mount it on the URLs of the services that may join. Options go to HTTPAdapter."""

    def __init__(self, client: Client, **options: Any) -> None:
        super().__init__(**options)
        self._client = client

    def send(self, request: PreparedRequest, *args: Any, **kwargs: Any) -> Response:
        # A redirect starts from the original, and may lead to a host that must not join.
        request = request.copy()
        add_headers(request.headers, self._client.headers())
        return super().send(request, *args, **kwargs)
