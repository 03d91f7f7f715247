"""How column types bind and load."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from sqlalchemy import types
from sqlalchemy.dialects import postgresql
from sqlalchemy.dialects.postgresql.json import JSONPathType
from sqlalchemy.dialects.postgresql.ranges import (
    AbstractMultiRange,
    AbstractMultiRangeImpl,
    AbstractSingleRange,
    AbstractSingleRangeImpl,
    MultiRange,
)

from .._values import decode_temporal
from ._literals import parse_array, parse_ranges, range_text


class _Number:
    render_bind_cast = True
    asdecimal: bool
    _effective_decimal_return_scale: Any

    def bind_processor(self, dialect: Any) -> None:
        return None

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[Any], Any]:
        scale = self._effective_decimal_return_scale

        def to_decimal(value: Any) -> Any:
            return Decimal(f"{value:.{scale}f}") if isinstance(value, float) else value

        return to_decimal if self.asdecimal else lambda v: None if v is None else float(v)


class _Decoded:
    """The driver has already parsed the JSON."""

    render_bind_cast = True

    def result_processor(self, dialect: Any, coltype: Any) -> None:
        return None


class _Interval(postgresql.INTERVAL):
    render_bind_cast = True

    @classmethod
    def adapt_emulated_to_native(cls, interval: Any, **kw: Any) -> _Interval:  # type: ignore[override]
        return cls(precision=interval.second_precision)


class _Array:
    """An array of a type that comes as text comes as one text."""

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[Any], Any]:
        process = super().result_processor(dialect, coltype)  # type: ignore[misc]
        return lambda value: process(parse_array(value) if isinstance(value, str) else value)


def _moment(kind: str) -> Callable[[str], Any]:
    # Python 3.10 needs an offset's minutes.
    return lambda text: decode_temporal(kind, re.sub(r"(:\d\d(?:\.\d+)?[+-]\d\d)$", r"\1:00", text))


_BOUNDS: dict[str, Callable[[str], Any]] = {
    "INT4": int,
    "INT8": int,
    "NUM": Decimal,
    "DATE": _moment("date"),
    "TS": _moment("timestamp"),
    "TSTZ": _moment("timestamptz"),
}


class _Ranges:
    """For ranges and multiranges. A user's own kind has text for its bounds."""

    __visit_name__: str

    def bind_processor(self, dialect: Any) -> Callable[[Any], Any]:
        def to_text(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return "{" + ",".join(map(to_text, value)) + "}"
            return range_text(value) if isinstance(value, postgresql.Range) else value

        return to_text

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[Any], Any]:
        bound_of = _BOUNDS.get(self.__visit_name__.removesuffix("RANGE").removesuffix("MULTI"), str)

        def from_text(text: str | None) -> Any:
            if text is None:
                return None
            ranges = parse_ranges(text, bound_of)
            if text.startswith("{"):
                return MultiRange(ranges)
            return ranges[0] if ranges else postgresql.Range(empty=True)

        return from_text


def _variant(base: type, *mixins: type, **attributes: object) -> type:
    """A parameter of such a type is cast, since the database cannot infer it in every place."""
    return type(f"_{base.__name__}", (*mixins, base), {"render_bind_cast": True, **attributes})


_CAST = (
    types.BigInteger,
    types.Boolean,
    types.Date,
    types.DateTime,
    types.Integer,
    types.SmallInteger,
    types.String,
    types.Time,
    postgresql.HSTORE,
    postgresql.REGCONFIG,
)

COLSPECS: dict[Any, Any] = {
    **{base: _variant(base) for base in _CAST},
    types.Numeric: _variant(types.Numeric, _Number),
    types.Float: _variant(types.Float, _Number),
    types.ARRAY: _variant(postgresql.ARRAY, _Array),
    types.Interval: _Interval,
    postgresql.INTERVAL: _Interval,
    postgresql.CITEXT: postgresql.CITEXT,
    AbstractSingleRange: _variant(AbstractSingleRangeImpl, _Ranges),
    AbstractMultiRange: _variant(AbstractMultiRangeImpl, _Ranges),
    types.JSON: _variant(postgresql.JSON, _Decoded),
    postgresql.JSONB: _variant(postgresql.JSONB, _Decoded),
    types.JSON.JSONPathType: JSONPathType,
    types.JSON.JSONIntIndexType: _variant(
        types.JSON.JSONIntIndexType, __visit_name__="json_int_index"
    ),
    types.JSON.JSONStrIndexType: _variant(
        types.JSON.JSONStrIndexType, __visit_name__="json_str_index"
    ),
}
