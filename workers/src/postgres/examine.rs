//! Looks for what weakens a guarantee or blocks a feature on PostgreSQL.

use super::{LEDGER_SCHEMA, Postgres, monitor::AS_LOGIN};
use crate::{ConnectError, Findings, Needs};

const OLDEST_SUPPORTED: i64 = 13;

const FUNCTIONS: [(&str, &str); 4] = [
    ("pg_terminate_backend", "a lost session keeps its locks"),
    ("pg_blocking_pids", "self-deadlocks last until a timeout"),
    (
        "pg_control_system",
        "a commit lost in a restart stays unknown",
    ),
    (
        "pg_logical_emit_message",
        "a commit cannot be confirmed on a synchronous standby",
    ),
];

/// How many more connections each limit allows this login. Superusers pass all but the first.
const FREE_CONNECTIONS: &str = "SELECT current_setting('max_connections')::int - sessions - CASE WHEN rolsuper THEN 0 \
      ELSE current_setting('superuser_reserved_connections')::int + coalesce(current_setting('reserved_connections', true)::int, 0) END, \
    CASE WHEN rolconnlimit >= 0 AND NOT rolsuper THEN rolconnlimit - of_role END, \
    CASE WHEN datconnlimit >= 0 AND NOT rolsuper THEN datconnlimit - of_database END \
    FROM pg_roles, pg_database, (SELECT count(*) sessions, count(*) FILTER (WHERE usename = session_user) of_role, \
      count(*) FILTER (WHERE datname = current_database()) of_database FROM pg_stat_activity \
      WHERE datid IS NOT NULL AND usesysid IS NOT NULL) counts \
    WHERE rolname = session_user AND datname = current_database()";

pub(super) async fn examine(database: &Postgres, needs: Needs) -> Result<Findings, ConnectError> {
    let mut findings = Findings::default();
    let version = setting(database, "server_version_num").await?;
    let major = version.parse::<i64>().unwrap_or(0) / 10_000;
    if major < OLDEST_SUPPORTED {
        let fact = format!("PostgreSQL {major} is not supported");
        let remedy = format!("upgrade to {OLDEST_SUPPORTED} or later");
        findings.warn("version", fact, remedy);
    }
    let limit = match major {
        13 => ", which keeps a dead txcoord's locks until the running statement ends",
        _ => "",
    };
    findings.otherwise_ok("version", format!("PostgreSQL {major}{limit}"));
    // One that shares sessions has been refused.
    match database.endpoint().is_behind_pooler() {
        true => findings.ok("pooler", "one that keeps each session to one connection; its own limit cannot be read, so let it exceed --pool-size"),
        false => findings.ok("pooler", "none"),
    }
    if setting(database, "transaction_read_only").await? == "on" {
        let fact = "the server is read-only, so every write fails";
        findings.warn("writes", fact, "point the URL at the primary");
    }
    durability(database, &mut findings).await?;
    two_phase(database, needs, &mut findings).await?;
    grants(database, &mut findings).await?;
    let sql = format!("{AS_LOGIN}{FREE_CONNECTIONS}");
    let free = database.ask(&sql).await?;
    let names = [
        "max_connections",
        "the role's CONNECTION LIMIT",
        "the database's CONNECTION LIMIT",
    ];
    let limits = names.into_iter().zip(free.concat());
    let limits = limits.filter_map(|(name, free)| Some((name, free.parse().ok()?)));
    findings.note_connection_limits(limits, needs);
    Ok(findings)
}

async fn cell(database: &Postgres, sql: &str) -> Result<String, ConnectError> {
    Ok(database.ask(sql).await?.concat().concat())
}

async fn setting(database: &Postgres, name: &str) -> Result<String, ConnectError> {
    cell(database, &format!("SHOW {name}")).await
}

async fn durability(database: &Postgres, findings: &mut Findings) -> Result<(), ConnectError> {
    for (name, risk) in [
        ("fsync", "a power failure can lose commits and corrupt data"),
        ("full_page_writes", "a power failure can corrupt data"),
        ("synchronous_commit", "a crash can lose commits"),
    ] {
        if setting(database, name).await? == "off" {
            let fact = format!("{name} is off, so {risk}");
            findings.warn("durability", fact, format!("set {name} = on"));
        }
    }
    findings.otherwise_ok("durability", "commits are flushed to disk");

    let standby_names = setting(database, "synchronous_standby_names").await?;
    let waits = !["off", "local"].contains(&&*setting(database, "synchronous_commit").await?);
    // Senders of logical replication are connected to a database.
    let sql = "SELECT count(*) FROM pg_stat_replication JOIN pg_stat_activity USING (pid) WHERE datid IS NULL";
    let has_standby = cell(database, sql).await? != "0";
    let has_sender = cell(database, "SELECT count(*) FROM pg_stat_replication").await? != "0";
    match !standby_names.is_empty() && waits {
        true if !has_sender => findings.warn(
            "failover",
            "synchronous_standby_names is set and no standby is connected, so commits wait",
            "start the standby",
        ),
        true => findings.ok("failover", "commits wait for a synchronous standby"),
        false if has_standby => findings.warn(
            "failover",
            "replication is asynchronous, so a failover can lose commits",
            "set synchronous_standby_names, and synchronous_commit = on",
        ),
        false => {}
    }
    Ok(())
}

async fn two_phase(
    database: &Postgres,
    needs: Needs,
    findings: &mut Findings,
) -> Result<(), ConnectError> {
    const TOPIC: &str = "two-phase commit";
    let most = setting(database, "max_prepared_transactions").await?;
    let remedy = format!(
        "set it to {} for each txcoord server, and restart PostgreSQL",
        needs.pool_size
    );
    match most.parse().unwrap_or(0) {
        _ if !needs.two_phase => findings.ok(TOPIC, "not needed with one data source"),
        0 => findings.warn(
            TOPIC,
            "max_prepared_transactions is 0, so a transaction that also writes elsewhere cannot commit",
            remedy,
        ),
        most if most < needs.pool_size => findings.warn(
            TOPIC,
            format!("max_prepared_transactions is {most}, below --pool-size, so commits can fail under load"),
            remedy,
        ),
        most => findings.ok(TOPIC, format!("max_prepared_transactions is {most}")),
    }
    Ok(())
}

async fn grants(database: &Postgres, findings: &mut Findings) -> Result<(), ConnectError> {
    for (name, risk) in FUNCTIONS {
        let sql = format!(
            "SELECT bool_or(has_function_privilege(oid, 'EXECUTE')) FROM pg_proc WHERE proname = '{name}'"
        );
        if cell(database, &sql).await? != "t" {
            let fact = format!("the user may not call {name}, so {risk}");
            findings.warn("grants", fact, "grant EXECUTE on it");
        }
    }
    findings.otherwise_ok("grants", "the user may watch and end its own sessions");
    let sql = format!(
        "SELECT has_sequence_privilege(c.oid, 'SELECT') AND has_sequence_privilege(c.oid, 'UPDATE') \
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
         WHERE nspname = '{LEDGER_SCHEMA}' AND relname = 'id_mark'"
    );
    if cell(database, &sql).await? != "t" {
        findings.warn(
            "lost commits",
            format!("{LEDGER_SCHEMA}.id_mark is missing or closed to the user, so a commit lost in a restart stays unknown"),
            "run `txcoord migrate` on this database, with --grant-to if as another user",
        );
    }
    Ok(())
}
