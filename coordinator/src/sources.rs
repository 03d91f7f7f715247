//! The server's data sources, by name.

use anyhow::{Context, ensure};
use txcoord_workers::{DataSource, SourceSettings};

use crate::{
    model::{Error, SourceId},
    server::Database,
};

/// The first is the primary.
pub struct Sources(Vec<(String, DataSource)>);

impl Sources {
    pub async fn open(databases: &[Database], settings: SourceSettings) -> anyhow::Result<Self> {
        ensure!(databases.len() == 1, "give exactly one --database-url");
        let mut sources = Vec::new();
        for Database { name, url } in databases {
            let source = DataSource::open(url, settings)
                .await
                .with_context(|| format!("data source {name}"))?;
            sources.push((name.clone(), source));
        }
        Ok(Self(sources))
    }

    pub fn get(&self, id: SourceId) -> &DataSource {
        &self.0[id.0].1
    }

    pub fn name(&self, id: SourceId) -> &str {
        &self.0[id.0].0
    }

    pub fn iter(&self) -> impl Iterator<Item = &DataSource> {
        self.0.iter().map(|(_, source)| source)
    }

    /// An empty name means `default`.
    pub fn resolve(&self, name: &str, default: SourceId) -> Result<SourceId, Error> {
        if name.is_empty() {
            return Ok(default);
        }
        self.0
            .iter()
            .position(|(known, _)| known == name)
            .map(SourceId)
            .ok_or_else(|| {
                let known: Vec<&str> = self.0.iter().map(|(known, _)| known.as_str()).collect();
                Error::invalid(
                    "data_source",
                    format_args!("there is no {name:?}; this server has {}", known.join(", ")),
                )
            })
    }
}
