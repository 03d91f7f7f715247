//! The user that PostgreSQL runs as. It refuses to run as root.

use std::{
    env,
    fs::{self, File},
    io,
    os::{
        fd::AsRawFd,
        unix::fs::{MetadataExt, lchown},
    },
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, ensure};
use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    unistd::{User, geteuid},
};
use tokio::process::Command;

/// PostgreSQL cuts paths at 1024 bytes, its own file names included.
const LONGEST_PATH: usize = 800;

#[derive(Clone, Copy)]
pub enum Account {
    Current,
    Other { uid: u32, gid: u32 },
}

/// An open folder that the programs started during its life inherit.
pub struct SharedDir {
    /// How those programs reach the folder.
    pub path: PathBuf,
    _inherited: File,
}

impl Account {
    pub fn for_new_cluster() -> anyhow::Result<Self> {
        if !geteuid().is_root() {
            return Ok(Self::Current);
        }
        let user = ["postgres", "nobody"]
            .into_iter()
            .find_map(|name| User::from_name(name).ok().flatten())
            .context("PostgreSQL cannot run as root, and there is no user postgres or nobody")?;
        Ok(Self::Other {
            uid: user.uid.as_raw(),
            gid: user.gid.as_raw(),
        })
    }

    /// PostgreSQL insists on running as the owner of its data.
    pub fn owner_of(cluster: &Path) -> anyhow::Result<Self> {
        let metadata = fs::metadata(cluster)?;
        let (uid, gid) = (metadata.uid(), metadata.gid());
        let name = cluster.display();
        if !geteuid().is_root() {
            ensure!(
                uid == geteuid().as_raw(),
                "{name} belongs to another user; choose another --data-dir"
            );
            return Ok(Self::Current);
        }
        ensure!(
            uid != 0,
            "{name} belongs to root, and PostgreSQL cannot run as root; give it to another user \
             with chown -R"
        );
        Ok(Self::Other { uid, gid })
    }

    pub fn give(self, path: &Path) -> io::Result<()> {
        match self {
            Self::Current => Ok(()),
            Self::Other { uid, gid } => lchown(path, Some(uid), Some(gid)),
        }
    }

    /// Runs a PostgreSQL program as this user, untouched by the caller's `PG*` and locale.
    pub fn command(self, program: &Path) -> Command {
        let mut command = Command::new(program);
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(name);
            }
        }
        command.env("LC_ALL", "C").current_dir("/");
        // Ctrl-C reaches the terminal's whole process group, and the coordinator must drain first.
        command.process_group(0).stdin(Stdio::null());
        if let Self::Other { uid, gid } = self {
            command.uid(uid).gid(gid);
        }
        command
    }

    /// Passes on `opened`, the folder at the canonical path `dir`, with any lock that it holds.
    ///
    /// Where this user cannot follow the path, as under `/root`, Linux lets it in through the
    /// descriptor. No parent folder has to be opened up for that.
    pub fn share(self, dir: &Path, opened: File) -> anyhow::Result<SharedDir> {
        fcntl(&opened, FcntlArg::F_SETFD(FdFlag::empty()))?;
        let mut path = dir.to_owned();
        if dir.as_os_str().len() > LONGEST_PATH || !self.can_reach(dir) {
            path = PathBuf::from(format!("/proc/self/fd/{}", opened.as_raw_fd()));
            ensure!(
                path.is_dir(),
                "PostgreSQL's user cannot reach {}; choose a --data-dir with a short path that \
                 every user may enter",
                dir.display()
            );
        }
        Ok(SharedDir {
            path,
            _inherited: opened,
        })
    }

    fn can_reach(self, dir: &Path) -> bool {
        let Self::Other { uid, gid } = self else {
            return true;
        };
        let may_enter = |folder: fs::Metadata| {
            let bit = match (folder.uid() == uid, folder.gid() == gid) {
                (true, _) => 0o100,
                (false, true) => 0o010,
                (false, false) => 0o001,
            };
            folder.mode() & bit != 0
        };
        dir.ancestors()
            .all(|folder| fs::metadata(folder).is_ok_and(may_enter))
    }
}
