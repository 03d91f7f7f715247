"""The `txcoord_rollback` fixture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import pytest

from ._ambient import Ambient
from ._base_client import BaseClient
from ._definition import define
from ._ending import roll_back
from ._runtime import Blocking, drive
from ._scope import Scope


@pytest.fixture
def txcoord_rollback(txcoord_client: object) -> Iterator[Scope]:
    """Runs the test in a transaction, and rolls that back.

    Define a `txcoord_client` fixture that gives the application's Client or AsyncClient.
    """
    if not isinstance(txcoord_client, BaseClient):
        raise TypeError("the txcoord_client fixture must give a txcoord.Client or AsyncClient")
    ambient = txcoord_client._core.ambient
    # Blocking and tied to no task, so that it suits any plugin for async tests.
    core = replace(txcoord_client._core, runtime=Blocking(), ambient=Ambient())
    scope = drive(core.begin(define({"name": "pytest", "timeout": 3600})))
    scope.under_test = True
    ambient.test_scope = scope
    try:
        yield scope.view()
    finally:
        ambient.test_scope = None
        drive(roll_back(core, scope))
