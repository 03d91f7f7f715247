//! Random protocol sequences give the same messages through the port as on a direct connection.
//!
//! `DIFFERENTIAL_SEEDS=FROM..TO` runs other seeds.

use futures_util::future::join_all;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use txcoord_tests::{
    postgres::{Raw, message::*},
    prelude::{Database, Env},
};

const CLIENTS: u64 = 4;
const REQUESTS: usize = 150;

/// `#` stands for the client's own table.
const STATEMENTS: [&str; 36] = [
    "select 1",
    "select generate_series(1, 5)",
    "select k from # order by k",
    "select k from # order by k",
    "insert into # select coalesce(max(k), 0) + 1 from #",
    "insert into # select coalesce(max(k), 0) + 1 from # returning k",
    "insert into # values (1)",
    "delete from # where k % 3 = 0",
    "select 1 / (k - 2) from generate_series(1, 3) k",
    "select nothing",
    "do $$ begin raise notice 'hello'; end $$",
    "copy (select 1) to stdout",
    "",
    "begin",
    "begin",
    "start transaction",
    "commit",
    "commit",
    "rollback",
    "rollback and chain",
    "savepoint a",
    "savepoint b",
    "release a",
    "rollback to a",
    "rollback to savepoint b",
    "set work_mem = '5MB'",
    "set work_mem = 'lots'",
    "set timezone = 'Asia/Tokyo'",
    "set datestyle = 'SQL, DMY'",
    "reset timezone",
    "reset all",
    "select set_config('app.x', 'session', false)",
    "select set_config('app.x', 'local', true)",
    "show timezone",
    "select current_setting('work_mem'), coalesce(current_setting('app.x', true), ''), timestamptz 'epoch'",
    "deallocate all",
];

const NAMES: [&str; 4] = ["", "", "x", "y"];

struct Script {
    random: StdRng,
    table: String,
}

impl Script {
    fn sql(&mut self) -> String {
        STATEMENTS
            .choose(&mut self.random)
            .unwrap()
            .replace('#', &self.table)
    }

    fn name(&mut self) -> &'static str {
        NAMES.choose(&mut self.random).unwrap()
    }

    fn message(&mut self) -> Vec<u8> {
        let (name, portal) = (self.name(), self.name());
        // Only this one is run again, since that of a SET or a SHOW may not outlast its request.
        let rows = "rows";
        match self.random.random_range(0..20) {
            0..7 => statement(&self.sql()),
            7..10 => [close('S', name), parse(name, &self.sql())].concat(),
            10 => [
                close('S', name),
                parse(name, "select $1::int + 1"),
                bind("", name, &["4"]),
                execute("", 0),
            ]
            .concat(),
            11..13 => [
                close('P', rows),
                bind(rows, name, &[]),
                describe('P', rows),
                execute(rows, 2),
            ]
            .concat(),
            13 => [
                close('P', rows),
                parse("", "select generate_series(1, 5)"),
                bind(rows, "", &[]),
            ]
            .concat(),
            14..16 => execute(rows, self.random.random_range(0..3)),
            16 => describe('S', name),
            17 => close('P', [portal, rows].choose(&mut self.random).unwrap()),
            _ => flush(),
        }
    }

    /// In parts, each of which is sent once those before it have been handled.
    fn request(&mut self) -> Vec<Vec<u8>> {
        if self.random.random_bool(0.4) {
            let count = *[1, 1, 1, 2, 3].choose(&mut self.random).unwrap();
            let statements: Vec<String> = (0..count).map(|_| self.sql()).collect();
            return vec![query(&statements.join("; "))];
        }
        let mut parts = vec![Vec::new()];
        for _ in 0..self.random.random_range(1..5) {
            let message = self.message();
            parts.last_mut().unwrap().extend(message);
            if self.random.random_bool(0.15) {
                parts
                    .last_mut()
                    .unwrap()
                    .extend([parse("probe", ""), close('S', "probe"), flush()].concat());
                parts.push(Vec::new());
            }
        }
        parts.last_mut().unwrap().extend(sync());
        parts
    }
}

async fn play(raw: &mut Raw, parts: &[Vec<u8>]) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        raw.send(part).await;
        let closes = |bytes: &[u8]| frames(bytes).filter(|frame| frame[0] == b'C').count();
        let awaited: usize = parts[..=index].iter().map(|part| closes(part)).sum();
        let is_answered = |lines: &[String]| {
            lines.iter().any(|line| line.starts_with('E'))
                || lines.iter().filter(|line| *line == "3").count() == awaited
        };
        while index + 1 < parts.len() && !is_answered(&lines) {
            lines.push(raw.line().await.expect("an answer"));
        }
    }
    lines.extend(raw.until("Z").await);
    // PostgreSQL gives changed parameters in no fixed order.
    lines
        .chunk_by_mut(|one, next| one.starts_with("S ") && next.starts_with("S "))
        .for_each(<[String]>::sort);
    lines
}

fn frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_be_bytes(bytes.get(1..5)?.try_into().unwrap());
        bytes.split_off(..length as usize + 1)
    })
}

async fn compare(env: &Env, twin: &Database, seed: u64) {
    let table = format!("t{seed}");
    for db in [&env.db, twin] {
        db.run(&format!("create table {table} (k int primary key)"))
            .await;
    }
    let (mut port, mut direct) = (
        Raw::connect(&env.port_url()).await,
        Raw::connect(&twin.url()).await,
    );
    let mut script = Script {
        random: StdRng::seed_from_u64(seed),
        table,
    };
    // The port gives a request's net changes to parameters at its end, as later versions do.
    let reports_each_change = twin.major_version().await < 14;
    let (mut history, mut status) = (Vec::new(), String::new());
    for _ in 0..REQUESTS {
        let mut parts = script.request();
        let shown = |parts: &[Vec<u8>]| {
            parts
                .iter()
                .map(|part| part.escape_ascii().to_string())
                .collect::<Vec<_>>()
        };
        // A COMMIT of a failed block differs on purpose, and the database is not asked in one.
        if status == "Z I" && script.random.random_bool(0.05) {
            parts = vec![query("begin isolation level repeatable read")];
        } else if status == "Z E"
            && (shown(&parts).concat().contains("commit")
                || parts
                    .iter()
                    .any(|part| frames(part).any(|frame| b"BDE".contains(&frame[0]))))
        {
            parts = vec![query(
                ["rollback to a", "rollback"]
                    .choose(&mut script.random)
                    .unwrap(),
            )];
        }
        let (mut ours, mut theirs) = (
            play(&mut port, &parts).await,
            play(&mut direct, &parts).await,
        );
        if reports_each_change {
            ours.retain(|line| !line.starts_with("S "));
            theirs.retain(|line| !line.starts_with("S "));
        }
        history.push(format!("{:?}\n    {theirs:?}", shown(&parts)).replace("\\\\x00", "."));
        let recent = history[history.len().saturating_sub(6)..].join("\n");
        assert_eq!(ours, theirs, "seed {seed}, after\n{recent}\n");
        status.clone_from(ours.last().unwrap());
    }
}

#[tokio::test]
async fn several_clients_on_a_pool_of_two_get_what_a_direct_connection_gives() {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").unwrap_or("0..16".into());
    let (from, to) = seeds.split_once("..").expect("FROM..TO");
    let (env, twin) = (
        Env::with_port(&["--pool-size", "2", "--pool-headroom", "0"]).await,
        Database::fresh().await,
    );
    for first in (from.parse::<u64>().unwrap()..to.parse().unwrap()).step_by(CLIENTS as usize) {
        join_all((first..first + CLIENTS).map(|seed| compare(&env, &twin, seed))).await;
    }
    env.db.until_no_transaction().await;
}
