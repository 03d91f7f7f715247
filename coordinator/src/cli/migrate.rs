//! `txcoord migrate`.

use std::time::Duration;

use anyhow::Context;
use txcoord_workers::SourceSettings;

use super::{MigrateFlags, console, serve};
use crate::{durability::ledger::Ledger, sources::Sources};

/// No worker ever runs here.
const NO_WORK: SourceSettings = SourceSettings {
    pool_size: 1,
    statement_cache_size: 1,
    stall_timeout: Duration::MAX,
    connection_lifetime: Duration::from_secs(3600),
    undo_timeout: Duration::MAX,
    is_replica: false,
};

pub async fn run(flags: MigrateFlags) -> anyhow::Result<()> {
    serve::check_databases(&flags.database_url)?;
    let sources = Sources::open(&flags.database_url[..1], &[], NO_WORK).await?;
    let ledger = Ledger::new(sources.primary());
    let migrated = ledger.migrate().await;
    let applied = migrated.context("cannot migrate the ledger")?;
    console::print(&format!(
        "the ledger is up to date; migrations applied now: {applied}"
    ));
    match flags.grant_to {
        Some(role) => {
            let granted = ledger.grant_to(&role).await;
            granted.with_context(|| format!("cannot grant its use to {role:?}"))?;
            console::print(&format!("{role:?} may use it"));
        }
        None => console::print(
            "if the server connects as another user, run this again with --grant-to USER",
        ),
    }
    Ok(())
}
