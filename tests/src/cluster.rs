//! A private PostgreSQL cluster, made from the installed binaries.

use std::{
    env, fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{Arc, OnceLock},
};

use nix::unistd::{Uid, User};
use tokio::net::TcpSocket;

use crate::{base_backup, watchdog::Watchdog};

const SETTINGS: &str = "
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
max_connections = 500
max_prepared_transactions = 100
max_wal_size = 256MB
fsync = off
full_page_writes = off
autovacuum = off
jit = off
deadlock_timeout = 200ms
timezone = 'UTC'
";

/// Stopped and deleted when it is dropped or the test binary ends, however it ends.
pub struct Cluster {
    tools: Tools,
    port: u16,
    password: String,
    _watchdog: Watchdog,
}

impl Cluster {
    /// The cluster that the tests of one binary share. They must not stop it.
    pub fn shared() -> Arc<Self> {
        static SHARED: OnceLock<Arc<Cluster>> = OnceLock::new();
        SHARED.get_or_init(|| Self::dedicated(&[])).clone()
    }

    /// A cluster for one test to stop, crash and start. `settings` are `postgresql.conf` lines.
    pub fn dedicated(settings: &[&str]) -> Arc<Self> {
        let password = format!("{:032x}", rand::random::<u128>());
        Self::launch(password, |tools, password| tools.init(password, settings))
    }

    /// A streaming replica of this cluster.
    pub fn replica(&self) -> Arc<Self> {
        Self::launch(self.password.clone(), |tools, password| {
            let url = format!("postgres://postgres:{password}@{}/postgres", self.addr());
            let data = tools.home.join("data");
            let label = base_backup::copy(&url, &self.tools.home.join("data"), &data);
            let source = format!("primary_conninfo = '{url}'\n");
            for (name, text) in [
                ("backup_label", label.as_str()),
                ("standby.signal", ""),
                ("postgresql.auto.conf", &source),
            ] {
                let owner = tools.owner.as_ref().map(|user| user.uid.as_raw());
                fs::write(data.join(name), text).expect("write a file of the replica");
                chown(data.join(name), owner, None).expect("hand over a file of the replica");
            }
        })
    }

    fn launch(password: String, fill: impl FnOnce(&Tools, &str)) -> Arc<Self> {
        let tools = Tools::in_new_directory();
        let watchdog = Watchdog::arm(
            tools.command(Path::new("/bin/sh")),
            r#""$1/pg_ctl" stop -D "$2/data" -m immediate; rm -rf "$2""#,
            &[tools.bin.as_os_str(), tools.home.as_os_str()],
        );
        fill(&tools, &password);

        // Another process may take the port between the probe and PostgreSQL's bind.
        let port = tools.start(unused_port());
        let port = port.or_else(|_| tools.start(unused_port()));
        Arc::new(Self {
            port: port.unwrap_or_else(|error| panic!("{error}")),
            tools,
            password,
            _watchdog: watchdog,
        })
    }

    pub fn addr(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// One of PostgreSQL's programs.
    pub fn program(&self, name: &str) -> PathBuf {
        self.tools.bin.join(name)
    }

    /// The password of the superuser, `postgres`.
    pub fn password(&self) -> &str {
        &self.password
    }

    /// Shuts down cleanly, ending every session.
    pub fn stop(&self) {
        self.tools.stop("fast");
    }

    /// Ends every process at once, so that the next start has to recover.
    pub fn crash(&self) {
        self.tools.stop("immediate");
    }

    /// Makes this replica a primary, and returns once it takes writes.
    pub fn promote(&self) {
        self.tools
            .run("pg_ctl", "promote -w -D data")
            .expect("promote the replica");
    }

    /// Starts again on the same port, and returns once connections are accepted.
    pub fn start(&self) {
        if let Err(error) = self.tools.start(self.port) {
            panic!("{error}");
        }
    }
}

/// PostgreSQL's programs, run in the cluster's directory as its owner.
struct Tools {
    bin: PathBuf,
    home: PathBuf,
    /// Set when the tests run as root, which PostgreSQL refuses to be.
    owner: Option<User>,
}

impl Tools {
    fn in_new_directory() -> Self {
        let bin = find_binaries();
        let owner = Uid::effective().is_root().then(|| {
            ["postgres", "nobody"]
                .into_iter()
                .find_map(|name| User::from_name(name).ok().flatten())
                .expect("as root, the tests need a user called postgres or nobody")
        });
        let home =
            tempfile::TempDir::with_prefix("txcoord-test-").expect("make a cluster directory");
        let home = home.keep();
        if let Some(user) = &owner {
            chown(&home, Some(user.uid.as_raw()), None).expect("hand over the cluster directory");
        }
        Self { bin, home, owner }
    }

    fn init(&self, password: &str, settings: &[&str]) {
        fs::write(self.home.join("password"), password).expect("write the password file");
        // Plain passwords, because SCRAM takes a debug build a tenth of a second per connection.
        let args =
            "-D data -U postgres -A password --pwfile password -E UTF8 --no-locale --no-sync";
        if let Err(error) = self.run("initdb", args) {
            panic!("{error}");
        }
        let conf = format!("{SETTINGS}{}\n", settings.join("\n"));
        fs::write(self.home.join("data/postgresql.conf"), conf).expect("write postgresql.conf");
    }

    fn start(&self, port: u16) -> Result<u16, String> {
        self.run("pg_ctl", &format!("start -w -D data -l log -o -p{port}"))?;
        Ok(port)
    }

    fn stop(&self, mode: &str) {
        if let Err(error) = self.run("pg_ctl", &format!("stop -w -D data -m {mode}")) {
            panic!("{error}");
        }
    }

    fn run(&self, program: &str, args: &str) -> Result<(), String> {
        let output = self
            .command(&self.bin.join(program))
            .args(args.split(' '))
            .output()
            .map_err(|error| format!("cannot run {program}: {error}"))?;
        if output.status.success() {
            return Ok(());
        }
        let stderr = String::from_utf8_lossy(&output.stderr);
        let log = fs::read_to_string(self.home.join("log")).unwrap_or_default();
        Err(format!("{program} {args} failed:\n{stderr}{log}"))
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.home).stdin(Stdio::null());
        command.env_clear().env("PATH", "/usr/bin:/bin");
        if let Some(user) = &self.owner {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}

/// Looks on `PATH`, then for the newest version in Debian's layout, which is not on it.
fn find_binaries() -> PathBuf {
    let mut versions: Vec<u32> = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    versions.sort_unstable();
    let debian = versions.iter().rev();
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(debian.map(|version| format!("/usr/lib/postgresql/{version}/bin").into()))
        // PATH may hold links to only some of the programs.
        .filter_map(|dir| Some(dir.join("initdb").canonicalize().ok()?.parent()?.to_owned()))
        .find(|dir| dir.join("initdb").is_file() && dir.join("postgres").is_file())
        .expect("the tests need PostgreSQL's server: install it, or put its initdb on PATH")
}

/// Below the ephemeral range, so that no outgoing connection takes it while its server is down.
pub fn unused_port() -> u16 {
    (0..1000)
        .map(|_| rand::random_range(15_000..32_000))
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("find an unused port")
}

/// An address that refuses connections: this process holds it, and never listens.
pub fn closed_address() -> SocketAddr {
    static HELD: OnceLock<TcpSocket> = OnceLock::new();
    let socket = HELD.get_or_init(|| {
        let socket = TcpSocket::new_v4().expect("make a socket");
        let any_port = (Ipv4Addr::LOCALHOST, 0).into();
        socket.bind(any_port).expect("bind a loopback port");
        socket
    });
    socket.local_addr().expect("a bound address")
}
