"""PEP 249's exceptions. Each keeps the reason and metadata of the txcoord error behind it."""

from __future__ import annotations

from .. import _errors


class Warning(Exception):
    pass


class Error(_errors.Error):
    pass


class InterfaceError(Error):
    pass


class DatabaseError(Error):
    pass


class DataError(DatabaseError):
    pass


class OperationalError(DatabaseError):
    pass


class IntegrityError(DatabaseError):
    pass


class InternalError(DatabaseError):
    pass


class ProgrammingError(DatabaseError):
    pass


class NotSupportedError(DatabaseError):
    pass


_BY_SQLSTATE_CLASS: dict[str, type[Error]] = {
    "0A": NotSupportedError,
    "22": DataError,
    "23": IntegrityError,
    **dict.fromkeys(("24", "25", "2B", "2D", "2F", "P0", "XX"), InternalError),
    **dict.fromkeys(("20", "21", "26", "34", "3D", "3F", "42", "44"), ProgrammingError),
}
_MISTAKES = (
    _errors.ForbiddenStatement,
    _errors.IllegalTransactionState,
    _errors.InvalidRequest,
    _errors.UsageError,
)


def translate(error: _errors.Error) -> Error:
    kind = _BY_SQLSTATE_CLASS.get((error.sqlstate or "")[:2], OperationalError)
    if isinstance(error, _MISTAKES):
        kind = ProgrammingError
    return kind(error.message, metadata=error.metadata, reason=error.reason)


def mistake(message: str, kind: type[Error] = ProgrammingError) -> Error:
    return kind(message, reason=_errors.UsageError.reason)
