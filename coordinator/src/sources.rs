//! The server's data sources, by name, and their replicas.

use std::sync::Arc;

use anyhow::{Context, ensure};
use txcoord_workers::{DataSource, Family, Isolation, SourceSettings};

use crate::model::{Error, SourceId, excerpt};

/// `[NAME=]URL`. It has no `Debug`, so that the password cannot reach a log.
#[derive(Clone)]
pub struct DatabaseUrl {
    pub name: String,
    pub url: String,
}

/// The primary, then the other named sources, then the replicas.
pub struct Sources(Vec<Source>);

pub struct Source {
    /// A replica has the name of the source that it follows.
    pub name: Arc<str>,
    pub database: Arc<DataSource>,
    pub default_isolation: Isolation,
    pub replica_of: Option<SourceId>,
}

impl Sources {
    /// Every data source must answer now. A replica may come later.
    pub async fn open(
        databases: &[DatabaseUrl],
        replicas: &[DatabaseUrl],
        settings: SourceSettings,
    ) -> anyhow::Result<Self> {
        let mut sources = Self(Vec::new());
        for DatabaseUrl { name, url } in databases {
            let context = || format!("data source {name}");
            let database = DataSource::new(url, settings).with_context(context)?;
            sources.0.push(Source {
                name: name.as_str().into(),
                default_isolation: database.check().await.with_context(context)?,
                database: Arc::new(database),
                replica_of: None,
            });
        }
        for DatabaseUrl { name, url } in replicas {
            let replica = sources.replica(name, url, settings).await;
            sources
                .0
                .push(replica.with_context(|| format!("replica of {name}"))?);
        }
        Ok(sources)
    }

    async fn replica(
        &self,
        name: &str,
        url: &str,
        settings: SourceSettings,
    ) -> anyhow::Result<Source> {
        let id = self.find(name).with_context(|| {
            let names = self.names();
            format!("no such data source; write --replica-url NAME=URL with one of {names}")
        })?;
        let settings = SourceSettings {
            is_replica: true,
            ..settings
        };
        let (followed, database) = (&self.0[id.0], DataSource::new(url, settings)?);
        ensure!(
            followed.database.family() == Family::Postgres && database.family() == Family::Postgres,
            "only PostgreSQL replicas are supported"
        );
        if let Err(error) = database.monitor().status().await
            && error.is_shared_session()
        {
            return Err(error.into());
        }
        Ok(Source {
            name: Arc::clone(&followed.name),
            database: Arc::new(database),
            default_isolation: followed.default_isolation,
            replica_of: Some(id),
        })
    }

    pub fn get(&self, id: SourceId) -> &DataSource {
        &self.0[id.0].database
    }

    /// The one that holds the ledger.
    pub fn primary(&self) -> Arc<DataSource> {
        Arc::clone(&self.0[SourceId::PRIMARY.0].database)
    }

    pub fn describe(&self, id: SourceId) -> &Source {
        &self.0[id.0]
    }

    pub fn name(&self, id: SourceId) -> &str {
        &self.0[id.0].name
    }

    pub fn iter(&self) -> impl Iterator<Item = (SourceId, &Source)> {
        (0..).map(SourceId).zip(&self.0)
    }

    /// All but the replicas.
    pub fn named(&self) -> impl Iterator<Item = (SourceId, &Source)> {
        self.iter()
            .filter(|(_, source)| source.replica_of.is_none())
    }

    /// Only then can a commit need two phases.
    pub fn are_several(&self) -> bool {
        self.named().nth(1).is_some()
    }

    /// The first source at the same address. Such sources share their session numbers.
    pub fn server_of(&self, id: SourceId) -> SourceId {
        let address = self.get(id).address();
        let same = self
            .iter()
            .find(|(_, source)| source.database.address() == address);
        same.map_or(id, |(first, _)| first)
    }

    /// An empty name means `default`.
    pub fn resolve(&self, name: &str, default: SourceId) -> Result<SourceId, Error> {
        if name.is_empty() {
            return Ok(default);
        }
        self.find(name).ok_or_else(|| {
            let (name, names) = (excerpt(name), self.names());
            let problem = format!("there is no {name:?}; this server has {names}");
            Error::invalid("data_source", problem)
        })
    }

    pub fn find(&self, name: &str) -> Option<SourceId> {
        self.named()
            .find(|(_, source)| &*source.name == name)
            .map(|(id, _)| id)
    }

    pub fn names(&self) -> String {
        let names = self.named().map(|(_, source)| &*source.name);
        names.collect::<Vec<_>>().join(", ")
    }
}
