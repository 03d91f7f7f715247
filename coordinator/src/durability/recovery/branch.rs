//! The names of prepared transactions. They outlive the server, so every release must read them.

use txcoord_workers::Family;

use crate::model::{NodeId, SourceId};

const PREFIX: &str = "txcoord";

/// `txcoord:LEDGER:TRANSACTION:SOURCE`. The source's number only keeps the names apart when two
/// sources are on one database server.
///
/// On MySQL the number has a zero in front. Earlier releases read such a name too, but never made one.
pub fn branch_name(ledger: &str, transaction_id: &str, source: SourceId, family: Family) -> String {
    let zero = if family == Family::Mysql { "0" } else { "" };
    format!("{PREFIX}:{ledger}:{transaction_id}:{zero}{}", source.0)
}

/// Whether an earlier release may have committed this MySQL branch in one phase.
pub(super) fn may_be_one_phase(name: &str) -> bool {
    let source = name.rsplit(':').next().unwrap_or_default();
    parse_branch_name(name).is_some() && (source == "0" || !source.starts_with('0'))
}

/// The ledger and the transaction, if some txcoord server made this name.
pub(super) fn parse_branch_name(name: &str) -> Option<(&str, &str)> {
    let parts: Vec<&str> = name.split(':').collect();
    let [PREFIX, ledger, transaction_id, source] = parts[..] else {
        return None;
    };
    NodeId::parse_transaction_id(transaction_id)?;
    source.parse::<u16>().ok().map(|_| (ledger, transaction_id))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_name_is_read_and_a_lookalike_is_not() {
        let stored = "txcoord:0123456789ab:00000000000000ff-7:1";
        assert_eq!(
            branch_name(
                "0123456789ab",
                "00000000000000ff-7",
                SourceId(1),
                Family::Postgres
            ),
            stored
        );
        for source in [0, 1] {
            let new = branch_name("a", "00000000000000ff-7", SourceId(source), Family::Mysql);
            assert!(parse_branch_name(&new).is_some() && !may_be_one_phase(&new));
            assert!(may_be_one_phase(&format!(
                "txcoord:a:00000000000000ff-7:{source}"
            )));
        }
        assert_eq!(
            parse_branch_name(stored),
            Some(("0123456789ab", "00000000000000ff-7"))
        );
        for other in [
            "txcoord",
            "txcoord:a:b:1",
            &format!("{stored}:2"),
            &format!("{stored}'"),
            &format!("x{stored}"),
        ] {
            assert_eq!(parse_branch_name(other), None, "{other}");
        }
    }
}
