"""What statements return."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ._proto import transaction_pb2 as pb
from ._values import decode


@dataclass(frozen=True, kw_only=True)
class Column:
    name: str
    type_name: str
    type_id: int


class Row(tuple[Any, ...]):
    """A tuple whose values also go by column name: `row["id"]`, and so `dict(row)`."""

    _names: tuple[str, ...]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if (count := self._names.count(key)) != 1:
            raise KeyError(f"{count} columns are named {key!r}, among {self._names}")
        return super().__getitem__(self._names.index(key))

    def keys(self) -> tuple[str, ...]:
        return self._names


@dataclass(frozen=True, kw_only=True)
class Result:
    """The rows of one statement. Iterating or indexing it gives them."""

    columns: Sequence[Column]
    rows: Sequence[Row]
    rows_affected: int
    last_insert_id: int | None

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.rows[index]

    def one(self) -> Row:
        """The only row. Any other number of rows is a ValueError."""
        if len(self.rows) != 1:
            raise ValueError(f"expected one row, and got {len(self.rows)}")
        return self.rows[0]

    def scalar(self) -> Any:
        """The first value of the only row."""
        return self.one()[0]


@dataclass(frozen=True, kw_only=True)
class BatchResult(Result):
    """The rows of all the runs of a batch. `counts` has the rows that each run affected."""

    counts: Sequence[int]


def rows_of(rows: Iterable[pb.Row], names: tuple[str, ...]) -> list[Row]:
    decoded = [Row(map(decode, row.values)) for row in rows]
    for row in decoded:
        row._names = names
    return decoded


def result_of(result: pb.ResultSet) -> Result:
    columns = [
        Column(name=c.name, type_name=c.type_name, type_id=c.type_id) for c in result.columns
    ]
    return Result(
        columns=columns,
        rows=rows_of(result.rows, tuple(column.name for column in columns)),
        rows_affected=result.rows_affected,
        last_insert_id=result.last_insert_id if result.HasField("last_insert_id") else None,
    )


def batch_result_of(reply: pb.ExecuteBatchResponse) -> BatchResult:
    return BatchResult(**vars(result_of(reply.result)), counts=list(reply.rows_affected))
