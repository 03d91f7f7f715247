-- A row is written inside the caller's transaction, so it exists exactly when that has committed.
CREATE TABLE idempotency_keys (
    idempotency_key text COLLATE "C" PRIMARY KEY,
    transaction_id text COLLATE "C" NOT NULL,
    recorded_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON idempotency_keys (transaction_id);
CREATE INDEX ON idempotency_keys (recorded_at);
