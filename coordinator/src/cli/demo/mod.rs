//! The shop demo. It is an ordinary client, of the gRPC API and of the PostgreSQL port.
//!
//! `shop` and `inventory` are the two services, and `client` is their `@Transactional`. `report` and
//! `waterfall` print what happened. `dialect` has the SQL that differs between databases.

mod client;
mod dialect;
mod inventory;
mod report;
mod shop;
mod waterfall;

pub use self::inventory::{COMMAND as INVENTORY_COMMAND, serve as serve_inventory};
use crate::{
    cli::{DemoFlags, console},
    observability::Recorder,
};

/// `recorder` has the coordinator's spans, if that runs in this process.
pub async fn play(addresses: &DemoFlags, recorder: Option<&Recorder>) -> anyhow::Result<()> {
    let day = shop::trade(addresses).await?;
    let spans = recorder.map(Recorder::finish).unwrap_or_default();
    console::print(&report::render(&day, addresses, &spans));
    Ok(())
}
