//! The server process, made from the installed binaries.

use std::{
    env,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex, OnceLock},
    thread,
    time::{Duration, Instant},
};

use nix::unistd::Uid;

use crate::{cluster::unused_port, wait::PATIENCE, watchdog::Watchdog};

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

    /// A server for one test to crash and start. `settings` are `my.cnf` lines.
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
