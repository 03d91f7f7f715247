//! A private MariaDB server made from the installed binaries, and a test's own database in it.

use std::{
    env,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    ops::Deref,
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU32, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use mysql_async::{Conn, Error, Opts, OptsBuilder, prelude::Queryable};
use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, Uid},
};
use tokio::time::timeout;
use txcoord_proto::v1::Statement;

use crate::{
    client::Client,
    cluster::unused_port,
    requests::Sql,
    server::Server,
    values::int,
    wait::{PATIENCE, eventually},
    watchdog::Watchdog,
};

pub const INSERT: &str = "insert into item values (?)";

/// A commit is written and not synced, so it survives the death of the process.
const SETTINGS: &str = "[mariadbd]
bind_address = 127.0.0.1
skip_name_resolve
max_connections = 500
character_set_server = utf8mb4
innodb_buffer_pool_size = 64M
innodb_log_file_size = 16M
innodb_flush_log_at_trx_commit = 2
innodb_flush_method = fsync
innodb_use_native_aio = 0
debug_no_sync
";

pub fn insert(key: i64) -> Statement {
    INSERT.with([int(key)])
}

/// Stopped and deleted when it is dropped or the test binary ends, however it ends.
pub struct MariaDb {
    home: PathBuf,
    port: u16,
    password: String,
    process: Mutex<Option<Child>>,
    _watchdog: Watchdog,
}

impl MariaDb {
    /// The server that the tests of one binary share. They must not stop it.
    pub fn shared() -> Arc<Self> {
        static SHARED: OnceLock<Arc<MariaDb>> = OnceLock::new();
        SHARED.get_or_init(|| Self::dedicated(&[])).clone()
    }

    /// A server for one test to stop, crash and start. `settings` are `my.cnf` lines.
    pub fn dedicated(settings: &[&str]) -> Arc<Self> {
        let home = tempfile::TempDir::with_prefix("txcoord-test-");
        let home = home.expect("make a server directory").keep();
        let script = r#"kill -9 "$(cat "$1/pid")" && sleep 1; rm -rf "$1""#;
        let mut server = Self {
            _watchdog: Watchdog::arm(Command::new("/bin/sh"), script, &[home.as_os_str()]),
            home,
            port: unused_port(),
            password: format!("{:032x}", rand::random::<u128>()),
            process: Mutex::new(None),
        };
        server.install(settings);
        // Another process may take the port between the probe and the server's bind.
        if server.try_start().is_err() {
            server.port = unused_port();
            server.start();
        }
        Arc::new(server)
    }

    pub fn addr(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// The password of `admin`, who may do anything.
    pub fn password(&self) -> &str {
        &self.password
    }

    /// Shuts down cleanly, ending every session.
    pub fn stop(&self) {
        self.halt(Signal::SIGTERM);
    }

    /// Ends the process at once, so that the next start has to recover.
    pub fn crash(&self) {
        self.halt(Signal::SIGKILL);
    }

    /// Starts again on the same port, and returns once connections are accepted.
    pub fn start(&self) {
        if let Err(log) = self.try_start() {
            panic!("mariadbd did not start:\n{log}");
        }
    }

    fn install(&self, settings: &[&str]) {
        let home = self.home.display();
        let settings = settings.join("\n");
        let conf = format!(
            "{SETTINGS}datadir = {home}/data\ntmpdir = {home}\nsocket = {home}/socket\n{settings}\n"
        );
        fs::write(self.home.join("my.cnf"), conf).expect("write my.cnf");
        let admin = format!(
            "CREATE USER IF NOT EXISTS admin@'127.0.0.1' IDENTIFIED BY '{}';\n\
             GRANT ALL ON *.* TO admin@'127.0.0.1' WITH GRANT OPTION;\n",
            self.password
        );
        fs::write(self.home.join("init.sql"), admin).expect("write init.sql");
        let mut install = self.command("mariadb-install-db");
        let output = install.arg("--skip-test-db").output();
        let output = output.expect("run mariadb-install-db");
        assert!(output.status.success(), "mariadb-install-db: {output:?}");
    }

    fn try_start(&self) -> Result<(), String> {
        let log_path = self.home.join("log");
        let mut child = self
            .command("mariadbd")
            .arg(format!("--port={}", self.port))
            .arg(format!("--init-file={}/init.sql", self.home.display()))
            .stdout(Stdio::null())
            .stderr(File::create(&log_path).expect("make the log"))
            .spawn()
            .expect("start mariadbd");
        fs::write(self.home.join("pid"), child.id().to_string()).expect("note the pid");
        let deadline = Instant::now() + PATIENCE * 2;
        loop {
            let log = fs::read_to_string(&log_path).unwrap_or_default();
            if log.contains("ready for connections") {
                *self.process.lock().expect("an intact lock") = Some(child);
                return Ok(());
            }
            if Instant::now() > deadline || child.try_wait().expect("poll mariadbd").is_some() {
                let _ = child.kill();
                let _ = fs::remove_file(self.home.join("pid"));
                let _ = child.wait();
                return Err(log);
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn halt(&self, signal: Signal) {
        if let Some(mut child) = self.process.lock().expect("an intact lock").take() {
            let _ = kill(Pid::from_raw(child.id() as i32), signal);
            let _ = child.wait();
            // The system may give the number to another process.
            let _ = fs::remove_file(self.home.join("pid"));
        }
    }

    fn command(&self, program: &str) -> Command {
        let found = env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .chain(["/usr/sbin", "/usr/libexec"].map(PathBuf::from))
            .map(|dir| dir.join(program))
            .find(|path| path.is_file());
        let mut command = Command::new(
            found.unwrap_or_else(|| panic!("the tests need {program}: install MariaDB's server")),
        );
        command.current_dir(&self.home).stdin(Stdio::null());
        command.env_clear().env("PATH", "/usr/bin:/bin");
        command.arg(format!("--defaults-file={}/my.cnf", self.home.display()));
        if Uid::effective().is_root() {
            command.arg("--user=root");
        }
        command
    }

    fn url(&self, addr: SocketAddr, database: &str) -> String {
        format!("mysql://admin:{}@{addr}/{database}", self.password)
    }
}

impl Drop for MariaDb {
    fn drop(&mut self) {
        self.crash();
    }
}

/// Starts with one empty table, `item (k int primary key)`.
pub struct MariaDatabase {
    server: Arc<MariaDb>,
    name: String,
    audit: MariaDirect,
}

impl MariaDatabase {
    pub async fn fresh() -> Self {
        Self::fresh_in(MariaDb::shared()).await
    }

    pub async fn fresh_in(server: Arc<MariaDb>) -> Self {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}", CREATED.fetch_add(1, Ordering::Relaxed));
        let audit = MariaDirect::connect(&server.url(server.addr(), "")).await;
        let sql =
            format!("create database {name}; use {name}; create table item (k int primary key)");
        audit.run(&sql).await;
        Self {
            server,
            name,
            audit,
        }
    }

    pub fn server(&self) -> &MariaDb {
        &self.server
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn url(&self) -> String {
        self.url_through(self.server.addr())
    }

    pub fn url_through(&self, proxy: SocketAddr) -> String {
        self.server.url(proxy, &self.name)
    }

    /// One more direct connection.
    pub async fn connect(&self) -> MariaDirect {
        MariaDirect::connect(&self.url()).await
    }

    /// Replaces the audit connection, which a restart of the server ends.
    pub async fn reconnect(&mut self) {
        self.audit = self.connect().await;
    }

    /// See [`MariaDirect::run`].
    pub async fn run(&self, sql: &str) -> Vec<String> {
        self.audit.run(sql).await
    }

    /// The only cell of a query, as text.
    pub async fn text(&self, sql: &str) -> String {
        let mut cells = self.run(sql).await;
        assert_eq!(cells.len(), 1, "{sql} gave {cells:?}");
        cells.remove(0)
    }

    pub async fn number(&self, sql: &str) -> i64 {
        self.text(sql).await.parse().expect("an integer")
    }

    /// The committed keys of `item`, in order.
    pub async fn items(&self) -> Vec<i64> {
        let keys = self.run("select k from item order by k").await;
        keys.iter().map(|k| k.parse().expect("a key")).collect()
    }

    pub async fn assert_items(&self, expected: &[i64]) {
        assert_eq!(self.items().await, expected, "the committed rows of item");
    }

    /// The names of the prepared transactions in the whole server.
    pub async fn prepared(&self) -> Vec<String> {
        let names = self.audit.column("xa recover", 3).await;
        names.expect("list prepared transactions")
    }

    /// Waits until exactly `count` statements whose text starts with `start` run in this database.
    pub async fn until_running(&self, count: i64, start: &str) {
        let sql = format!(
            "select count(*) from information_schema.processlist
             where db = database() and id <> connection_id() and info like '{start}%'"
        );
        let what = format!("{count} sessions run {start}");
        eventually(&what, async || self.number(&sql).await == count).await;
    }

    /// Waits until no transaction has used `item`, and so none of its rows is locked.
    pub async fn until_no_transaction(&self) {
        let sql = "lock table item write nowait; unlock tables";
        let is_free = async || self.audit.try_run(sql).await.is_ok();
        eventually("no transaction holds item", is_free).await;
    }
}

/// A connection that does not go through txcoord.
pub struct MariaDirect(tokio::sync::Mutex<Conn>);

impl MariaDirect {
    async fn connect(url: &str) -> Self {
        let options = OptsBuilder::from_opts(Opts::from_url(url).expect("a valid URL"));
        let connected = timeout(PATIENCE, Conn::new(options.prefer_socket(false))).await;
        Self(connected.expect("connect in time").expect("connect").into())
    }

    /// Runs statements that must succeed. Returns the first cell of every row, as text.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        let result = self.try_run(sql).await;
        result.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub async fn try_run(&self, sql: &str) -> Result<Vec<String>, Error> {
        self.column(sql, 0).await
    }

    async fn column(&self, sql: &str, index: usize) -> Result<Vec<String>, Error> {
        let reading = async {
            let mut connection = self.0.lock().await;
            let mut result = connection.query_iter(sql).await?;
            let mut cells = Vec::new();
            loop {
                let is_last = result.columns().is_none();
                match result.next().await? {
                    Some(row) => {
                        let cell: Option<String> = row.get(index).expect("such a column");
                        cells.push(cell.unwrap_or_else(|| "NULL".into()));
                    }
                    None if is_last => return Ok(cells),
                    None => {}
                }
            }
        };
        let reply = timeout(PATIENCE, reading).await;
        reply.unwrap_or_else(|_| panic!("{sql}: no answer"))
    }
}

/// A txcoord server on a fresh MariaDB database. Dereferences to its client.
pub struct MariaEnv {
    pub client: Client,
    pub server: Server,
    pub db: MariaDatabase,
}

impl MariaEnv {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    /// `flags` are added to `txcoord serve`.
    pub async fn with(flags: &[&str]) -> Self {
        let db = MariaDatabase::fresh().await;
        let url = db.url();
        Self::at(db, &url, flags).await
    }

    /// On a MariaDB server of its own, with these `my.cnf` lines.
    pub async fn dedicated(settings: &[&str]) -> Self {
        let db = MariaDatabase::fresh_in(MariaDb::dedicated(settings)).await;
        let url = db.url();
        Self::at(db, &url, &[]).await
    }

    /// `url` is how txcoord reaches `db`.
    pub async fn at(db: MariaDatabase, url: &str, flags: &[&str]) -> Self {
        let server = Server::start(url, flags, &[]).await;
        let client = server.client().await;
        Self { client, server, db }
    }
}

impl Deref for MariaEnv {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
