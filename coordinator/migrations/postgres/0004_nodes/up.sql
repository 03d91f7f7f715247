-- The members of a cluster. A node whose lease has expired begins and commits nothing.
CREATE TABLE nodes (
    node_id text COLLATE "C" PRIMARY KEY,
    address text NOT NULL,
    expires_at timestamptz NOT NULL,
    report text NOT NULL
);
