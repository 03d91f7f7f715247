//! The ledger's tables. They name no schema: each of its connections has that as its default.

diesel::table! {
    idempotency_keys (idempotency_key) {
        idempotency_key -> Text,
        transaction_id -> Text,
        recorded_at -> Timestamp,
    }
}

diesel::table! {
    #[sql_name = "__diesel_schema_migrations"]
    applied_migrations (version) {
        version -> Text,
    }
}

diesel::table! {
    decisions (transaction_id) {
        transaction_id -> Text,
        commits -> Bool,
        data_sources -> Text,
        recorded_at -> Timestamp,
    }
}

diesel::table! {
    ledger_identity (id) {
        id -> Text,
    }
}

diesel::table! {
    nodes (node_id) {
        node_id -> Text,
        address -> Text,
        expires_at -> Timestamp,
        report -> Text,
    }
}
