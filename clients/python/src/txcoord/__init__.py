"""Declarative transactions that span services.

`txcoord.port` has helpers for Django and SQLAlchemy on their own drivers. `Client` and
`AsyncClient` use gRPC, with integrations in `txcoord.dbapi`, `txcoord.sqlalchemy`, `txcoord.grpc`,
`txcoord.http` and `txcoord.requests`.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # On first use, so that `txcoord.port` loads no gRPC.
    def __getattr__(name: str) -> object:
        is_submodule = name != "__all__" and (name[:1] == "_" or find_spec(f"txcoord.{name}"))
        if is_submodule or name not in (*import_module("txcoord._api").__all__, "__all__"):
            raise AttributeError(f"module 'txcoord' has no attribute {name!r}")
        globals()[name] = getattr(import_module("txcoord._api"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *import_module("txcoord._api").__all__})
