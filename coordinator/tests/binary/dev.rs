use std::{
    fs::{self, File, Permissions},
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, User, geteuid},
};
use tempfile::TempDir;
use tokio_postgres::{NoTls, error::SqlState};
use txcoord_tests::{postgres::Pg, prelude::*};

use crate::process::{BINARY, Process, assert_says, refusal, txcoord, txcoord_at};

/// A data directory inside a folder that is closed to other users, as `mktemp -d` makes them.
struct Data {
    dir: PathBuf,
    parent: TempDir,
}

impl Data {
    fn at(relative: &str) -> Self {
        let parent = TempDir::new().unwrap();
        fs::set_permissions(&parent, Permissions::from_mode(0o700)).unwrap();
        let dir = parent.path().join(relative);
        Self { dir, parent }
    }

    fn dev(&self) -> Command {
        txcoord(&["dev", "--data-dir", self.dir.to_str().unwrap()])
    }

    fn cluster(&self) -> PathBuf {
        self.dir.join("postgres")
    }

    fn pid_file(&self) -> PathBuf {
        self.cluster().join("postmaster.pid")
    }

    fn postmaster(&self) -> Option<Pid> {
        let text = fs::read_to_string(self.pid_file()).ok()?;
        Some(Pid::from_raw(text.lines().next()?.parse().ok()?))
    }

    /// Every process of the server holds a lock on the cluster's folder.
    fn postgres_runs(&self) -> bool {
        File::open(self.cluster()).is_ok_and(|dir| dir.try_lock().is_err())
    }

    fn entries(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.dir).into_iter().flatten().flatten();
        let mut names: Vec<String> = entries
            .map(|entry| entry.file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}

impl Drop for Data {
    fn drop(&mut self) {
        if let Some(postmaster) = self.postmaster().filter(|_| self.postgres_runs()) {
            let _ = kill(postmaster, Signal::SIGQUIT);
        }
    }
}

async fn write_item(dev: &mut Process) {
    let create = "create table item as select 7 as k";
    dev.client().await.once(Required, create).await.unwrap();
}

async fn assert_item_kept(dev: &mut Process) {
    assert_eq!(dev.client().await.begin(Supports).await.items().await, [7]);
}

async fn connect(url: &str) -> Result<tokio_postgres::Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

#[tokio::test]
async fn it_plays_the_demo_keeps_serving_stops_on_ctrl_c_and_keeps_the_data() {
    let data = Data::at("my shop's \"data\"");
    let mut dev = Process::spawn(data.dev().arg("--demo"));
    dev.line_after("Still serving").await;
    let output = dev.stdout();
    assert_says(&output, "on a PostgreSQL driver");
    let (_, spans) = output.split_once("The spans of ada's order").unwrap();
    let (adas, bobs) = spans.split_once("The spans of bob's order").unwrap();
    for (waterfall, span) in [
        (adas, "  tx.scope orders.place "),
        (adas, "    tx.scope inventory.reserve (MANDATORY) "),
        (adas, "      UPDATE stock "),
        (adas, "    tx.commit "),
        (bobs, "    tx.rollback "),
    ] {
        let is_drawn = |line: &str| line.starts_with(span) && line.contains('█');
        assert!(
            waterfall.lines().any(is_drawn),
            "no {span:?} in {waterfall}"
        );
    }
    write_item(&mut dev).await;
    let port = Pg::connect(&dev.line_after("try: psql ").await).await;
    assert_eq!(port.run("table item").await, ["7"]);
    let open = dev.client().await.begin(Required).await;
    open.insert(8).await;

    assert!(dev.stop(Signal::SIGINT).await.success());
    assert!(!data.postgres_runs() && !data.pid_file().exists());
    assert_eq!(data.entries(), ["postgres", "postgres.log"]);
    let parent_mode = data.parent.path().metadata().unwrap().mode();
    assert_eq!(parent_mode & 0o777, 0o700);

    let mut dev = Process::spawn(data.dev().env("TXCOORD_DEMO", "1").arg("--demo=false"));
    assert_item_kept(&mut dev).await;
    assert!(dev.stop(Signal::SIGTERM).await.success());
    assert!(!data.postgres_runs());
    assert!(!dev.stdout().contains("inventory.reserve"));
}

#[tokio::test]
async fn its_database_is_private_and_belongs_to_one_dev_at_a_time() {
    let data = Data::at("data");
    let mut dev = Process::spawn(data.dev().env("PGPORT", "nonsense"));
    let url = dev.line_after("database: ").await;
    let error = refusal(&mut data.dev()).await;
    assert_says(&error, "another `txcoord dev` is already using it");

    let direct = connect(&url).await.unwrap();
    let settings = "select current_setting('listen_addresses'),
        current_setting('unix_socket_directories'), upper('é')";
    let row = direct.query_one(settings, &[]).await.unwrap();
    assert_eq!(
        [0, 1, 2].map(|i| row.get::<_, &str>(i)),
        ["127.0.0.1", "", "É"]
    );
    let two_phase = "begin; prepare transaction 't'";
    direct.batch_execute(two_phase).await.unwrap();
    direct.batch_execute("commit prepared 't'").await.unwrap();

    let guess = connect(&url.replace('@', "x@")).await.unwrap_err();
    assert_eq!(guess.code(), Some(&SqlState::INVALID_PASSWORD));
    let password = data.cluster().join("txcoord.password");
    assert_eq!(password.metadata().unwrap().mode() & 0o077, 0);
    let password = fs::read_to_string(password).unwrap();
    assert!(!dev.stderr().contains(password.trim()));
}

#[tokio::test]
async fn after_kill_9_it_replaces_the_postgres_that_was_left_running() {
    let data = Data::at("data");
    let mut dev = Process::spawn(&mut data.dev());
    write_item(&mut dev).await;
    dev.stop(Signal::SIGKILL).await;
    assert!(data.postgres_runs());
    let orphan = data.postmaster();

    let mut dev = Process::spawn(&mut data.dev());
    assert_item_kept(&mut dev).await;
    assert_ne!(data.postmaster(), orphan);
    assert!(dev.stop(Signal::SIGINT).await.success());
    assert!(!data.postgres_runs());
}

#[tokio::test]
async fn it_fails_when_postgres_dies_and_then_spares_whoever_has_the_stale_pid() {
    let data = Data::at("data");
    let mut dev = Process::spawn(&mut data.dev());
    write_item(&mut dev).await;
    kill(data.postmaster().unwrap(), Signal::SIGKILL).unwrap();
    assert_eq!(dev.exit().await.code(), Some(1));
    assert_says(&dev.stderr(), "error: PostgreSQL stopped");
    eventually("the backends end", async || !data.postgres_runs()).await;

    // PostgreSQL itself would refuse to start while a process of its user has that pid.
    let owner = data.cluster().metadata().unwrap().uid();
    let mut sleep = tokio::process::Command::new("sleep");
    let bystander = sleep.arg("600").uid(owner).kill_on_drop(true);
    let mut bystander = bystander.spawn().unwrap();
    let stale = fs::read_to_string(data.pid_file()).unwrap();
    let (_, rest) = stale.split_once('\n').unwrap();
    let reused = format!("{}\n{rest}", bystander.id().unwrap());
    fs::write(data.pid_file(), reused).unwrap();

    assert_item_kept(&mut Process::spawn(&mut data.dev())).await;
    assert!(bystander.try_wait().unwrap().is_none());
}

#[tokio::test]
async fn a_stop_during_start_up_leaves_nothing_that_harms_the_next_run() {
    let data = Data::at("data");
    let mut dev = Process::spawn(&mut data.dev());
    eventually("initdb starts", async || !data.entries().is_empty()).await;
    assert!(dev.stop(Signal::SIGINT).await.success());
    assert!(!data.postgres_runs());
    assert!(
        data.entries()
            .iter()
            .all(|name| name.starts_with("postgres"))
    );

    let mut dev = Process::spawn(&mut data.dev());
    eventually("PostgreSQL starts", async || data.pid_file().exists()).await;
    assert!(dev.stop(Signal::SIGINT).await.success());
    assert!(!data.postgres_runs());

    write_item(&mut Process::spawn(&mut data.dev())).await;
}

#[tokio::test]
async fn a_kill_9_during_initdb_does_not_harm_the_next_run() {
    let data = Data::at("data");
    let mut dev = Process::spawn(&mut data.dev());
    let has_begun = |name: &String| data.dir.join(name).join("postgres").exists();
    let begun = async || data.entries().iter().any(has_begun) || data.cluster().exists();
    eventually("initdb writes", begun).await;
    dev.stop(Signal::SIGKILL).await;

    write_item(&mut Process::spawn(&mut data.dev())).await;
}

#[tokio::test]
async fn data_of_another_major_version_is_refused_and_left_alone() {
    let data = Data::at("data");
    fs::create_dir_all(data.cluster()).unwrap();
    fs::write(data.cluster().join("PG_VERSION"), "9.4\n").unwrap();
    if let Some(user) = unprivileged_user() {
        chown(data.cluster(), Some(user.uid.as_raw()), None).unwrap();
    }
    assert_says(&refusal(&mut data.dev()).await, "data of PostgreSQL 9.4");
    assert_eq!(data.entries(), ["postgres"]);
    assert_eq!(fs::read_dir(data.cluster()).unwrap().count(), 1);
}

#[tokio::test]
async fn a_wrong_folder_is_named() {
    let data = Data::at("data");
    let error = refusal(data.dev().arg("--pg-bin").arg(data.parent.path())).await;
    assert_says(&error, "--pg-bin: no initdb and postgres in");

    fs::write(data.dir.join("PG_VERSION"), "15\n").unwrap();
    let error = refusal(&mut data.dev()).await;
    assert_says(&error, "is itself a PostgreSQL cluster");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_path_too_long_for_postgres_works() {
    let data = Data::at(&format!("{}/", "long ".repeat(40)).repeat(6));
    write_item(&mut Process::spawn(&mut data.dev())).await;
}

#[tokio::test]
async fn an_ordinary_user_gets_the_demo_with_data_under_their_home() {
    let data = Data::at("my home/.local/share/txcoord/dev");
    // The checkout may be closed to that user. `cp`, because a file that this process has open
    // for writing cannot be run while another test forks.
    let copy = data.parent.path().join("txcoord");
    let copied = Command::new("cp").arg(BINARY).arg(&copy).status();
    assert!(copied.unwrap().success());
    let mut command = txcoord_at(copy.to_str().unwrap(), &["dev", "--demo"]);
    command.env("HOME", data.parent.path().join("my home"));
    if let Some(user) = unprivileged_user() {
        let (uid, gid) = (user.uid.as_raw(), user.gid.as_raw());
        for path in [data.parent.path(), Path::new(&copy)] {
            chown(path, Some(uid), Some(gid)).unwrap();
        }
        command.uid(uid).gid(gid);
    }

    let mut dev = Process::spawn(&mut command);
    dev.line_after("Still serving").await;
    assert!(data.postgres_runs());
    assert!(dev.stop(Signal::SIGINT).await.success());
    assert!(!data.postgres_runs());
}

/// Someone other than root, when the tests run as root.
fn unprivileged_user() -> Option<User> {
    let nobody = || User::from_name("nobody").unwrap().unwrap();
    geteuid().is_root().then(nobody)
}
