//! libpq's password file: lines of `host:port:database:user:password`.

use std::{
    env, fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use super::hosts::Host;
use crate::encoding;

/// Where libpq is built to look for sockets. A line for `localhost` covers them.
const USUAL_SOCKET_DIRECTORIES: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

/// The host's password, or why there is none. That matters only if the server asks for one.
pub(super) fn look_up(
    named: Option<&str>,
    host: &Host,
    database: &str,
    user: &str,
) -> Result<String, String> {
    let path = named
        .map(PathBuf::from)
        .or_else(|| env::var_os("PGPASSFILE").map(PathBuf::from))
        .or_else(|| Some(env::home_dir()?.join(".pgpass")))
        .ok_or("there is no password file")?;
    let find = || {
        let is_local = USUAL_SOCKET_DIRECTORIES.contains(&host.name.as_str());
        let port = host.port.to_string();
        let password = encoding::lines(&read(&path)?)
            .filter(|line| !line.starts_with('#'))
            .find_map(|line| {
                password_in(line, [&host.name, &port, database, user]).or_else(|| {
                    password_in(line, ["localhost", &port, database, user]).filter(|_| is_local)
                })
            });
        match password {
            None => Err("no line matches the host, port, database and user".to_owned()),
            Some(password) if password.contains(char::REPLACEMENT_CHARACTER) => {
                Err("the matching line is not UTF-8".to_owned())
            }
            Some(password) => Ok(password),
        }
    };
    find().map_err(|problem| format!("password file {}: {problem}", path.display()))
}

fn read(path: &Path) -> Result<String, String> {
    let metadata = fs::metadata(path).map_err(|error| error.to_string())?;
    if !metadata.is_file() {
        return Err("it is not a plain file".into());
    }
    if metadata.permissions().mode() & 0o077 != 0 {
        return Err("others have access to it; run chmod 600 on it".into());
    }
    let bytes = fs::read(path).map_err(|error| error.to_string())?;
    let (Ok(text) | Err(text)) = encoding::decode(&bytes);
    Ok(text)
}

fn password_in(line: &str, wanted: [&str; 4]) -> Option<String> {
    let mut rest = line;
    for value in wanted {
        let (field, after) = split_field(rest);
        if !rest.starts_with("*:") && field != value {
            return None;
        }
        rest = after?;
    }
    Some(split_field(rest).0)
}

/// The first field without its backslashes, and what follows its colon.
fn split_field(text: &str) -> (String, Option<&str>) {
    let (mut field, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        field.push(match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => characters.next().unwrap_or('\\'),
            plain => plain,
        });
    }
    (field, None)
}
