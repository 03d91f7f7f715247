//! Finds an installed PostgreSQL server.

use std::{
    cmp::Reverse,
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::bail;
use tokio::process::Command;

use super::account::Account;

/// Where packages that stay off the PATH go: a parent folder, and how each version's name starts.
const PACKAGE_FOLDERS: [(&str, &str); 7] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/local", "pgsql"),
    ("/opt/homebrew/opt", "postgresql"),
    ("/usr/local/opt", "postgresql"),
    ("/home/linuxbrew/.linuxbrew/opt", "postgresql"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];
const PROBE_LIMIT: Duration = Duration::from_secs(30);

pub struct Binaries {
    dir: PathBuf,
}

impl Binaries {
    /// The first server that `account` can run, and that can read the cluster if there is one.
    /// `cluster` is its folder and the major version that wrote it.
    pub async fn find(
        pg_bin: Option<&Path>,
        account: Account,
        cluster: Option<(&Path, &str)>,
    ) -> anyhow::Result<Self> {
        let dirs = match pg_bin {
            Some(dir) => vec![dir.to_owned()],
            None => usual_dirs().await,
        };
        let mut other_version = None;
        let mut unusable = None;
        for binaries in dirs.iter().filter_map(|dir| Self::in_dir(dir)) {
            match (binaries.major_version(account).await, cluster) {
                (None, _) => unusable = unusable.or(Some(binaries)),
                (Some(found), Some((_, needed))) if found != needed => {
                    other_version = other_version.or(Some(found));
                }
                (Some(_), _) => return Ok(binaries),
            }
        }

        if let (Some(found), Some((dir, needed))) = (other_version, cluster) {
            bail!(
                "{} holds data of PostgreSQL {needed}, but the server found is PostgreSQL {found}; \
                 point --pg-bin at version {needed}, or choose another --data-dir",
                dir.display()
            );
        }
        match (unusable, pg_bin) {
            (Some(binaries), _) => bail!(
                "{} does not run as PostgreSQL's user, who is never root; choose another --pg-bin",
                binaries.postgres().display()
            ),
            (None, Some(dir)) => bail!("--pg-bin: no initdb and postgres in {}", dir.display()),
            (None, None) => bail!(
                "no PostgreSQL server is installed; install one (apt install postgresql, \
                 dnf install postgresql-server, brew install postgresql), or set --pg-bin"
            ),
        }
    }

    pub fn initdb(&self) -> PathBuf {
        self.dir.join("initdb")
    }

    pub fn postgres(&self) -> PathBuf {
        self.dir.join("postgres")
    }

    fn in_dir(dir: &Path) -> Option<Self> {
        let dir = dir.canonicalize().ok()?;
        let binaries = Self { dir };
        (binaries.initdb().is_file() && binaries.postgres().is_file()).then_some(binaries)
    }

    async fn major_version(&self, account: Account) -> Option<String> {
        let banner = output_of(account.command(&self.postgres()).arg("--version")).await?;
        Some(first_number(&banner)?.to_string())
    }
}

async fn usual_dirs() -> Vec<PathBuf> {
    let mut dirs: Vec<PathBuf> = env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .filter(|dir| dir.is_absolute())
        .collect();
    let configured = output_of(Command::new("pg_config").arg("--bindir")).await;
    dirs.extend(configured.map(PathBuf::from));
    for (parent, prefix) in PACKAGE_FOLDERS {
        let entries = fs::read_dir(parent).into_iter().flatten().flatten();
        let mut names: Vec<String> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name.starts_with(prefix))
            .collect();
        names.sort_by_key(|name| Reverse(first_number(name)));
        for name in names {
            dirs.push(format!("{parent}/{name}/bin").into());
        }
    }
    dirs
}

async fn output_of(command: &mut Command) -> Option<String> {
    let running = tokio::time::timeout(PROBE_LIMIT, command.kill_on_drop(true).output());
    let output = running.await.ok()?.ok()?;
    let text = String::from_utf8_lossy(&output.stdout).trim().to_owned();
    output.status.success().then_some(text)
}

fn first_number(text: &str) -> Option<u32> {
    text.split(|c: char| !c.is_ascii_digit())
        .find_map(|digits| digits.parse().ok())
}
