-- MySQL cannot roll a migration back, so each statement is safe to run again.

-- Names this ledger in its prepared transactions, so that no other ledger's servers finish them.
CREATE TABLE IF NOT EXISTS ledger_identity (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row = true),
    id varbinary(12) NOT NULL
) ENGINE = InnoDB;
INSERT IGNORE INTO ledger_identity (id) VALUES (left(sha2(concat(uuid(), rand()), 256), 12));

-- The first row for a transaction decides it, whoever writes that row.
CREATE TABLE IF NOT EXISTS decisions (
    transaction_id varbinary(64) PRIMARY KEY,
    commits boolean NOT NULL,
    data_sources blob NOT NULL,
    recorded_at datetime(6) NOT NULL DEFAULT (utc_timestamp(6)),
    INDEX (recorded_at)
) ENGINE = InnoDB;
