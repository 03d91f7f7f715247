//! A private PgBouncer.

use std::{
    env, fs,
    net::{Ipv4Addr, SocketAddr, TcpStream},
    os::unix::fs::PermissionsExt,
    process::Stdio,
};

use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::{cluster::unused_port, database::Database, wait::eventually};

pub struct PgBouncer {
    addr: SocketAddr,
    process: Child,
    _home: TempDir,
}

impl PgBouncer {
    /// Reaches `db` at `link`. It pools by session unless `settings`, lines of `pgbouncer.ini`, say otherwise.
    pub async fn start(db: &Database, link: SocketAddr, settings: &[&str]) -> Self {
        let (home, port) = (TempDir::new().expect("make a folder"), unused_port());
        let users = home.path().join("users");
        fs::write(
            &users,
            format!(r#""postgres" "{}""#, db.cluster().password()),
        )
        .expect("write the users");
        let settings = format!(
            "[databases]\n* = host={} port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\npool_mode = session\nauth_type = plain\nauth_file = {}\n{}\n",
            link.ip(),
            link.port(),
            users.display(),
            settings.join("\n")
        );
        let file = home.path().join("pgbouncer.ini");
        fs::write(&file, settings).expect("write the settings");
        let mut command = Command::new("pgbouncer");
        command.env(
            "PATH",
            format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default()),
        );
        if nix::unistd::Uid::effective().is_root() {
            fs::set_permissions(home.path(), fs::Permissions::from_mode(0o755))
                .expect("open the folder");
            command.args(["-u", "nobody"]);
        }
        let process = command
            .arg(file)
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("the tests need PgBouncer: install it, or put it on PATH");
        let addr = (Ipv4Addr::LOCALHOST, port).into();
        eventually("PgBouncer listens", async || {
            TcpStream::connect(addr).is_ok()
        })
        .await;
        Self {
            addr,
            process,
            _home: home,
        }
    }

    pub fn pid(&self) -> u32 {
        self.process.id().expect("PgBouncer runs")
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}
