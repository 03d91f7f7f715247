"""The `postgresql+txcoord` dialect."""

from __future__ import annotations

from typing import Any, cast

from sqlalchemy import exc, pool, types
from sqlalchemy.dialects.postgresql.base import PGCompiler, PGDialect, PGExecutionContext
from sqlalchemy.engine import URL

from .. import dbapi
from .._async_client import AsyncClient
from .._client import Client
from .._definition import Isolation
from ._connection import DialectConnection
from ._cursors import StreamingCursor
from ._types import COLSPECS


class _Compiler(PGCompiler):
    def render_bind_cast(self, type_: Any, dbapi_type: Any, sqltext: str) -> Any:
        # With the column's scale, the cast would round a value that is only compared or multiplied.
        if isinstance(dbapi_type, types.Numeric) and not isinstance(dbapi_type, types.Float):
            return f"{sqltext}::NUMERIC"
        return super().render_bind_cast(type_, dbapi_type, sqltext)


class _ExecutionContext(PGExecutionContext):
    def create_server_side_cursor(self) -> Any:
        return StreamingCursor(cast(DialectConnection, self._dbapi_connection.dbapi_connection))


class _NoPool(pool.NullPool):
    """The server has the pool, and a connection here is only a little state, so sizes are moot."""

    def __init__(
        self,
        creator: Any,
        pool_size: int = 0,
        max_overflow: int = 0,
        timeout: float = 0,
        use_lifo: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(creator, **kwargs)


class Dialect(PGDialect):
    driver = "txcoord"
    execution_ctx_cls = _ExecutionContext
    supports_server_side_cursors = True
    supports_statement_cache = True
    supports_sane_multi_rowcount = True
    supports_native_decimal = True
    supports_native_json_deserialization = True
    dialect_injects_custom_json_deserializer = True
    default_paramstyle = "numeric_dollar"
    statement_compiler = _Compiler
    colspecs = {**PGDialect.colspecs, **COLSPECS}  # noqa: RUF012

    _client_class: type[Client | AsyncClient] = Client

    def __init__(self, client: Client | AsyncClient | None = None, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "paramstyle": self.default_paramstyle})
        if client is not None and not isinstance(client, self._client_class):
            raise exc.ArgumentError(
                "create_engine takes a txcoord.Client, and create_async_engine an AsyncClient"
            )
        self._client = client

    @classmethod
    def import_dbapi(cls) -> Any:
        return dbapi

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        return AsyncDialect

    @classmethod
    def get_pool_class(cls, url: URL) -> type[pool.Pool]:
        return _NoPool

    def create_connect_args(self, url: URL) -> Any:
        if url.query or url.database or url.username:
            raise exc.ArgumentError("the URL takes only HOST:PORT; set options on a txcoord client")
        if (self._client is None) == (url.host is None):
            raise exc.ArgumentError("give either client=, or HOST:PORT in the URL")
        if url.host is not None:
            host = f"[{url.host}]" if ":" in url.host else url.host
            self._client = self._client_class(f"{host}:{url.port or 50051}")
        return (), {}

    def connect(self, *args: Any, **kwargs: Any) -> Any:
        assert self._client is not None
        if args or kwargs:
            raise exc.ArgumentError("there are no connect_args; set options on a txcoord client")
        return DialectConnection(self._client._core, self._json_deserializer)

    def get_isolation_level_values(self, dbapi_conn: Any) -> Any:
        return ["AUTOCOMMIT", *(level.name.replace("_", " ") for level in Isolation)]

    def set_isolation_level(self, dbapi_connection: Any, level: str) -> None:
        dbapi_connection.autocommit = level == "AUTOCOMMIT"
        isolation = Isolation.__members__.get(level.replace(" ", "_"))
        dbapi_connection._set_options({"isolation": isolation})

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        was_idle = dbapi_connection._own is None
        try:
            return super().get_isolation_level(dbapi_connection)
        finally:
            # SQLAlchemy knows of no transaction here, and so would not end it.
            if was_idle and dbapi_connection._own is not None:
                dbapi_connection.commit()

    def detect_autocommit_setting(self, dbapi_conn: Any) -> bool:
        return bool(dbapi_conn.autocommit)

    def set_readonly(self, connection: Any, value: bool) -> None:
        connection._set_options({"read_only": value})

    def get_readonly(self, connection: Any) -> bool:
        return bool(connection._options.get("read_only"))

    def do_savepoint(self, connection: Any, name: str) -> None:
        connection.connection.dbapi_connection.create_savepoint(name)

    def do_rollback_to_savepoint(self, connection: Any, name: str) -> None:
        connection.connection.dbapi_connection.end_savepoint(name, keep=False)

    def do_release_savepoint(self, connection: Any, name: str) -> None:
        connection.connection.dbapi_connection.end_savepoint(name, keep=True)

    def do_begin_twophase(self, connection: Any, xid: Any) -> None:
        raise exc.InvalidRequestError("txcoord runs two-phase commits itself; use its data sources")


class AsyncDialect(Dialect):
    is_async = True
    supports_statement_cache = True

    _client_class = AsyncClient
