//! The bounded set of statements prepared on one connection, and how far each is trusted.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use lru::LruCache;
use postgres_protocol::Oid;
use txcoord_proto::packed::{Column, Value};

use super::{
    Postgres,
    catalog::{Catalog, PgType},
    internal_statements::InternalStatements,
    numbers::Size,
    values::natural_type,
    wire::Wire,
};
use crate::{Sql, sql::Effect};

/// Schema checks see a changed table, but not a changed function. So a statement this old is parsed
/// again, in the round trip that runs it.
const MAX_AGE: Duration = Duration::from_secs(1);

/// Longer SQL is nearly always generated for one use, and would pin much memory.
const MAX_KEPT_SQL: usize = 64 * 1024;

/// A statement as the server prepared it.
pub(super) struct Prepared {
    pub name: String,
    pub form: Form,
    /// The natural type of each value that it was prepared for.
    pub value_types: Vec<Oid>,
    /// For each value, the numbers that its place was typed for.
    pub sizes: Vec<Size>,
    /// No value's type affected the rest of the statement, so any value may be NULL instead.
    pub plain: bool,
    pub params: Vec<Arc<PgType>>,
    pub shape: Arc<Shape>,
    pub schema_checks: Vec<String>,
    /// Its latest traced round trip was too short to be worth timing statement by statement.
    pub was_quick: AtomicBool,
}

impl Prepared {
    fn queue_close(&self, wire: &mut Wire) -> io::Result<()> {
        std::iter::once(&self.name)
            .chain(&self.schema_checks)
            .try_for_each(|name| wire.queue_close(name))
    }
}

/// What is sent in a Parse message.
#[derive(Clone)]
pub(super) struct Form {
    /// The SQL, if its placeholders had to be renumbered.
    pub rewritten: Option<String>,
    /// For each placeholder, the index of the caller's value.
    pub sources: Vec<usize>,
    /// For each placeholder, its type, or 0 for the server to infer one.
    pub declared: Vec<Oid>,
}

impl Form {
    pub fn text<'a>(&'a self, sql: &'a Sql) -> &'a str {
        self.rewritten.as_deref().unwrap_or(&sql.text)
    }
}

/// A result's columns.
pub(super) struct Shape {
    pub columns: Vec<Column>,
    pub types: Vec<Arc<PgType>>,
}

impl Shape {
    pub fn of(columns: Vec<(String, Oid)>, catalog: &mut Catalog) -> Arc<Self> {
        let describe = |(name, oid)| {
            let kind = catalog.get(oid);
            let column = Column {
                name,
                type_name: kind.name.clone(),
                type_id: kind.oid,
            };
            (column, kind)
        };
        let (columns, types) = columns.into_iter().map(describe).unzip();
        Arc::new(Self { columns, types })
    }
}

struct Entry {
    prepared: Arc<Prepared>,
    parsed_at: Instant,
    schema_version: u64,
    verified_in: u64,
}

/// A cached statement, and what to do before relying on it.
pub(super) struct Hit {
    pub prepared: Arc<Prepared>,
    pub parse_again: bool,
    /// It has run in this transaction, whose locks keep its tables as they are.
    pub verified: bool,
}

impl Hit {
    pub fn pending_schema_checks(&self) -> &[String] {
        match self.verified {
            true => &[],
            false => &self.prepared.schema_checks,
        }
    }
}

pub(super) struct StatementCache {
    entries: LruCache<String, Entry>,
    capacity: usize,
    single_use: Vec<String>,
    /// Starts every name. It is random, so that even in a session that others have used, a name
    /// cannot mean their statement.
    prefix: String,
    names_issued: u64,
    /// Changes whenever locks are released or names may resolve differently.
    epoch: u64,
    /// Shared by all the connections of a pool.
    schema_version: Arc<AtomicU64>,
    pub internal: InternalStatements,
    pub catalog: Catalog,
}

impl StatementCache {
    pub fn new(database: &Postgres, id_marking: Option<String>, standby: bool) -> Self {
        let prefix = format!("txcoord_{:016x}", rand::random::<u64>());
        Self {
            internal: InternalStatements::new(&prefix, id_marking, standby),
            prefix,
            entries: LruCache::unbounded(),
            capacity: database.statement_cache_size,
            single_use: Vec::new(),
            names_issued: 0,
            epoch: 0,
            schema_version: Arc::clone(&database.schema_version),
            catalog: Catalog::default(),
        }
    }

    pub fn schema_version(&self) -> u64 {
        self.schema_version.load(Ordering::Relaxed)
    }

    /// Has every connection of the pool parse its statements again.
    pub fn announce_schema_change(&self) {
        self.schema_version.fetch_add(1, Ordering::Relaxed);
    }

    /// Finds the statement for these values. The caller must do as the hit says, or remove it.
    pub fn take_hit(&mut self, sql: &Sql, values: &[Value], schema_version: u64) -> Option<Hit> {
        let entry = self.entries.get_mut(&sql.text)?;
        let suits = |(value, (oid, size)): (&Value, (&Oid, &Size))| {
            (value.kind.is_none() && entry.prepared.plain)
                || (natural_type(value) == *oid && size.takes(value))
        };
        let Prepared {
            value_types, sizes, ..
        } = &*entry.prepared;
        if values.len() != value_types.len()
            || !values.iter().zip(value_types.iter().zip(sizes)).all(suits)
        {
            return None;
        }
        let verified = std::mem::replace(&mut entry.verified_in, self.epoch) == self.epoch;
        // The server does not notice when the columns of a FETCH or an EXECUTE change.
        let parse_again = !verified
            && (sql.effect != Effect::Rows
                || sql.literals_may_drift
                || entry.schema_version != schema_version
                || entry.parsed_at.elapsed() > MAX_AGE);
        if parse_again {
            entry.parsed_at = Instant::now();
            entry.schema_version = schema_version;
        }
        Some(Hit {
            prepared: Arc::clone(&entry.prepared),
            parse_again,
            verified,
        })
    }

    pub fn was_quick(&self, sql: &Sql) -> bool {
        let entry = self.entries.peek(&sql.text);
        entry.is_some_and(|entry| entry.prepared.was_quick.load(Ordering::Relaxed))
    }

    pub fn insert(&mut self, sql: &Sql, prepared: Prepared, schema_version: u64) {
        let guessed = prepared.shape.types.iter().any(|column| !column.known);
        if guessed || self.capacity == 0 || sql.text.len() > MAX_KEPT_SQL {
            self.single_use.push(sql.text.clone());
        }
        let entry = Entry {
            prepared: Arc::new(prepared),
            parsed_at: Instant::now(),
            schema_version,
            verified_in: self.epoch,
        };
        self.entries.put(sql.text.clone(), entry);
    }

    /// Makes room for a statement, and names it. Names are never reused.
    pub fn reserve(&mut self, wire: &mut Wire) -> io::Result<String> {
        if self.entries.len() >= self.capacity
            && let Some((_, oldest)) = self.entries.pop_lru()
        {
            oldest.prepared.queue_close(wire)?;
        }
        self.names_issued += 1;
        Ok(format!("{}_{}", self.prefix, self.names_issued))
    }

    pub fn remove(&mut self, text: &str, wire: &mut Wire) -> io::Result<Option<Arc<Prepared>>> {
        let Some(entry) = self.entries.pop(text) else {
            return Ok(None);
        };
        entry.prepared.queue_close(wire)?;
        Ok(Some(entry.prepared))
    }

    pub fn drop_single_use(&mut self, wire: &mut Wire) -> io::Result<()> {
        while let Some(text) = self.single_use.pop() {
            self.remove(&text, wire)?;
        }
        Ok(())
    }

    pub fn clear(&mut self, wire: &mut Wire) -> io::Result<()> {
        self.internal.forget();
        while let Some((_, entry)) = self.entries.pop_lru() {
            entry.prepared.queue_close(wire)?;
        }
        Ok(())
    }

    /// Makes every statement count as not yet verified.
    pub fn distrust(&mut self) {
        self.epoch += 1;
    }
}
