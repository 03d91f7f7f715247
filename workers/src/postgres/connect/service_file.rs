//! libpq's connection service file: named sets of parameters.

use std::{env, fs, io, path::PathBuf};

use crate::{ConnectError, connect::url::is_parameter_name, encoding};

/// The service's parameters, from the user's file or else the system's.
pub(super) fn read(service: &str) -> Result<Vec<(String, String)>, ConnectError> {
    let named = env::var_os("PGSERVICEFILE").map(PathBuf::from);
    let own = || Some(env::home_dir()?.join(".pg_service.conf"));
    let system = env::var_os("PGSYSCONFDIR").map(|dir| PathBuf::from(dir).join("pg_service.conf"));
    let mut searched = Vec::new();
    for path in [named.clone().or_else(own), system].into_iter().flatten() {
        let unusable = |problem: &dyn std::fmt::Display| {
            let path = path.display();
            ConnectError::new(format!("cannot use the service file {path}: {problem}"))
        };
        match fs::read(&path) {
            Ok(bytes) => {
                let (Ok(text) | Err(text)) = encoding::decode(&bytes);
                if let Some(found) = section(&text, service).map_err(|why| unusable(&why))? {
                    return Ok(found);
                }
            }
            Err(error)
                if error.kind() == io::ErrorKind::NotFound && named.as_ref() != Some(&path) => {}
            Err(error) => return Err(unusable(&error)),
        }
        searched.push(path.display().to_string());
    }
    Err(ConnectError::new(format!(
        "the service {service} is not defined in {}",
        searched.join(" or ")
    )))
}

/// The error quotes no line, since any may hold a password.
fn section(text: &str, service: &str) -> Result<Option<Vec<(String, String)>>, String> {
    let mut lines = (1..).zip(encoding::lines(text).map(str::trim));
    let header = format!("[{service}]");
    if !lines.any(|(_, line)| line.starts_with(&header)) {
        return Ok(None);
    }
    lines
        .take_while(|(_, line)| !line.starts_with('['))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(number, line)| {
            let pair = line.split_once('=');
            match pair.map(|(key, value)| (key.trim_end(), value.trim_start())) {
                _ if line.contains(char::REPLACEMENT_CHARACTER) => {
                    Err(format!("line {number} is not UTF-8"))
                }
                Some(("service", _)) => Err(format!("line {number} names another service")),
                Some((key, value)) if is_parameter_name(key) => Ok((key.into(), value.into())),
                _ => Err(format!("line {number} is not name=value")),
            }
        })
        .collect::<Result<_, _>>()
        .map(Some)
}
