//! Examines the data sources, for `txcoord check` and for the warnings at start-up.

use txcoord_workers::{DataSource, Findings, Needs};

use super::ServerFlags;
use crate::durability::ledger::{Ledger, MAX_LINKS};

pub fn needs(flags: &ServerFlags, has_ledger: bool, two_phase: bool) -> Needs {
    Needs {
        pool_size: flags.pool_size,
        ledger_connections: usize::from(has_ledger) * (MAX_LINKS + usize::from(flags.cluster)),
        two_phase,
    }
}

pub async fn examine(database: &DataSource, needs: Needs) -> Findings {
    database.examine(needs).await.unwrap_or_else(|error| {
        let mut findings = Findings::default();
        findings.warn(
            "settings",
            format!("they cannot be read: {error}"),
            "run `txcoord check` again",
        );
        findings
    })
}

/// Unlike a server's start, this does not migrate the ledger.
pub async fn examine_ledger(ledger: &Ledger, findings: &mut Findings) {
    const LOSS: &str = "idempotency keys, two-phase commit and --cluster need it";
    let is_read_only = findings.list.iter().any(|found| found.topic == "writes");
    let remedy = match is_read_only {
        true => "point the URL at the primary",
        false => "run `txcoord migrate`, with --grant-to if as another user",
    };
    let usable = match ledger.is_current().await {
        Ok(true) => ledger
            .check_rights()
            .await
            .map_err(|error| format!("it cannot be written ({error})")),
        Ok(false) => Err("it is missing, out of date or hidden from this user".into()),
        Err(error) => Err(format!("it cannot be read ({error})")),
    };
    match usable {
        Ok(()) => findings.ok("ledger", "up to date"),
        Err(problem) => findings.warn("ledger", format!("{problem}, and {LOSS}"), remedy),
    }
}
