//! `txcoord check`.

use std::{process::ExitCode, sync::Arc};

use txcoord_workers::{ConnectError, DataSource, Findings, SourceSettings};

use super::{DatabaseUrl, ServeFlags, console, serve};
use crate::{
    durability::ledger::Ledger,
    server::{checkup, source_settings},
};

/// A warning exits with this, and a database that `serve` would refuse with 1.
const WARNED: u8 = 2;

pub async fn run(flags: ServeFlags) -> anyhow::Result<ExitCode> {
    serve::check_databases(&flags.database_url)?;
    let settings = source_settings(&flags.server);
    let (mut has_failed, mut has_warned) = (false, false);
    let mut report = |name: &str, findings: Findings| {
        for finding in findings.list {
            let (topic, fact) = (finding.topic, finding.fact);
            has_warned |= finding.remedy.is_some();
            match finding.remedy {
                Some(remedy) => print("warn", name, topic, &format!("{fact}; {remedy}")),
                None => print("ok", name, topic, &fact),
            }
        }
    };
    // Each by itself, so that one that fails hides no other.
    for (index, DatabaseUrl { name, url }) in flags.database_url.iter().enumerate() {
        let database = match connect(url, settings).await {
            Ok(database) => Arc::new(database),
            Err(error) => {
                has_failed = true;
                print("FAIL", name, "connection", &error.to_string());
                continue;
            }
        };
        let needs = checkup::needs(&flags.server, index == 0, flags.database_url.len() > 1);
        let mut findings = checkup::examine(&database, needs).await;
        if index == 0 {
            checkup::examine_ledger(&Ledger::new(database), &mut findings).await;
        }
        report(name, findings);
    }
    for DatabaseUrl { name, url } in &flags.replica_url {
        let mut findings = Findings::default();
        let settings = SourceSettings {
            is_replica: true,
            ..settings
        };
        let position = async { connect(url, settings).await?.monitor().log_position().await };
        match position.await {
            Ok(position) if position.is_replica => findings.ok("replica", "it is a standby"),
            Ok(_) => findings.warn(
                "replica",
                "it is not a standby, so it is never used",
                "correct --replica-url",
            ),
            Err(error) => findings.warn(
                "replica",
                format!("it is not used: {error}"),
                "start it, or correct --replica-url",
            ),
        }
        report(name, findings);
    }
    Ok(match (has_failed, has_warned) {
        (true, _) => ExitCode::FAILURE,
        (_, true) => ExitCode::from(WARNED),
        _ => ExitCode::SUCCESS,
    })
}

async fn connect(url: &str, settings: SourceSettings) -> Result<DataSource, ConnectError> {
    let database = DataSource::new(url, settings)?;
    database.check().await?;
    Ok(database)
}

fn print(level: &str, source: &str, topic: &str, text: &str) {
    console::print(&console::one_line(&format!(
        "{level:<4}  {source}  {topic}: {text}"
    )));
}
