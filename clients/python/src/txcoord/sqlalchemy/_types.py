"""How column types bind and load."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from sqlalchemy import types
from sqlalchemy.dialects import postgresql
from sqlalchemy.dialects.postgresql.json import JSONPathType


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
    postgresql.REGCONFIG,
)

COLSPECS: dict[Any, Any] = {
    **{base: _variant(base) for base in _CAST},
    types.Numeric: _variant(types.Numeric, _Number),
    types.Float: _variant(types.Float, _Number),
    types.ARRAY: _variant(postgresql.ARRAY),
    types.Interval: _Interval,
    postgresql.INTERVAL: _Interval,
    postgresql.CITEXT: postgresql.CITEXT,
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
