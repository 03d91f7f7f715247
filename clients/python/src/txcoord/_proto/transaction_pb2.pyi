from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Propagation(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PROPAGATION_UNSPECIFIED: _ClassVar[Propagation]
    PROPAGATION_REQUIRED: _ClassVar[Propagation]
    PROPAGATION_SUPPORTS: _ClassVar[Propagation]
    PROPAGATION_MANDATORY: _ClassVar[Propagation]
    PROPAGATION_REQUIRES_NEW: _ClassVar[Propagation]
    PROPAGATION_NOT_SUPPORTED: _ClassVar[Propagation]
    PROPAGATION_NEVER: _ClassVar[Propagation]
    PROPAGATION_NESTED: _ClassVar[Propagation]

class Isolation(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ISOLATION_UNSPECIFIED: _ClassVar[Isolation]
    ISOLATION_READ_UNCOMMITTED: _ClassVar[Isolation]
    ISOLATION_READ_COMMITTED: _ClassVar[Isolation]
    ISOLATION_REPEATABLE_READ: _ClassVar[Isolation]
    ISOLATION_SERIALIZABLE: _ClassVar[Isolation]

class ScopeKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SCOPE_KIND_UNSPECIFIED: _ClassVar[ScopeKind]
    SCOPE_KIND_NEW: _ClassVar[ScopeKind]
    SCOPE_KIND_JOINED: _ClassVar[ScopeKind]
    SCOPE_KIND_SAVEPOINT: _ClassVar[ScopeKind]
    SCOPE_KIND_NONE: _ClassVar[ScopeKind]

class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OUTCOME_UNSPECIFIED: _ClassVar[Outcome]
    OUTCOME_COMMITTED: _ClassVar[Outcome]
    OUTCOME_ROLLED_BACK: _ClassVar[Outcome]
    OUTCOME_PENDING: _ClassVar[Outcome]
    OUTCOME_NO_TRANSACTION: _ClassVar[Outcome]
    OUTCOME_UNKNOWN: _ClassVar[Outcome]
PROPAGATION_UNSPECIFIED: Propagation
PROPAGATION_REQUIRED: Propagation
PROPAGATION_SUPPORTS: Propagation
PROPAGATION_MANDATORY: Propagation
PROPAGATION_REQUIRES_NEW: Propagation
PROPAGATION_NOT_SUPPORTED: Propagation
PROPAGATION_NEVER: Propagation
PROPAGATION_NESTED: Propagation
ISOLATION_UNSPECIFIED: Isolation
ISOLATION_READ_UNCOMMITTED: Isolation
ISOLATION_READ_COMMITTED: Isolation
ISOLATION_REPEATABLE_READ: Isolation
ISOLATION_SERIALIZABLE: Isolation
SCOPE_KIND_UNSPECIFIED: ScopeKind
SCOPE_KIND_NEW: ScopeKind
SCOPE_KIND_JOINED: ScopeKind
SCOPE_KIND_SAVEPOINT: ScopeKind
SCOPE_KIND_NONE: ScopeKind
OUTCOME_UNSPECIFIED: Outcome
OUTCOME_COMMITTED: Outcome
OUTCOME_ROLLED_BACK: Outcome
OUTCOME_PENDING: Outcome
OUTCOME_NO_TRANSACTION: Outcome
OUTCOME_UNKNOWN: Outcome

class Definition(_message.Message):
    __slots__ = ("name", "propagation", "isolation", "read_only", "timeout_ms", "rollback_for", "no_rollback_for", "labels", "data_source", "idempotency_key", "require_primary")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PROPAGATION_FIELD_NUMBER: _ClassVar[int]
    ISOLATION_FIELD_NUMBER: _ClassVar[int]
    READ_ONLY_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_MS_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FOR_FIELD_NUMBER: _ClassVar[int]
    NO_ROLLBACK_FOR_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    DATA_SOURCE_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    REQUIRE_PRIMARY_FIELD_NUMBER: _ClassVar[int]
    name: str
    propagation: Propagation
    isolation: Isolation
    read_only: bool
    timeout_ms: int
    rollback_for: _containers.RepeatedScalarFieldContainer[str]
    no_rollback_for: _containers.RepeatedScalarFieldContainer[str]
    labels: _containers.RepeatedScalarFieldContainer[str]
    data_source: str
    idempotency_key: str
    require_primary: bool
    def __init__(self, name: _Optional[str] = ..., propagation: _Optional[_Union[Propagation, str]] = ..., isolation: _Optional[_Union[Isolation, str]] = ..., read_only: bool = ..., timeout_ms: _Optional[int] = ..., rollback_for: _Optional[_Iterable[str]] = ..., no_rollback_for: _Optional[_Iterable[str]] = ..., labels: _Optional[_Iterable[str]] = ..., data_source: _Optional[str] = ..., idempotency_key: _Optional[str] = ..., require_primary: bool = ...) -> None: ...

class Scope(_message.Message):
    __slots__ = ("handle", "context", "transaction_id", "kind", "warnings", "trace_id", "scope_id", "database")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    TRANSACTION_ID_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    TRACE_ID_FIELD_NUMBER: _ClassVar[int]
    SCOPE_ID_FIELD_NUMBER: _ClassVar[int]
    DATABASE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    context: str
    transaction_id: str
    kind: ScopeKind
    warnings: _containers.RepeatedScalarFieldContainer[str]
    trace_id: str
    scope_id: str
    database: str
    def __init__(self, handle: _Optional[str] = ..., context: _Optional[str] = ..., transaction_id: _Optional[str] = ..., kind: _Optional[_Union[ScopeKind, str]] = ..., warnings: _Optional[_Iterable[str]] = ..., trace_id: _Optional[str] = ..., scope_id: _Optional[str] = ..., database: _Optional[str] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("types", "message", "checked")
    TYPES_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    CHECKED_FIELD_NUMBER: _ClassVar[int]
    types: _containers.RepeatedScalarFieldContainer[str]
    message: str
    checked: bool
    def __init__(self, types: _Optional[_Iterable[str]] = ..., message: _Optional[str] = ..., checked: bool = ...) -> None: ...

class Value(_message.Message):
    __slots__ = ("bool_value", "int_value", "double_value", "text_value", "bytes_value", "decimal_value", "uuid_value", "json_value", "date_value", "time_value", "timestamp_value", "timestamptz_value", "array_value", "native_value", "result_ref")
    BOOL_VALUE_FIELD_NUMBER: _ClassVar[int]
    INT_VALUE_FIELD_NUMBER: _ClassVar[int]
    DOUBLE_VALUE_FIELD_NUMBER: _ClassVar[int]
    TEXT_VALUE_FIELD_NUMBER: _ClassVar[int]
    BYTES_VALUE_FIELD_NUMBER: _ClassVar[int]
    DECIMAL_VALUE_FIELD_NUMBER: _ClassVar[int]
    UUID_VALUE_FIELD_NUMBER: _ClassVar[int]
    JSON_VALUE_FIELD_NUMBER: _ClassVar[int]
    DATE_VALUE_FIELD_NUMBER: _ClassVar[int]
    TIME_VALUE_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_VALUE_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMPTZ_VALUE_FIELD_NUMBER: _ClassVar[int]
    ARRAY_VALUE_FIELD_NUMBER: _ClassVar[int]
    NATIVE_VALUE_FIELD_NUMBER: _ClassVar[int]
    RESULT_REF_FIELD_NUMBER: _ClassVar[int]
    bool_value: bool
    int_value: int
    double_value: float
    text_value: str
    bytes_value: bytes
    decimal_value: str
    uuid_value: str
    json_value: str
    date_value: str
    time_value: str
    timestamp_value: str
    timestamptz_value: str
    array_value: Array
    native_value: Native
    result_ref: ResultRef
    def __init__(self, bool_value: bool = ..., int_value: _Optional[int] = ..., double_value: _Optional[float] = ..., text_value: _Optional[str] = ..., bytes_value: _Optional[bytes] = ..., decimal_value: _Optional[str] = ..., uuid_value: _Optional[str] = ..., json_value: _Optional[str] = ..., date_value: _Optional[str] = ..., time_value: _Optional[str] = ..., timestamp_value: _Optional[str] = ..., timestamptz_value: _Optional[str] = ..., array_value: _Optional[_Union[Array, _Mapping]] = ..., native_value: _Optional[_Union[Native, _Mapping]] = ..., result_ref: _Optional[_Union[ResultRef, _Mapping]] = ...) -> None: ...

class Array(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedCompositeFieldContainer[Value]
    def __init__(self, values: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...) -> None: ...

class Native(_message.Message):
    __slots__ = ("type_id", "data", "is_null")
    TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    IS_NULL_FIELD_NUMBER: _ClassVar[int]
    type_id: int
    data: bytes
    is_null: bool
    def __init__(self, type_id: _Optional[int] = ..., data: _Optional[bytes] = ..., is_null: bool = ...) -> None: ...

class ResultRef(_message.Message):
    __slots__ = ("statement", "column")
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    statement: str
    column: str
    def __init__(self, statement: _Optional[str] = ..., column: _Optional[str] = ...) -> None: ...

class Statement(_message.Message):
    __slots__ = ("sql", "params", "expect_rows", "name", "data_source", "native_results", "text_results", "split")
    SQL_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    EXPECT_ROWS_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_SOURCE_FIELD_NUMBER: _ClassVar[int]
    NATIVE_RESULTS_FIELD_NUMBER: _ClassVar[int]
    TEXT_RESULTS_FIELD_NUMBER: _ClassVar[int]
    SPLIT_FIELD_NUMBER: _ClassVar[int]
    sql: str
    params: _containers.RepeatedCompositeFieldContainer[Value]
    expect_rows: int
    name: str
    data_source: str
    native_results: bool
    text_results: bool
    split: bool
    def __init__(self, sql: _Optional[str] = ..., params: _Optional[_Iterable[_Union[Value, _Mapping]]] = ..., expect_rows: _Optional[int] = ..., name: _Optional[str] = ..., data_source: _Optional[str] = ..., native_results: bool = ..., text_results: bool = ..., split: bool = ...) -> None: ...

class Column(_message.Message):
    __slots__ = ("name", "type_name", "type_id")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TYPE_NAME_FIELD_NUMBER: _ClassVar[int]
    TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    name: str
    type_name: str
    type_id: int
    def __init__(self, name: _Optional[str] = ..., type_name: _Optional[str] = ..., type_id: _Optional[int] = ...) -> None: ...

class Row(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedCompositeFieldContainer[Value]
    def __init__(self, values: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...) -> None: ...

class ResultSet(_message.Message):
    __slots__ = ("columns", "rows", "rows_affected", "last_insert_id", "warnings")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    ROWS_AFFECTED_FIELD_NUMBER: _ClassVar[int]
    LAST_INSERT_ID_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    rows: _containers.RepeatedCompositeFieldContainer[Row]
    rows_affected: int
    last_insert_id: int
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., rows: _Optional[_Iterable[_Union[Row, _Mapping]]] = ..., rows_affected: _Optional[int] = ..., last_insert_id: _Optional[int] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class BeginRequest(_message.Message):
    __slots__ = ("definition", "parent_context")
    DEFINITION_FIELD_NUMBER: _ClassVar[int]
    PARENT_CONTEXT_FIELD_NUMBER: _ClassVar[int]
    definition: Definition
    parent_context: str
    def __init__(self, definition: _Optional[_Union[Definition, _Mapping]] = ..., parent_context: _Optional[str] = ...) -> None: ...

class BeginResponse(_message.Message):
    __slots__ = ("scope",)
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    scope: Scope
    def __init__(self, scope: _Optional[_Union[Scope, _Mapping]] = ...) -> None: ...

class ExecuteRequest(_message.Message):
    __slots__ = ("handle", "begin", "statements", "commit", "sequence", "keep_scope")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    STATEMENTS_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    KEEP_SCOPE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    begin: BeginRequest
    statements: _containers.RepeatedCompositeFieldContainer[Statement]
    commit: bool
    sequence: int
    keep_scope: bool
    def __init__(self, handle: _Optional[str] = ..., begin: _Optional[_Union[BeginRequest, _Mapping]] = ..., statements: _Optional[_Iterable[_Union[Statement, _Mapping]]] = ..., commit: bool = ..., sequence: _Optional[int] = ..., keep_scope: bool = ...) -> None: ...

class ExecuteResponse(_message.Message):
    __slots__ = ("results", "scope", "outcome", "error")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[ResultSet]
    scope: Scope
    outcome: Outcome
    error: Error
    def __init__(self, results: _Optional[_Iterable[_Union[ResultSet, _Mapping]]] = ..., scope: _Optional[_Union[Scope, _Mapping]] = ..., outcome: _Optional[_Union[Outcome, str]] = ..., error: _Optional[_Union[Error, _Mapping]] = ...) -> None: ...

class CommitRequest(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class CommitResponse(_message.Message):
    __slots__ = ("outcome",)
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    outcome: Outcome
    def __init__(self, outcome: _Optional[_Union[Outcome, str]] = ...) -> None: ...

class RollbackRequest(_message.Message):
    __slots__ = ("handle", "reason")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    handle: str
    reason: str
    def __init__(self, handle: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class RollbackResponse(_message.Message):
    __slots__ = ("outcome",)
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    outcome: Outcome
    def __init__(self, outcome: _Optional[_Union[Outcome, str]] = ...) -> None: ...

class FailRequest(_message.Message):
    __slots__ = ("handle", "failure")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    failure: Failure
    def __init__(self, handle: _Optional[str] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ...) -> None: ...

class FailResponse(_message.Message):
    __slots__ = ("outcome",)
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    outcome: Outcome
    def __init__(self, outcome: _Optional[_Union[Outcome, str]] = ...) -> None: ...

class SetRollbackOnlyRequest(_message.Message):
    __slots__ = ("handle", "reason")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    handle: str
    reason: str
    def __init__(self, handle: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class SetRollbackOnlyResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Program(_message.Message):
    __slots__ = ("definition", "steps")
    DEFINITION_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    definition: Definition
    steps: _containers.RepeatedCompositeFieldContainer[Step]
    def __init__(self, definition: _Optional[_Union[Definition, _Mapping]] = ..., steps: _Optional[_Iterable[_Union[Step, _Mapping]]] = ...) -> None: ...

class Step(_message.Message):
    __slots__ = ("statement", "call", "fail", "set_rollback_only")
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    CALL_FIELD_NUMBER: _ClassVar[int]
    FAIL_FIELD_NUMBER: _ClassVar[int]
    SET_ROLLBACK_ONLY_FIELD_NUMBER: _ClassVar[int]
    statement: Statement
    call: Call
    fail: Failure
    set_rollback_only: str
    def __init__(self, statement: _Optional[_Union[Statement, _Mapping]] = ..., call: _Optional[_Union[Call, _Mapping]] = ..., fail: _Optional[_Union[Failure, _Mapping]] = ..., set_rollback_only: _Optional[str] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("program", "continue_on_error")
    PROGRAM_FIELD_NUMBER: _ClassVar[int]
    CONTINUE_ON_ERROR_FIELD_NUMBER: _ClassVar[int]
    program: Program
    continue_on_error: bool
    def __init__(self, program: _Optional[_Union[Program, _Mapping]] = ..., continue_on_error: bool = ...) -> None: ...

class Retry(_message.Message):
    __slots__ = ("max_attempts", "backoff_ms")
    MAX_ATTEMPTS_FIELD_NUMBER: _ClassVar[int]
    BACKOFF_MS_FIELD_NUMBER: _ClassVar[int]
    max_attempts: int
    backoff_ms: int
    def __init__(self, max_attempts: _Optional[int] = ..., backoff_ms: _Optional[int] = ...) -> None: ...

class RunRequest(_message.Message):
    __slots__ = ("program", "parent_context", "retry", "commit_early")
    PROGRAM_FIELD_NUMBER: _ClassVar[int]
    PARENT_CONTEXT_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    COMMIT_EARLY_FIELD_NUMBER: _ClassVar[int]
    program: Program
    parent_context: str
    retry: Retry
    commit_early: bool
    def __init__(self, program: _Optional[_Union[Program, _Mapping]] = ..., parent_context: _Optional[str] = ..., retry: _Optional[_Union[Retry, _Mapping]] = ..., commit_early: bool = ...) -> None: ...

class StepResult(_message.Message):
    __slots__ = ("name", "result_set", "error")
    NAME_FIELD_NUMBER: _ClassVar[int]
    RESULT_SET_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    name: str
    result_set: ResultSet
    error: Error
    def __init__(self, name: _Optional[str] = ..., result_set: _Optional[_Union[ResultSet, _Mapping]] = ..., error: _Optional[_Union[Error, _Mapping]] = ...) -> None: ...

class Error(_message.Message):
    __slots__ = ("reason", "message", "metadata")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    REASON_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    reason: str
    message: str
    metadata: _containers.ScalarMap[str, str]
    def __init__(self, reason: _Optional[str] = ..., message: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ...) -> None: ...

class RunResponse(_message.Message):
    __slots__ = ("results", "outcome", "transaction_id", "attempts")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    TRANSACTION_ID_FIELD_NUMBER: _ClassVar[int]
    ATTEMPTS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[StepResult]
    outcome: Outcome
    transaction_id: str
    attempts: int
    def __init__(self, results: _Optional[_Iterable[_Union[StepResult, _Mapping]]] = ..., outcome: _Optional[_Union[Outcome, str]] = ..., transaction_id: _Optional[str] = ..., attempts: _Optional[int] = ...) -> None: ...

class GetOutcomeRequest(_message.Message):
    __slots__ = ("transaction_id", "idempotency_key", "scope_id")
    TRANSACTION_ID_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    SCOPE_ID_FIELD_NUMBER: _ClassVar[int]
    transaction_id: str
    idempotency_key: str
    scope_id: str
    def __init__(self, transaction_id: _Optional[str] = ..., idempotency_key: _Optional[str] = ..., scope_id: _Optional[str] = ...) -> None: ...

class GetOutcomeResponse(_message.Message):
    __slots__ = ("outcome", "reason", "transaction_id")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    TRANSACTION_ID_FIELD_NUMBER: _ClassVar[int]
    outcome: Outcome
    reason: str
    transaction_id: str
    def __init__(self, outcome: _Optional[_Union[Outcome, str]] = ..., reason: _Optional[str] = ..., transaction_id: _Optional[str] = ...) -> None: ...

class ExecuteBatchRequest(_message.Message):
    __slots__ = ("handle", "sql", "param_rows", "expect_rows", "data_source", "sequence", "native_results", "text_results")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    SQL_FIELD_NUMBER: _ClassVar[int]
    PARAM_ROWS_FIELD_NUMBER: _ClassVar[int]
    EXPECT_ROWS_FIELD_NUMBER: _ClassVar[int]
    DATA_SOURCE_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    NATIVE_RESULTS_FIELD_NUMBER: _ClassVar[int]
    TEXT_RESULTS_FIELD_NUMBER: _ClassVar[int]
    handle: str
    sql: str
    param_rows: _containers.RepeatedCompositeFieldContainer[Row]
    expect_rows: int
    data_source: str
    sequence: int
    native_results: bool
    text_results: bool
    def __init__(self, handle: _Optional[str] = ..., sql: _Optional[str] = ..., param_rows: _Optional[_Iterable[_Union[Row, _Mapping]]] = ..., expect_rows: _Optional[int] = ..., data_source: _Optional[str] = ..., sequence: _Optional[int] = ..., native_results: bool = ..., text_results: bool = ...) -> None: ...

class ExecuteBatchResponse(_message.Message):
    __slots__ = ("rows_affected", "result")
    ROWS_AFFECTED_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    rows_affected: _containers.RepeatedScalarFieldContainer[int]
    result: ResultSet
    def __init__(self, rows_affected: _Optional[_Iterable[int]] = ..., result: _Optional[_Union[ResultSet, _Mapping]] = ...) -> None: ...

class QueryRequest(_message.Message):
    __slots__ = ("handle", "statement")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    handle: str
    statement: Statement
    def __init__(self, handle: _Optional[str] = ..., statement: _Optional[_Union[Statement, _Mapping]] = ...) -> None: ...

class QueryResponse(_message.Message):
    __slots__ = ("columns", "rows", "rows_affected", "warnings")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    ROWS_AFFECTED_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    rows: _containers.RepeatedCompositeFieldContainer[Row]
    rows_affected: int
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., rows: _Optional[_Iterable[_Union[Row, _Mapping]]] = ..., rows_affected: _Optional[int] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class CreateSavepointRequest(_message.Message):
    __slots__ = ("handle", "name")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    handle: str
    name: str
    def __init__(self, handle: _Optional[str] = ..., name: _Optional[str] = ...) -> None: ...

class CreateSavepointResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RollbackToSavepointRequest(_message.Message):
    __slots__ = ("handle", "name")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    handle: str
    name: str
    def __init__(self, handle: _Optional[str] = ..., name: _Optional[str] = ...) -> None: ...

class RollbackToSavepointResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReleaseSavepointRequest(_message.Message):
    __slots__ = ("handle", "name")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    handle: str
    name: str
    def __init__(self, handle: _Optional[str] = ..., name: _Optional[str] = ...) -> None: ...

class ReleaseSavepointResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class KeepAliveRequest(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class KeepAliveResponse(_message.Message):
    __slots__ = ("idle_timeout_ms",)
    IDLE_TIMEOUT_MS_FIELD_NUMBER: _ClassVar[int]
    idle_timeout_ms: int
    def __init__(self, idle_timeout_ms: _Optional[int] = ...) -> None: ...

class SessionRequest(_message.Message):
    __slots__ = ("id", "traceparent", "cancel", "begin", "execute", "commit", "rollback", "fail", "set_rollback_only", "run", "get_outcome", "execute_batch", "query", "create_savepoint", "rollback_to_savepoint", "release_savepoint", "keep_alive")
    ID_FIELD_NUMBER: _ClassVar[int]
    TRACEPARENT_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    EXECUTE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    FAIL_FIELD_NUMBER: _ClassVar[int]
    SET_ROLLBACK_ONLY_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    GET_OUTCOME_FIELD_NUMBER: _ClassVar[int]
    EXECUTE_BATCH_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    CREATE_SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_TO_SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    RELEASE_SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    KEEP_ALIVE_FIELD_NUMBER: _ClassVar[int]
    id: int
    traceparent: str
    cancel: Cancel
    begin: BeginRequest
    execute: ExecuteRequest
    commit: CommitRequest
    rollback: RollbackRequest
    fail: FailRequest
    set_rollback_only: SetRollbackOnlyRequest
    run: RunRequest
    get_outcome: GetOutcomeRequest
    execute_batch: ExecuteBatchRequest
    query: QueryRequest
    create_savepoint: CreateSavepointRequest
    rollback_to_savepoint: RollbackToSavepointRequest
    release_savepoint: ReleaseSavepointRequest
    keep_alive: KeepAliveRequest
    def __init__(self, id: _Optional[int] = ..., traceparent: _Optional[str] = ..., cancel: _Optional[_Union[Cancel, _Mapping]] = ..., begin: _Optional[_Union[BeginRequest, _Mapping]] = ..., execute: _Optional[_Union[ExecuteRequest, _Mapping]] = ..., commit: _Optional[_Union[CommitRequest, _Mapping]] = ..., rollback: _Optional[_Union[RollbackRequest, _Mapping]] = ..., fail: _Optional[_Union[FailRequest, _Mapping]] = ..., set_rollback_only: _Optional[_Union[SetRollbackOnlyRequest, _Mapping]] = ..., run: _Optional[_Union[RunRequest, _Mapping]] = ..., get_outcome: _Optional[_Union[GetOutcomeRequest, _Mapping]] = ..., execute_batch: _Optional[_Union[ExecuteBatchRequest, _Mapping]] = ..., query: _Optional[_Union[QueryRequest, _Mapping]] = ..., create_savepoint: _Optional[_Union[CreateSavepointRequest, _Mapping]] = ..., rollback_to_savepoint: _Optional[_Union[RollbackToSavepointRequest, _Mapping]] = ..., release_savepoint: _Optional[_Union[ReleaseSavepointRequest, _Mapping]] = ..., keep_alive: _Optional[_Union[KeepAliveRequest, _Mapping]] = ...) -> None: ...

class Cancel(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SessionResponse(_message.Message):
    __slots__ = ("id", "error", "begin", "execute", "commit", "rollback", "fail", "set_rollback_only", "run", "get_outcome", "execute_batch", "query", "create_savepoint", "rollback_to_savepoint", "release_savepoint", "keep_alive")
    ID_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    EXECUTE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    FAIL_FIELD_NUMBER: _ClassVar[int]
    SET_ROLLBACK_ONLY_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    GET_OUTCOME_FIELD_NUMBER: _ClassVar[int]
    EXECUTE_BATCH_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    CREATE_SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_TO_SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    RELEASE_SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    KEEP_ALIVE_FIELD_NUMBER: _ClassVar[int]
    id: int
    error: Error
    begin: BeginResponse
    execute: ExecuteResponse
    commit: CommitResponse
    rollback: RollbackResponse
    fail: FailResponse
    set_rollback_only: SetRollbackOnlyResponse
    run: RunResponse
    get_outcome: GetOutcomeResponse
    execute_batch: ExecuteBatchResponse
    query: QueryResponse
    create_savepoint: CreateSavepointResponse
    rollback_to_savepoint: RollbackToSavepointResponse
    release_savepoint: ReleaseSavepointResponse
    keep_alive: KeepAliveResponse
    def __init__(self, id: _Optional[int] = ..., error: _Optional[_Union[Error, _Mapping]] = ..., begin: _Optional[_Union[BeginResponse, _Mapping]] = ..., execute: _Optional[_Union[ExecuteResponse, _Mapping]] = ..., commit: _Optional[_Union[CommitResponse, _Mapping]] = ..., rollback: _Optional[_Union[RollbackResponse, _Mapping]] = ..., fail: _Optional[_Union[FailResponse, _Mapping]] = ..., set_rollback_only: _Optional[_Union[SetRollbackOnlyResponse, _Mapping]] = ..., run: _Optional[_Union[RunResponse, _Mapping]] = ..., get_outcome: _Optional[_Union[GetOutcomeResponse, _Mapping]] = ..., execute_batch: _Optional[_Union[ExecuteBatchResponse, _Mapping]] = ..., query: _Optional[_Union[QueryResponse, _Mapping]] = ..., create_savepoint: _Optional[_Union[CreateSavepointResponse, _Mapping]] = ..., rollback_to_savepoint: _Optional[_Union[RollbackToSavepointResponse, _Mapping]] = ..., release_savepoint: _Optional[_Union[ReleaseSavepointResponse, _Mapping]] = ..., keep_alive: _Optional[_Union[KeepAliveResponse, _Mapping]] = ...) -> None: ...
