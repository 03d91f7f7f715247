"""A DB-API 2.0 (PEP 249) driver for PostgreSQL through txcoord."""

from __future__ import annotations

import datetime as _datetime

from typing_extensions import Unpack as _Unpack

from .._client import Client as _Client
from .._definition import Options as _Options
from ._connection import Connection
from ._cursor import Cursor
from ._errors import (
    DatabaseError,
    DataError,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    ProgrammingError,
    Warning,
)

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "Binary",
    "Connection",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "ProgrammingError",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "apilevel",
    "connect",
    "paramstyle",
    "threadsafety",
]

apilevel = "2.0"
threadsafety = 1
paramstyle = "pyformat"


def connect(client: _Client, **options: _Unpack[_Options]) -> Connection:
    """The options define the transactions that the connection begins outside any scope."""
    if not isinstance(client, _Client):
        raise TypeError("connect takes a txcoord.Client")
    return Connection(client._core, options)


class _TypeGroup:
    """Equal to the type code, in a cursor's description, of each of its types."""

    def __init__(self, *type_ids: int) -> None:
        self._type_ids = type_ids

    def __eq__(self, other: object) -> bool:
        return other is self or other in self._type_ids

    def __hash__(self) -> int:
        return hash(self._type_ids)


STRING = _TypeGroup(18, 19, 25, 1042, 1043)
BINARY = _TypeGroup(17)
NUMBER = _TypeGroup(20, 21, 23, 700, 701, 1700)
DATETIME = _TypeGroup(1082, 1083, 1114, 1184, 1186, 1266)
ROWID = _TypeGroup(26, 27)

Binary = bytes
Date = _datetime.date
Time = _datetime.time
Timestamp = _datetime.datetime
DateFromTicks = Date.fromtimestamp
TimestampFromTicks = Timestamp.fromtimestamp


def TimeFromTicks(ticks: float) -> _datetime.time:
    return TimestampFromTicks(ticks).time()
