"""Between Python's values and the protocol's."""

from __future__ import annotations

import contextlib
import enum
import json
import re
import struct
import sys
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any
from uuid import UUID

from ._proto import transaction_pb2 as pb

_INT2VECTOR, _OIDVECTOR, _INTERVAL, _TIMETZ, _VOID = 22, 30, 1186, 1266, 2278
_DAY = 86_400_000_000
_MAX_DIMENSIONS = 6
_FRACTION = re.compile(r"\.(\d+)")

Loads = Callable[[str], Any]


@dataclass(frozen=True)
class Json:
    """Sends any value as JSON. A dict needs no wrapper; a bare list is a SQL array."""

    value: Any


@dataclass(frozen=True)
class Native:
    """A value of a type with no Python form, in the database's encoding. It can be sent back."""

    type_id: int
    data: bytes


@dataclass(frozen=True)
class Temporal:
    """A date or time outside Python's range, such as `infinity`. It can be sent back.

    `kind` is `date`, `time`, `timestamp` or `timestamptz`, and `text` is ISO 8601.
    """

    kind: str
    text: str


@dataclass(frozen=True)
class Interval:
    """An interval that no timedelta can hold, such as one with months."""

    months: int = 0
    days: int = 0
    microseconds: int = 0


@dataclass(frozen=True)
class ResultRef:
    """As a parameter: a cell in the first row of an earlier, named statement of the request."""

    statement: str
    column: str


def encode(value: object, depth: int = 0) -> pb.Value:
    match value:
        case None:
            return pb.Value()
        case bool():
            return pb.Value(bool_value=value)
        case enum.Enum():
            return encode(value.value, depth)
        case int() if -(2**63) <= value < 2**63:
            return pb.Value(int_value=value)
        case int() | Decimal():
            return pb.Value(decimal_value=_digits(Decimal(value)))
        case float():
            return pb.Value(double_value=value)
        case str():
            return pb.Value(text_value=value)
        case bytes() | bytearray() | memoryview():
            return pb.Value(bytes_value=bytes(value))
        case UUID():
            return pb.Value(uuid_value=str(value))
        case datetime() if value.utcoffset() is not None:
            return pb.Value(timestamptz_value=value.isoformat())
        case datetime():
            return pb.Value(timestamp_value=value.isoformat())
        case date():
            return pb.Value(date_value=value.isoformat())
        case time():
            return _encode_time(value)
        case timedelta():
            days, rest = divmod(abs(value) // timedelta(microseconds=1), _DAY)
            sign = -1 if value.days < 0 else 1
            return encode(Interval(0, sign * days, sign * rest))
        case Interval():
            try:
                data = struct.pack("!qii", value.microseconds, value.days, value.months)
            except struct.error:
                raise ValueError("the interval is out of range") from None
            return encode(Native(_INTERVAL, data))
        case dict():
            return pb.Value(json_value=dumps(value))
        case Json():
            return pb.Value(json_value=dumps(value.value))
        case list() | tuple():
            if depth == _MAX_DIMENSIONS:
                raise ValueError(f"an array has at most {_MAX_DIMENSIONS} dimensions")
            return pb.Value(array_value=pb.Array(values=[encode(v, depth + 1) for v in value]))
        case Native():
            return pb.Value(native_value=pb.Native(type_id=value.type_id, data=value.data))
        case Temporal() if value.kind in _TEMPORAL:
            encoded = pb.Value()
            setattr(encoded, f"{value.kind}_value", value.text)
            return encoded
        case ResultRef():
            return pb.Value(result_ref=pb.ResultRef(statement=value.statement, column=value.column))
        case IPv4Address() | IPv6Address() | IPv4Network() | IPv6Network():
            return pb.Value(text_value=str(value))
    numpy = sys.modules.get("numpy")
    if numpy is not None and isinstance(value, numpy.generic | numpy.ndarray):
        return encode(_from_numpy(value), depth)
    raise TypeError(f"a {type(value).__name__} cannot be a parameter; pass its text instead")


def _from_numpy(value: Any) -> object:
    if value.ndim:
        return list(value)
    if value.dtype.kind == "f":
        # By its shortest text, so that a float32 of 0.1 does not gain digits.
        return float(str(value))
    if value.dtype.kind in "Mm" and isinstance(value.item(), int):
        # Python has no nanoseconds, so numpy would give a count of them.
        item = value.astype(f"{value.dtype.kind}8[us]").item()
        if isinstance(item, int):
            raise ValueError(f"{value} is out of range")
        return item
    return value.item()


def _digits(number: Decimal) -> str:
    # An integer column refuses an exponent, but a vast one must not be written out.
    return format(number, "f") if abs(number.adjusted()) < 1000 else str(number)


def _encode_time(value: time) -> pb.Value:
    if value.tzinfo is None:
        return pb.Value(time_value=value.isoformat())
    offset = value.utcoffset()
    if offset is None:
        raise ValueError("a time needs a fixed offset, or no time zone")
    micros = ((value.hour * 60 + value.minute) * 60 + value.second) * 10**6 + value.microsecond
    return encode(Native(_TIMETZ, struct.pack("!qi", micros, -int(offset.total_seconds()))))


def dumps(value: object) -> str:
    """Like `json.dumps`, but exact for Decimal and for integers of any size."""
    match value:
        case dict():
            if not all(isinstance(key, str | int) for key in value):
                raise TypeError("the keys of a JSON object must be strings or integers")
            return "{" + ",".join(f"{dumps(str(k))}:{dumps(v)}" for k, v in value.items()) + "}"
        case list() | tuple():
            return "[" + ",".join(map(dumps, value)) + "]"
        case int() | Decimal() if not isinstance(value, bool):
            return str(Decimal(value))
    return json.dumps(value, allow_nan=False, ensure_ascii=False)


def _exact_float(text: str) -> float | Decimal:
    number, exact = float(text), Decimal(text)
    return number if Decimal(repr(number)) == exact else exact


_JSON = json.JSONDecoder(parse_float=_exact_float, parse_int=lambda text: int(Decimal(text)))


def _loads(text: str) -> Any:
    try:
        return _JSON.decode(text)
    except (RecursionError, ArithmeticError):
        return text


_TEMPORAL: dict[str, Callable[[str], object]] = {
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timestamp": datetime.fromisoformat,
    "timestamptz": datetime.fromisoformat,
}


_PLAIN = {"bool_value", "int_value", "double_value", "text_value", "bytes_value"}
# Each is right wherever it does not raise.
_QUICK: dict[str, Callable[[str], object]] = {
    "decimal_value": Decimal,
    "uuid_value": UUID,
    **{f"{kind}_value": parse for kind, parse in _TEMPORAL.items() if kind != "time"},
}


def decode(value: pb.Value, loads: Loads | None = None) -> Any:
    field = value.WhichOneof("kind")
    if field is None:
        return None
    content = getattr(value, field)
    return content if field in _PLAIN else _convert(field, content, loads)


def decode_all(field: str, contents: list[Any], loads: Loads | None) -> list[Any]:
    """For values that are all of one kind."""
    if field in _PLAIN:
        return contents
    if field in _QUICK:
        with contextlib.suppress(ValueError):
            return list(map(_QUICK[field], contents))
    return [_convert(field, content, loads) for content in contents]


def _convert(field: str, content: Any, loads: Loads | None) -> Any:
    match field.removesuffix("_value"):
        case "decimal":
            return Decimal(content)
        case "uuid":
            return UUID(content)
        case "json":
            return (loads or _loads)(content)
        case "array":
            return [decode(element, loads) for element in content.values]
        case "native":
            return _decode_native(content.type_id, content.data)
        case kind if kind in _TEMPORAL:
            return decode_temporal(kind, content)
    return content


def decode_temporal(kind: str, text: str) -> object:
    # Python 3.10 reads neither Z nor a short fraction, and 3.14 reads 24:00 as midnight.
    padded = _FRACTION.sub(lambda found: "." + found[1].ljust(6, "0"), text).replace("Z", "+00:00")
    try:
        return Temporal(kind, text) if text.startswith("24:") else _TEMPORAL[kind](padded)
    except ValueError:
        return Temporal(kind, text)


def _decode_native(type_id: int, data: bytes) -> object:
    if type_id == _INTERVAL and len(data) == 16:
        micros, days, months = struct.unpack("!qii", data)
        if months == 0 and abs(days + micros // _DAY) < timedelta.max.days:
            return timedelta(days=days, microseconds=micros)
        return Interval(months, days, micros)
    if type_id == _TIMETZ and len(data) == 12:
        micros, west = struct.unpack("!qi", data)
        if micros < _DAY:
            clock = (datetime.min + timedelta(microseconds=micros)).time()
            return clock.replace(tzinfo=timezone(timedelta(seconds=-west)))
    if type_id in (_INT2VECTOR, _OIDVECTOR):
        # A 20-byte array header, then each element behind its length.
        element = "!4xh" if type_id == _INT2VECTOR else "!4xI"
        return [number for (number,) in struct.iter_unpack(element, data[20:])]
    return None if type_id == _VOID else Native(type_id, data)
