//! What an examination of a database finds: whatever weakens a guarantee or blocks a feature.

/// The monitor's connection, and one to confirm a lost commit.
const BESIDE_POOL: usize = 2;

/// What the server will ask of one data source.
#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub pool_size: usize,
    /// Zero unless the ledger is in this database.
    pub ledger_connections: usize,
    /// There are other data sources.
    pub two_phase: bool,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub topic: &'static str,
    pub fact: String,
    /// Given for a warning only.
    pub remedy: Option<String>,
}

#[derive(Debug, Default)]
pub struct Findings {
    pub list: Vec<Finding>,
    /// How many more connections the database would take now, if that can be told.
    pub free_connections: Option<usize>,
}

impl Findings {
    pub fn ok(&mut self, topic: &'static str, fact: impl Into<String>) {
        self.list.push(Finding {
            topic,
            fact: fact.into(),
            remedy: None,
        });
    }

    pub fn warn(
        &mut self,
        topic: &'static str,
        fact: impl Into<String>,
        remedy: impl Into<String>,
    ) {
        self.list.push(Finding {
            topic,
            fact: fact.into(),
            remedy: Some(remedy.into()),
        });
    }

    /// Reports a topic as sound, unless it has had a warning.
    pub fn otherwise_ok(&mut self, topic: &'static str, fact: impl Into<String>) {
        if self.list.iter().all(|finding| finding.topic != topic) {
            self.ok(topic, fact);
        }
    }

    /// Each limit is a setting's name, and how many more connections it allows beside the monitor's.
    pub(crate) fn note_connection_limits(
        &mut self,
        limits: impl IntoIterator<Item = (&'static str, i64)>,
        needs: Needs,
    ) {
        let Some((setting, free)) = limits.into_iter().min_by_key(|(_, free)| *free) else {
            return;
        };
        let free = usize::try_from(free).unwrap_or(0);
        self.free_connections = Some(free);
        let wanted = needs.pool_size + needs.ledger_connections + BESIDE_POOL;
        let left = free + 1;
        let fact = format!("{setting} leaves {left} connections, and txcoord may use {wanted}");
        if left < wanted {
            let fact = format!("{fact}, so calls will wait for fewer than --pool-size");
            let remedy = format!("raise {setting}, or lower --pool-size");
            self.warn("connections", fact, remedy);
        } else {
            self.ok("connections", fact);
        }
    }
}
