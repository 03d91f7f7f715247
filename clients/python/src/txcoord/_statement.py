"""Statements and batches as requests."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from ._proto import transaction_pb2 as pb
from ._values import encode


class Statement:
    """A step of `execute_all` or of a program. `name` is what a ResultRef calls it."""

    def __init__(
        self,
        sql: str,
        /,
        *params: object,
        name: str = "",
        expect_rows: int | None = None,
        data_source: str = "",
    ) -> None:
        self._message = pb.Statement(
            sql=sql,
            params=[encode(param) for param in params],
            name=name,
            expect_rows=expect_rows,
            data_source=data_source,
        )


def execute_request(statements: Iterable[Statement]) -> pb.SessionRequest:
    messages = [statement._message for statement in statements]
    return pb.SessionRequest(execute=pb.ExecuteRequest(statements=messages))


def batch_request(
    sql: str,
    rows: Iterable[Sequence[object]],
    expect_rows: int | None = None,
    data_source: str = "",
) -> pb.SessionRequest:
    batch = pb.ExecuteBatchRequest(sql=sql, expect_rows=expect_rows, data_source=data_source)
    for row in rows:
        if isinstance(row, str | bytes | Mapping):
            raise TypeError("each row of a batch must be a tuple or list of parameters")
        batch.param_rows.add(values=[encode(value) for value in row])
    return pb.SessionRequest(execute_batch=batch)
