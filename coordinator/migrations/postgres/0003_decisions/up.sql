-- Names this ledger in its prepared transactions, so that no other ledger's servers finish them.
CREATE TABLE ledger_identity (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    id text NOT NULL
);
INSERT INTO ledger_identity (id) VALUES (left(replace(gen_random_uuid()::text, '-', ''), 12));

-- The first row for a transaction decides it, whoever writes that row.
CREATE TABLE decisions (
    transaction_id text COLLATE "C" PRIMARY KEY,
    commits boolean NOT NULL,
    data_sources text NOT NULL,
    recorded_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON decisions (recorded_at);
