-- A row is written inside the caller's transaction, so it exists exactly when that has committed.
-- Binary columns, because a collation would let two different keys match.
CREATE TABLE IF NOT EXISTS idempotency_keys (
    idempotency_key varbinary(1024) PRIMARY KEY,
    transaction_id varbinary(64) NOT NULL,
    recorded_at datetime(6) NOT NULL DEFAULT (utc_timestamp(6)),
    INDEX (transaction_id),
    INDEX (recorded_at)
) ENGINE = InnoDB;
