//! PostgreSQL's own programs, through the port.

use std::process::{Output, Stdio};

use nix::{sys::signal, unistd::Pid};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
};
use txcoord_tests::{certificates::Saved, prelude::*, server::Signal};

pub fn program(db: &Database, name: &str, args: &[&str]) -> Command {
    let mut command = Command::new(db.cluster().program(name));
    command
        .args(args)
        .env_clear()
        .env("PGCONNECT_TIMEOUT", "30");
    command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command.kill_on_drop(true);
    command
}

async fn succeeds(db: &Database, name: &str, args: &[&str]) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = program(db, name, args).output().await.unwrap();
    assert!(
        status.success(),
        "{name} {args:?}: {}",
        String::from_utf8_lossy(&stderr)
    );
    String::from_utf8(stdout).unwrap()
}

#[tokio::test]
async fn psql_describes_copies_and_is_interrupted() {
    let env = Env::with_port(&[]).await;
    let (url, rows) = (env.port_url(), Saved::new("1\n2\n"));
    let load = format!("\\copy item from '{}'", rows.path());
    assert_eq!(
        succeeds(&env.db, "psql", &["-X", &url, "-c", &load]).await,
        "COPY 2\n"
    );
    for command in ["\\d item", "\\dt+", "\\copy item to stdout csv"] {
        let ask = async |url| succeeds(&env.db, "psql", &["-X", url, "-c", command]).await;
        assert_eq!(ask(&url).await, ask(&env.db.url()).await);
    }
    env.db.close_gate().await;
    let waiting = program(&env.db, "psql", &["-X", &url, "-c", WAIT_AT_GATE])
        .spawn()
        .unwrap();
    env.db.until_blocked(1).await;
    signal::kill(Pid::from_raw(waiting.id().unwrap() as i32), Signal::SIGINT).unwrap();
    let stderr = waiting.wait_with_output().await.unwrap().stderr;
    assert!(String::from_utf8_lossy(&stderr).contains("canceling statement due to user request"));
}

#[tokio::test]
async fn pgbench_keeps_its_books_in_every_query_mode() {
    let env = Env::with_port(&["--pool-size", "3"]).await;
    let url = env.port_url();
    succeeds(&env.db, "pgbench", &["-i", "-q", &url]).await;
    for mode in ["simple", "extended", "prepared"] {
        let report = succeeds(
            &env.db,
            "pgbench",
            &["-n", "-c", "6", "-j", "6", "-t", "25", "-M", mode, &url],
        )
        .await;
        assert!(report.contains("processed: 150/150"), "{report}");
    }
    let sums = "select sum(abalance) from pgbench_accounts union select sum(bbalance) from pgbench_branches \
                union select sum(delta) from pgbench_history";
    assert_eq!(env.db.run(sums).await.len(), 1);
    assert_eq!(
        env.db.number("select count(*) from pgbench_history").await,
        450
    );
}

#[tokio::test]
async fn a_dump_through_the_port_restores_through_it() {
    let copy = Database::fresh().await;
    copy.run("drop table item").await;
    let env = Env::with_port(&["--database-url", &format!("copy={}", copy.url())]).await;
    env.db
        .run(
            "insert into item select generate_series(1, 1000); create table note (id serial primary key, v text);
             insert into note (v) values ('é'); create view v as table note; select lo_from_bytea(77, 'large')",
        )
        .await;
    if env.db.major_version().await >= 14 {
        env.db
            .run("create function f() returns int begin atomic select 1; end")
            .await;
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("dump").to_str().unwrap().to_owned();
    succeeds(
        &env.db,
        "pg_dump",
        &["-Fd", "-j", "2", "-f", &path, &env.port_url()],
    )
    .await;
    succeeds(
        &env.db,
        "pg_restore",
        &[
            "-e",
            "-j",
            "2",
            "-d",
            &env.server.postgres_url("copy"),
            &path,
        ],
    )
    .await;
    let dump = async |db: &Database| {
        let text = succeeds(db, "pg_dump", &[&db.url()]).await;
        text.lines()
            .filter(|line| !line.contains("restrict "))
            .collect::<Vec<_>>()
            .join("\n")
    };
    assert_eq!(dump(&copy).await, dump(&env.db).await);
    assert_eq!(copy.text("select lo_get(77)").await, "\\x6c61726765");
}

/// A psql that is typed into.
struct Terminal {
    psql: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Terminal {
    fn open(env: &Env) -> Self {
        let args = ["-XAtq", "--set=ON_ERROR_STOP=1", &env.port_url()];
        let mut command = program(&env.db, "psql", &args);
        let mut psql = command.stdin(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(psql.stdout.take().unwrap()).lines();
        Self { psql, lines }
    }

    async fn enter(&mut self, sql: &str) -> Vec<String> {
        let (stdin, text) = (self.psql.stdin.as_mut(), format!("{sql}\\echo done\n"));
        stdin.unwrap().write_all(text.as_bytes()).await.unwrap();
        let mut shown = Vec::new();
        loop {
            match self.lines.next_line().await.unwrap().expect("psql failed") {
                line if line == "done" => return shown,
                line => shown.push(line),
            }
        }
    }
}

#[tokio::test]
async fn two_terminals_share_a_transaction() {
    let steps = [
        "create table note (body text); \n begin; insert into note values ('from 1'); select txcoord.context();\n",
        "begin; select txcoord.join('CONTEXT'); insert into note values ('from 2'); commit;\n",
        "COMMIT; table note;\n",
    ];
    for (ending, rows) in [("COMMIT", &["from 1", "from 2"][..]), ("ROLLBACK", &[])] {
        let env = Env::with_port(&[]).await;
        let (mut first, mut second) = (Terminal::open(&env), Terminal::open(&env));
        let context = first.enter(steps[0]).await.remove(0);
        second.enter(&steps[1].replace("CONTEXT", &context)).await;
        assert_eq!(first.enter(&steps[2].replace("COMMIT", ending)).await, rows);
    }
}
