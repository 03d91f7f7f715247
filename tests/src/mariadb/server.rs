//! The MariaDB or MySQL server process, made from the installed binaries.

use std::{
    env,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    os::unix::fs::MetadataExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex, OnceLock},
    thread,
    time::{Duration, Instant},
};

use nix::unistd::Uid;

use crate::{cluster::unused_port, wait::PATIENCE, watchdog::Watchdog};

/// A commit is written and not synced, so it survives the death of the process.
const SETTINGS: &str = "[mysqld]
bind_address = 127.0.0.1
skip_name_resolve
max_connections = 500
character_set_server = utf8mb4
innodb_buffer_pool_size = 64M
loose_innodb_log_file_size = 16M
innodb_flush_log_at_trx_commit = 2
innodb_use_native_aio = 0
log_bin_trust_function_creators = 1
";

const MARIADB_SETTINGS: &str = "innodb_flush_method = fsync
debug_no_sync
";

/// With no certificate there is no TLS, so a test's proxy can read what passes.
const MYSQL_SETTINGS: &str = "innodb_flush_method = nosync
sync_binlog = 0
mysqlx = 0
loose_innodb_redo_log_capacity = 32M
auto_generate_certs = 0
";

/// Puts MySQL in the place of MariaDB. Its value is a `my.cnf` line: `log_bin` or `skip_log_bin`.
const MYSQL_VARIABLE: &str = "TXCOORD_TEST_MYSQL";

/// Which of the installed versions of MySQL to run.
const VERSION_VARIABLE: &str = "TXCOORD_TEST_MYSQL_VERSION";

/// The default version, which is from before 8.0.30.
const OLD: &str = "old";

/// Stopped and deleted when it is dropped or the test binary ends, however it ends.
pub struct MariaDb {
    /// Where MySQL is installed, if this is MySQL.
    mysql: Option<PathBuf>,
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

    /// Like `shared`, and always MySQL.
    pub fn shared_mysql() -> Arc<Self> {
        static SHARED: OnceLock<Arc<MariaDb>> = OnceLock::new();
        SHARED.get_or_init(|| Self::mysql(&[])).clone()
    }

    /// A server for one test to crash and start. `settings` are `my.cnf` lines.
    /// It is MariaDB, unless `TXCOORD_TEST_MYSQL` is set.
    pub fn dedicated(settings: &[&str]) -> Arc<Self> {
        match env::var(MYSQL_VARIABLE) {
            Ok(setting) => Self::mysql(&[&[setting.as_str()], settings].concat()),
            Err(_) => Self::mariadb(settings),
        }
    }

    /// A dedicated server that is always MariaDB.
    #[expect(clippy::self_named_constructors, reason = "it pairs with `mysql`")]
    pub fn mariadb(settings: &[&str]) -> Arc<Self> {
        Self::launch(None, settings)
    }

    /// A dedicated server that is always MySQL. Its binary log is on by default.
    pub fn mysql(settings: &[&str]) -> Arc<Self> {
        let version = env::var(VERSION_VARIABLE).unwrap_or(OLD.into());
        Self::launch(Some(mysql_folder(&version)), settings)
    }

    /// Like `mysql`, and always a version on which two-phase commit is unsafe with the binary log.
    pub fn old_mysql(settings: &[&str]) -> Arc<Self> {
        Self::launch(Some(mysql_folder(OLD)), settings)
    }

    fn launch(mysql: Option<PathBuf>, settings: &[&str]) -> Arc<Self> {
        let home = tempfile::TempDir::with_prefix("txcoord-test-");
        let home = home.expect("make a server directory").keep();
        let script = r#"kill -9 "$(cat "$1/pid")" && sleep 1; rm -rf "$1""#;
        let mut server = Self {
            _watchdog: Watchdog::arm(Command::new("/bin/sh"), script, &[home.as_os_str()]),
            mysql,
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

    pub fn is_mysql(&self) -> bool {
        self.mysql.is_some()
    }

    pub fn addr(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// Ends the process at once, so that the next start has to recover.
    pub fn crash(&self) {
        if let Some(mut child) = self.process.lock().expect("an intact lock").take() {
            let _ = child.kill();
            let _ = child.wait();
            // The system may give the number to another process.
            let _ = fs::remove_file(self.home.join("pid"));
        }
    }

    /// Starts again on the same port, and returns once connections are accepted.
    pub fn start(&self) {
        if let Err(log) = self.try_start() {
            panic!("the database did not start:\n{log}");
        }
    }

    fn install(&self, settings: &[&str]) {
        let home = self.home.display();
        let settings = settings.join("\n");
        let own = if self.is_mysql() {
            MYSQL_SETTINGS
        } else {
            MARIADB_SETTINGS
        };
        let conf = format!(
            "{SETTINGS}{own}datadir = {home}/data\ntmpdir = {home}\nsocket = {home}/socket\n{settings}\n"
        );
        fs::write(self.home.join("my.cnf"), conf).expect("write my.cnf");
        let admin = format!(
            "CREATE USER IF NOT EXISTS admin@'127.0.0.1' IDENTIFIED BY '{}';\n\
             GRANT ALL ON *.* TO admin@'127.0.0.1' WITH GRANT OPTION;\n",
            self.password
        );
        fs::write(self.home.join("init.sql"), admin).expect("write init.sql");
        let output = if let Some(mysql) = &self.mysql {
            let template = mysql.join("data");
            Command::new("cp")
                .arg("-R")
                .args([&template, &self.home])
                .output()
        } else {
            let mut install = self.command(mariadb_program("mariadb-install-db"));
            install.arg("--skip-test-db").output()
        };
        let output = output.expect("make the data folder");
        assert!(output.status.success(), "make the data folder: {output:?}");
    }

    fn try_start(&self) -> Result<(), String> {
        let log_path = self.home.join("log");
        let program = match &self.mysql {
            Some(mysql) => mysql.join("bin/mysqld"),
            None => mariadb_program("mariadbd"),
        };
        let mut child = self
            .command(program)
            .arg(format!("--port={}", self.port))
            .arg(format!("--init-file={}/init.sql", self.home.display()))
            .stdout(Stdio::null())
            .stderr(File::create(&log_path).expect("make the log"))
            .spawn()
            .expect("start the database");
        fs::write(self.home.join("pid"), child.id().to_string()).expect("note the pid");
        let deadline = Instant::now() + PATIENCE * 2;
        loop {
            let log = fs::read_to_string(&log_path).unwrap_or_default();
            if log.contains("ready for connections") {
                *self.process.lock().expect("an intact lock") = Some(child);
                return Ok(());
            }
            if Instant::now() > deadline || child.try_wait().expect("poll the database").is_some() {
                let _ = child.kill();
                let _ = fs::remove_file(self.home.join("pid"));
                let _ = child.wait();
                return Err(log);
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.home).stdin(Stdio::null());
        command.env_clear().env("PATH", "/usr/bin:/bin");
        command.arg(format!("--defaults-file={}/my.cnf", self.home.display()));
        if Uid::effective().is_root() {
            command.arg("--user=root");
        }
        command
    }

    /// Logs in as `admin`, who may do anything.
    pub(super) fn url(&self, addr: SocketAddr, database: &str) -> String {
        format!("mysql://admin:{}@{addr}/{database}", self.password)
    }
}

impl Drop for MariaDb {
    fn drop(&mut self) {
        self.crash();
    }
}

fn mariadb_program(name: &str) -> PathBuf {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin", "/usr/libexec"].map(PathBuf::from))
        .map(|dir| dir.join(name))
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("the tests need {name}: install MariaDB's server"))
}

/// Where `scripts/lib/servers.sh` installs it.
fn mysql_folder(version: &str) -> PathBuf {
    let user = Uid::effective();
    let servers = env::var_os("TXCOORD_TEST_SERVERS")
        .unwrap_or_else(|| format!("/var/tmp/txcoord-test-servers-{user}").into());
    let folder = PathBuf::from(servers).join(format!("mysql-{version}"));
    // Anyone can make a folder under /var/tmp.
    let is_ours = fs::metadata(&folder).is_ok_and(|found| found.uid() == user.as_raw());
    assert!(
        is_ours,
        "the tests need MySQL in {}, owned by this user: scripts/test installs it",
        folder.display()
    );
    folder
}
