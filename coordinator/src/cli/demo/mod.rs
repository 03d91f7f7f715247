//! The shop demo. It is an ordinary client: it uses nothing but the public gRPC API.
//!
//! `shop` and `inventory` are the two services, `client` is their `@Transactional`, and `report`
//! prints what happened. `dialect` has the SQL that differs between databases.

mod client;
mod dialect;
mod inventory;
mod report;
mod shop;

use crate::cli::console;

pub use self::inventory::{COMMAND as INVENTORY_COMMAND, serve as serve_inventory};

/// Plays the demo against the coordinator at `endpoint`. `database_url` is only shown.
pub async fn play(endpoint: &str, database_url: Option<&str>) -> anyhow::Result<()> {
    let day = shop::trade(endpoint).await?;
    console::print(&report::render(&day, endpoint, database_url));
    Ok(())
}
