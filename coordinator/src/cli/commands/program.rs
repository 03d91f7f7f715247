//! Reads the file of `txcoord run`.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, anyhow, ensure};
use prost::Message;
use prost_reflect::DynamicMessage;
use serde::de::IgnoredAny;
use serde_path_to_error::Track;
use txcoord_proto::v1::{Program, RunRequest};
use txcoord_workers::encoding;

use super::json;

/// The largest that --max-message-size can be.
const MAX_BYTES: u64 = 1 << 30;

pub(super) fn read(path: &Path) -> anyhow::Result<RunRequest> {
    let (name, text) = if path == Path::new("-") {
        ("stdin".to_owned(), read_text(io::stdin().lock()))
    } else {
        let file = File::open(path).map_err(anyhow::Error::new);
        (path.display().to_string(), file.and_then(read_text))
    };
    let text = text.with_context(|| format!("cannot read {name}"))?;
    parse(&text).context(name)
}

/// Strictly, since a character that was guessed at would be written to the database.
fn read_text(source: impl Read) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let length = source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(length as u64 <= MAX_BYTES, "it is larger than 1 GiB");
    encoding::decode(&bytes).map_err(|_| anyhow!("its encoding is not known; save it as UTF-8"))
}

fn parse(text: &str) -> anyhow::Result<RunRequest> {
    ensure!(!text.trim().is_empty(), "it is empty");
    let keys: HashMap<String, IgnoredAny> =
        serde_json::from_str(text).context("not a JSON object")?;
    if keys.contains_key("program") {
        return message(text);
    }
    Ok(RunRequest {
        program: Some(message::<Program>(text)?),
        ..RunRequest::default()
    })
}

fn message<M: Message + Default>(text: &str) -> anyhow::Result<M> {
    let (mut reader, mut track) = (serde_json::Deserializer::from_str(text), Track::new());
    let tracked = serde_path_to_error::Deserializer::new(&mut reader, &mut track);
    match DynamicMessage::deserialize(json::descriptor::<M>()?, tracked) {
        Ok(dynamic) => Ok(dynamic.transcode_to()?),
        Err(error) => Err(match track.path() {
            path if path.iter().len() == 0 => anyhow!(error),
            path => anyhow!("{path}: {error}"),
        }),
    }
}
