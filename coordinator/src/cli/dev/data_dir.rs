//! The data directory of `txcoord dev`. Its layout is kept across releases:
//!
//! ```text
//! postgres/                   an ordinary PostgreSQL cluster
//! postgres/txcoord.password   the password of its superuser, `txcoord`
//! postgres.log                PostgreSQL's log of the latest run
//! ```

use std::{
    env,
    fs::{self, DirBuilder, File, TryLockError},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    process::{self, Stdio},
};

use anyhow::{Context, bail, ensure};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::{Pid, geteuid},
};
use tokio_util::sync::CancellationToken;

use super::{account::Account, binaries::Binaries};

const PASSWORD_FILE: &str = "txcoord.password";
/// A cluster is made under this name and renamed when whole.
const STAGING_PREFIX: &str = ".txcoord-initdb-";
const SUPERUSER: &str = "txcoord";
const LOCALE: &str = match cfg!(target_os = "macos") {
    true => "en_US.UTF-8",
    false => "C.UTF-8",
};

/// An initialised cluster that no other `txcoord dev` is using.
pub struct DevDatabase {
    data_dir: PathBuf,
    pub account: Account,
    pub binaries: Binaries,
    password: String,
    /// A lock on the directory itself, which the kernel frees however this process ends.
    _lock: File,
}

pub fn default_data_dir() -> anyhow::Result<PathBuf> {
    let base = match env::var_os("XDG_DATA_HOME").map(PathBuf::from) {
        // Root's home is closed to the user that PostgreSQL runs as.
        _ if geteuid().is_root() => PathBuf::from("/var/lib"),
        Some(dir) if dir.is_absolute() => dir,
        _ => env::home_dir()
            .context("there is no home directory to keep the data in; set --data-dir")?
            .join(".local/share"),
    };
    Ok(base.join("txcoord/dev"))
}

impl DevDatabase {
    /// Opens the cluster in `data_dir`, or makes it. `None` means that `stop` came first.
    pub async fn open(
        data_dir: &Path,
        pg_bin: Option<&Path>,
        stop: &CancellationToken,
    ) -> anyhow::Result<Option<Self>> {
        let unusable = || format!("cannot use --data-dir {}", data_dir.display());
        fs::create_dir_all(data_dir).with_context(unusable)?;
        let data_dir = data_dir.canonicalize().with_context(unusable)?;
        let lock = lock(&data_dir).with_context(unusable)?;
        ensure!(
            !data_dir.join("PG_VERSION").exists(),
            "{} is itself a PostgreSQL cluster; choose another --data-dir",
            data_dir.display()
        );

        let dir = data_dir.join("postgres");
        let (account, version) = match dir.try_exists().with_context(unusable)? {
            true => (Account::owner_of(&dir)?, Some(read(&dir, "PG_VERSION")?)),
            false => (Account::for_new_cluster()?, None),
        };
        let existing = version.as_deref().map(|version| (dir.as_path(), version));
        let finding = stop.run_until_cancelled(Binaries::find(pg_bin, account, existing));
        let Some(binaries) = finding.await.transpose()? else {
            return Ok(None);
        };
        let cluster = Self {
            password: match existing {
                Some(_) => read(&dir, PASSWORD_FILE)?,
                None => hex::encode(rand::random::<[u8; 16]>()),
            },
            data_dir,
            account,
            binaries,
            _lock: lock,
        };

        if existing.is_none() {
            let created = cluster.create(stop).await;
            cluster.remove_staging();
            created.with_context(|| format!("cannot create a database in {}", dir.display()))?;
        }
        Ok((!stop.is_cancelled()).then_some(cluster))
    }

    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// What PostgreSQL calls PGDATA.
    pub fn dir(&self) -> PathBuf {
        self.data_dir.join("postgres")
    }

    pub fn log(&self) -> PathBuf {
        self.data_dir.join("postgres.log")
    }

    pub fn url(&self, port: u16) -> String {
        let password = &self.password;
        format!("postgres://{SUPERUSER}:{password}@127.0.0.1:{port}/postgres")
    }

    async fn create(&self, stop: &CancellationToken) -> anyhow::Result<()> {
        tracing::info!(dir = ?self.data_dir, "creating a PostgreSQL cluster");
        self.remove_staging();
        // The name is this run's own, because the initdb of a killed run may still be writing.
        let staging = format!("{STAGING_PREFIX}{}", process::id());
        let staging = self.data_dir.join(staging);
        DirBuilder::new().mode(0o700).create(&staging)?;
        let password = staging.join(PASSWORD_FILE);
        let mut file = create_private(&password)?;
        writeln!(file, "{}", self.password)?;
        file.sync_all()?;
        self.account.give(&password)?;
        self.account.give(&staging)?;

        self.initdb(&staging, stop).await?;
        if !stop.is_cancelled() {
            let made = staging.join("postgres");
            fs::rename(&password, made.join(PASSWORD_FILE))?;
            File::open(&made)?.sync_all()?;
            fs::rename(&made, self.dir())?;
            File::open(&self.data_dir)?.sync_all()?;
        }
        Ok(())
    }

    async fn initdb(&self, staging: &Path, stop: &CancellationToken) -> anyhow::Result<()> {
        let shared = self.account.share(staging, File::open(staging)?)?;
        let mut command = self.account.command(&self.binaries.initdb());
        command.arg("--pgdata").arg(shared.path.join("postgres"));
        command.arg("--pwfile").arg(shared.path.join(PASSWORD_FILE));
        command.args(["--username", SUPERUSER, "--auth", "scram-sha-256"]);
        command.args(["--encoding", "UTF8", "--locale", LOCALE]);
        let initdb = command.stdout(Stdio::null()).stderr(Stdio::piped());
        let initdb = initdb.spawn().context("cannot run initdb")?;
        let group = initdb.id().map(|id| Pid::from_raw(id.cast_signed()));

        let mut finishing = Box::pin(initdb.wait_with_output());
        let Some(output) = stop.run_until_cancelled(&mut finishing).await else {
            // Unlike SIGKILL, this lets initdb's server give back its shared memory.
            let _ = group.map(|group| killpg(group, Signal::SIGTERM));
            finishing.await?;
            return Ok(());
        };
        let output = output?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "initdb failed: {complaint}");
        Ok(())
    }

    /// Best effort: what stays behind is never read.
    fn remove_staging(&self) {
        for entry in fs::read_dir(&self.data_dir).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if name.to_string_lossy().starts_with(STAGING_PREFIX) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}

/// Makes a file that only its owner can read. It never writes through a link.
pub fn create_private(path: &Path) -> anyhow::Result<File> {
    let _ = fs::remove_file(path);
    let mut options = File::options();
    options.append(true).create_new(true).mode(0o600);
    let file = options.open(path);
    file.with_context(|| format!("cannot create {}", path.display()))
}

fn lock(data_dir: &Path) -> anyhow::Result<File> {
    let opened = File::open(data_dir)?;
    match opened.try_lock() {
        Ok(()) => Ok(opened),
        Err(TryLockError::WouldBlock) => bail!("another `txcoord dev` is already using it"),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

fn read(cluster: &Path, name: &str) -> anyhow::Result<String> {
    let text = fs::read_to_string(cluster.join(name)).with_context(|| {
        let cluster = cluster.display();
        format!("{cluster} is not a cluster made by `txcoord dev`: cannot read its {name}")
    })?;
    Ok(text.trim().to_owned())
}
