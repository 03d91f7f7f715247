"""What statements return."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ._columns import tuples_of
from ._proto import transaction_pb2 as pb
from ._warnings import warn_of_session_state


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

    def __reduce__(self) -> tuple[Any, ...]:
        return Row, (tuple(self),), {"_names": self._names}


@functools.lru_cache(maxsize=1024)
def _row_class(names: tuple[str, ...]) -> type[Row]:
    """The names are the class's, since giving each row its own would take longer than making it."""
    return type("Row", (Row,), {"_names": names})


@dataclass(frozen=True, kw_only=True)
class Result:
    """The rows of one statement. Iterating or indexing it gives them."""

    columns: Sequence[Column]
    rows: Sequence[Row]
    rows_affected: int
    last_insert_id: int | None
    # Each has also been issued as a SessionStateWarning.
    warnings: Sequence[str] = ()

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


def rows_of(message: pb.ResultSet | pb.QueryResponse, names: tuple[str, ...]) -> list[Row]:
    return list(map(_row_class(names), tuples_of(message)))


def result_of(result: pb.ResultSet) -> Result:
    warn_of_session_state(result.warnings)
    columns = [
        Column(name=c.name, type_name=c.type_name, type_id=c.type_id) for c in result.columns
    ]
    return Result(
        columns=columns,
        rows=rows_of(result, tuple(column.name for column in columns)),
        rows_affected=result.rows_affected,
        last_insert_id=result.last_insert_id if result.HasField("last_insert_id") else None,
        warnings=tuple(result.warnings),
    )


def batch_result_of(reply: pb.ExecuteBatchResponse) -> BatchResult:
    return BatchResult(**vars(result_of(reply.result)), counts=list(reply.rows_affected))
