//! The inventory service: a process of its own, which joins its caller's transaction.
//!
//! Real services would pass the context in the `txcoord-context` header. Here the request goes to
//! stdin, since every local user can read a command line, and the reply comes on stdout.

use std::{
    env, io,
    process::{self, Stdio},
    time::Instant,
};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};
use tokio_postgres::NoTls;
use txcoord_proto::v1::Propagation;

use super::{
    client::{CALL_LIMIT, Client, Record, Scope},
    dialect::Dialect,
};
use crate::cli::{DemoFlags, console};

/// The hidden subcommand that runs [`serve`].
pub const COMMAND: &str = "demo-inventory";

const NAME: &str = "inventory.reserve";
const TAKE: &str = "update txcoord_demo.stock set on_hand = on_hand - $1 where item = $2";

#[derive(Serialize, Deserialize)]
struct Request {
    endpoint: String,
    postgres_url: Option<String>,
    dialect: Dialect,
    context: String,
    item: String,
    quantity: String,
}

/// The caller's side: starts the service and waits for its reply.
pub async fn reserve(
    addresses: &DemoFlags,
    caller: &Scope,
    item: &str,
    quantity: &str,
) -> anyhow::Result<Record> {
    let request = serde_json::to_vec(&Request {
        endpoint: addresses.endpoint.clone(),
        postgres_url: addresses.postgres_url.clone(),
        dialect: caller.client.dialect,
        context: caller.opened.context.clone(),
        item: item.to_owned(),
        quantity: quantity.to_owned(),
    })?;
    let mut service = Command::new(env::current_exe()?)
        .arg(COMMAND)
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
pub async fn serve() -> anyhow::Result<()> {
    let request: Request = serde_json::from_reader(io::stdin().lock())?;
    let record = match &request.postgres_url {
        Some(url) => with_driver(url, &request).await?,
        None => with_grpc(&request).await?,
    };
    console::print(&serde_json::to_string(&record)?);
    Ok(())
}

/// A stock PostgreSQL driver, which knows nothing of txcoord.
async fn with_driver(url: &str, request: &Request) -> anyhow::Result<Record> {
    let connecting = tokio_postgres::connect(url, NoTls).await;
    let (mut client, connection) = connecting.context("cannot connect to --postgres-url")?;
    tokio::spawn(connection);
    let started = Instant::now();

    let transaction = client.transaction().await?;
    let join = "select txcoord.scope($1, propagation => 'MANDATORY', name => $2)";
    transaction
        .execute(join, &[&request.context, &NAME])
        .await?;
    let quantity: i32 = request.quantity.parse()?;
    transaction
        .execute(TAKE, &[&quantity, &request.item])
        .await?;

    let ask = async |sql: &str| {
        anyhow::Ok(
            transaction
                .query_one(sql, &[])
                .await?
                .try_get::<_, String>(0)?,
        )
    };
    let txid = Some(ask("select txid_current()::text").await?);
    let (kind, id) = (
        ask("select txcoord.kind()").await?,
        ask("select txcoord.scope_id()").await?,
    );
    transaction.commit().await?;
    let outcome = client
        .query_one("select txcoord.outcome(scope_id => $1)", &[&id])
        .await?;
    Ok(Record {
        name: NAME.into(),
        propagation: "MANDATORY".into(),
        kind,
        outcome: outcome.try_get(0)?,
        elapsed: started.elapsed(),
        txid,
        note: format!("process {} on a PostgreSQL driver", process::id()),
        ..Record::default()
    })
}

/// For a coordinator that has no PostgreSQL port, as on MariaDB.
async fn with_grpc(request: &Request) -> anyhow::Result<Record> {
    let reserving = async |scope: &mut Scope| {
        scope
            .introduce(format!("process {}", process::id()))
            .await?;
        scope
            .execute(TAKE, &[&request.quantity, &request.item])
            .await?;
        Ok(())
    };
    let mut client = Client::connect(&request.endpoint).await?;
    client.dialect = request.dialect;
    client
        .transactional(&request.context, NAME, Propagation::Mandatory, reserving)
        .await
}
