//! The inventory service: a process of its own, which joins its caller's transaction.
//!
//! Real services would pass the context in the `txcoord-context` header. Here the request goes to
//! stdin, since every local user can read a command line, and the reply comes on stdout.

use std::{
    env, io,
    process::{self, Stdio},
};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};
use txcoord_proto::v1::Propagation;

use super::{
    client::{CALL_LIMIT, Client, Record, Scope},
    dialect::Dialect,
};
use crate::cli::console;

/// The hidden subcommand that runs [`serve`].
pub const COMMAND: &str = "demo-inventory";

#[derive(Serialize, Deserialize)]
struct Request {
    dialect: Dialect,
    context: String,
    item: String,
    quantity: String,
}

/// The caller's side: starts the service and waits for its reply.
pub async fn reserve(
    endpoint: &str,
    caller: &Scope,
    item: &str,
    quantity: &str,
) -> anyhow::Result<Record> {
    let request = serde_json::to_vec(&Request {
        dialect: caller.client.dialect,
        context: caller.opened.context.clone(),
        item: item.to_owned(),
        quantity: quantity.to_owned(),
    })?;
    let mut service = Command::new(env::current_exe()?)
        .args([COMMAND, "--endpoint", endpoint])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        // Otherwise Ctrl-C could reach it first, and look like a failure of the demo.
        .process_group(0)
        .kill_on_drop(true)
        .spawn()
        .context("cannot start the inventory service")?;
    if let Some(mut stdin) = service.stdin.take() {
        stdin.write_all(&request).await?;
    }

    let replying = timeout(CALL_LIMIT, service.wait_with_output());
    let reply = replying.await.context("the inventory service hangs")??;
    ensure!(
        reply.status.success(),
        "the inventory service failed: {}",
        String::from_utf8_lossy(&reply.stderr)
    );
    Ok(serde_json::from_slice(&reply.stdout)?)
}

/// The service's side: answers the one request on stdin.
pub async fn serve(endpoint: &str) -> anyhow::Result<()> {
    let request: Request = serde_json::from_reader(io::stdin().lock())?;
    let reserving = async |scope: &mut Scope| {
        scope
            .introduce(format!("process {}", process::id()))
            .await?;
        let take = "update txcoord_demo.stock set on_hand = on_hand - $1 where item = $2";
        scope
            .execute(take, &[&request.quantity, &request.item])
            .await?;
        Ok(())
    };
    let mut client = Client::connect(endpoint).await?;
    client.dialect = request.dialect;
    let name = "inventory.reserve";
    let record = client.transactional(&request.context, name, Propagation::Mandatory, reserving);
    console::print(&serde_json::to_string(&record.await?)?);
    Ok(())
}
