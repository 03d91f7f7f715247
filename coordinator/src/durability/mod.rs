//! What must outlive the server: the `ledger`, and the `recovery` of prepared transactions from it.

pub mod ledger;
pub mod recovery;
