"""Decodes many rows a column at a time, which leaves nearly all the work to protobuf's C code.

Protobuf merges the messages of a field that is not repeated, and gathers the values of one that is.
So the same bytes, read as other types, give every cell, and then a column's values, as one list.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from ._proto import transaction_pb2 as pb
from ._values import Loads, decode, decode_all

# With fewer cells, decoding each is quicker.
_MANY_CELLS = 40

# Type ids up to 255 may be MySQL's, where a column's kind can depend on its value. These cannot.
_ONE_KIND = {"bool", "bytea", "int2", "int4", "int8", "json", "text"}

_Field = descriptor_pb2.FieldDescriptorProto


def _views() -> list[Any]:
    file = descriptor_pb2.FileDescriptorProto(name="views.proto", syntax="proto3")
    many = _Field.LABEL_REPEATED
    cells = file.message_type.add(name="Cells")
    cells.field.add(
        name="cells", number=pb.Row.VALUES_FIELD_NUMBER, label=many, type=_Field.TYPE_BYTES
    )
    # ResultSet and QueryResponse give their rows the same number.
    table = file.message_type.add(name="Table")
    table.field.add(
        name="rows",
        number=pb.ResultSet.ROWS_FIELD_NUMBER,
        type=_Field.TYPE_MESSAGE,
        type_name=".Cells",
    )
    column = file.message_type.add(name="Column")
    kind: Any
    for kind in pb.Value.DESCRIPTOR.fields:
        if kind.message_type is None:
            column.field.add(name=kind.name, number=kind.number, label=many, type=kind.type)
    for name, inner in [("Row", ".Column"), ("Whole", ".Row")]:
        number = pb.Row.VALUES_FIELD_NUMBER if name == "Row" else pb.ResultSet.ROWS_FIELD_NUMBER
        merging = file.message_type.add(name=name)
        merging.field.add(name="all", number=number, type=_Field.TYPE_MESSAGE, type_name=inner)
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    types = (pool.FindMessageTypeByName(name) for name in ("Table", "Column", "Whole"))
    return list(map(message_factory.GetMessageClass, types))


_Table, _Column, _Whole = _views()


def tuples_of(
    message: pb.ResultSet | pb.QueryResponse, loads: Loads | None = None
) -> Iterable[tuple[Any, ...]]:
    rows = message.rows
    width = len(rows[0].values) if rows else 0
    if len(rows) < 8 or width * len(rows) < _MANY_CELLS:
        return [tuple([decode(value, loads) for value in row.values]) for row in rows]
    encoded = message.SerializeToString()
    if columns := _full_columns(message, encoded, loads):
        return zip(*columns, strict=True)
    cells = _Table.FromString(encoded).rows.cells[:]
    return zip(*(_column(cells[index::width], loads) for index in range(width)), strict=True)


def _full_columns(
    message: pb.ResultSet | pb.QueryResponse, encoded: bytes, loads: Loads | None
) -> list[list[Any]] | None:
    """With no NULL or array, and one kind in each column, a kind's values come in column order."""
    kinds = [str(value.WhichOneof("kind")) for value in message.rows[0].values]
    has_one_kind = [c.type_id > 255 or c.type_name in _ONE_KIND for c in message.columns]
    if not (has_one_kind and all(has_one_kind)) or "None" in kinds:
        return None
    found = {field.name: each for field, each in _Whole.FromString(encoded).all.all.ListFields()}
    if any(len(found.get(kind, ())) != len(message.rows) * kinds.count(kind) for kind in kinds):
        return None
    values = {kind: each[:] for kind, each in found.items()}
    return [
        decode_all(kind, values[kind][kinds[:index].count(kind) :: kinds.count(kind)], loads)
        for index, kind in enumerate(kinds)
    ]


def _column(cells: list[bytes], loads: Loads | None) -> list[Any]:
    # A NULL is an empty message.
    nulls = cells.count(b"")
    kinds = _Column.FromString(b"".join(cells)).ListFields()
    if len(kinds) != 1 or len(kinds[0][1]) + nulls != len(cells):
        return [decode(pb.Value.FromString(cell), loads) for cell in cells]
    values = decode_all(kinds[0][0].name, kinds[0][1][:], loads)
    if not nulls:
        return values
    rest = iter(values)
    return [next(rest) if cell else None for cell in cells]
