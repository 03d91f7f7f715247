-- The members of a cluster. A node whose lease has expired begins and commits nothing.
CREATE TABLE IF NOT EXISTS nodes (
    node_id varbinary(16) PRIMARY KEY,
    address varbinary(300) NOT NULL,
    expires_at datetime(6) NOT NULL,
    report mediumblob NOT NULL
) ENGINE = InnoDB;
