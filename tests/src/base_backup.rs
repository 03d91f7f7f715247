//! Copies a running PostgreSQL cluster. Some packages of PostgreSQL have no `pg_basebackup`.

use std::{fs, path::Path, process::Command, thread};

use crate::database::Direct;

/// Copies the data folder `from`, of the cluster at `url`, to `to`. Returns the backup's label.
pub(crate) fn copy(url: &str, from: &Path, to: &Path) -> String {
    // On a thread of its own, as the caller may be inside a runtime.
    let on_thread = || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build().expect("start a runtime");
        runtime.block_on(back_up(url, from, to))
    };
    thread::scope(|scope| scope.spawn(on_thread).join()).expect("copy the cluster")
}

async fn back_up(url: &str, from: &Path, to: &Path) -> String {
    let primary = Direct::connect(url).await;
    let is_renamed = "select to_regproc('pg_backup_start') is not null";
    let (start, stop) = if primary.run(is_renamed).await == ["t"] {
        ("pg_backup_start('copy', true)", "pg_backup_stop(false)")
    } else {
        (
            "pg_start_backup('copy', true, false)",
            "pg_stop_backup(false, false)",
        )
    };
    // The slot keeps the log from being recycled meanwhile, and ends with this session.
    let slot =
        "select pg_create_physical_replication_slot('copy_' || pg_backend_pid(), true, true)";
    primary.run(&format!("{slot}; select {start}")).await;
    copy_files(from, to);
    let label = primary.run(&format!("select labelfile from {stop}")).await;
    copy_files(&from.join("pg_wal"), &to.join("pg_wal"));
    fs::remove_file(to.join("postmaster.pid")).expect("remove the primary's pid");
    label.concat()
}

fn copy_files(from: &Path, to: &Path) {
    let mut cp = Command::new("cp");
    let output = cp.env("LC_ALL", "C").arg("-aT").args([from, to]).output();
    let errors = String::from_utf8_lossy(&output.expect("run cp").stderr).into_owned();
    // The server may delete a file during the copy, and its log then says so.
    let is_harmless = |line: &str| line.ends_with("No such file or directory");
    assert!(errors.lines().all(is_harmless), "{errors}");
}
