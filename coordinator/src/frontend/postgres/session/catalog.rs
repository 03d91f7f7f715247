//! A client's prepared statements and portals, by its own names.

use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use txcoord_workers::relay::{ClientSql, Prepared};

use crate::{frontend::postgres::command::Command, model::Error};

/// What an entry counts for beyond its text.
const ENTRY_BYTES: usize = 512;

#[derive(Clone)]
pub(super) enum Statement {
    Database(Arc<Prepared>),
    Local(Arc<Local>),
}

/// A statement that txcoord answers.
pub(super) struct Local {
    pub command: Command,
    pub text: Bytes,
    pub types: Vec<u32>,
}

#[derive(Clone)]
pub(super) struct Portal {
    pub target: Target,
    /// A Bind's parameters and formats, where they will be needed.
    pub arguments: Bytes,
    /// How many savepoints it was made under.
    pub level: usize,
    /// It may still give rows.
    pub is_open: bool,
}

#[derive(Clone)]
pub(super) enum Target {
    /// With its name in the database's session.
    Database(Bytes, Arc<ClientSql>),
    Local(Arc<Local>),
}

/// What a name meant before a change.
pub(super) enum Undo {
    Statement(Bytes, Option<Statement>),
    Portal(Bytes, Option<Portal>),
}

pub(super) struct Catalog {
    statements: FxHashMap<Bytes, Statement>,
    portals: FxHashMap<Bytes, Portal>,
    bytes: usize,
    max_bytes: usize,
    /// SQL's `PREPARE` may have made statements that only the database knows.
    pub has_sql_statements: bool,
}

impl Statement {
    fn size(&self) -> usize {
        ENTRY_BYTES
            + match self {
                Self::Database(prepared) => {
                    2 * prepared.sql.bytes().len() + 8 * prepared.types.len()
                }
                Self::Local(local) => 2 * local.text.len() + 4 * local.types.len(),
            }
    }
}

impl Portal {
    fn size(&self) -> usize {
        let text = match &self.target {
            Target::Database(_, sql) => sql.bytes().len(),
            Target::Local(local) => local.text.len(),
        };
        ENTRY_BYTES + text + self.arguments.len()
    }
}

impl Catalog {
    pub fn new(max_message_bytes: usize) -> Self {
        Self {
            statements: FxHashMap::default(),
            portals: FxHashMap::default(),
            bytes: 0,
            max_bytes: 4 * max_message_bytes.max(1 << 20),
            has_sql_statements: false,
        }
    }

    pub fn check_room(&self) -> Result<(), Error> {
        if self.bytes <= self.max_bytes {
            return Ok(());
        }
        let message = format!(
            "this connection's prepared statements and portals take more than {} bytes; close some",
            self.max_bytes
        );
        Err(Error::limit("prepared_statements", message))
    }

    pub fn statement(&self, name: &[u8]) -> Option<&Statement> {
        self.statements.get(name)
    }

    pub fn portal(&mut self, name: &[u8]) -> Option<&mut Portal> {
        self.portals.get_mut(name)
    }

    pub fn set_statement(&mut self, name: Bytes, statement: Option<Statement>) -> Undo {
        self.bytes += statement.as_ref().map_or(0, Statement::size);
        let earlier = match statement {
            Some(statement) => self.statements.insert(name.clone(), statement),
            None => self.statements.remove(&name),
        };
        self.bytes -= earlier.as_ref().map_or(0, Statement::size);
        Undo::Statement(name, earlier)
    }

    pub fn set_portal(&mut self, name: Bytes, portal: Option<Portal>) -> Undo {
        self.bytes += portal.as_ref().map_or(0, Portal::size);
        let earlier = match portal {
            Some(portal) => self.portals.insert(name.clone(), portal),
            None => self.portals.remove(&name),
        };
        self.bytes -= earlier.as_ref().map_or(0, Portal::size);
        Undo::Portal(name, earlier)
    }

    pub fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Statement(name, earlier) => self.set_statement(name, earlier),
            Undo::Portal(name, earlier) => self.set_portal(name, earlier),
        };
    }

    /// The unnamed statement stays, as on PostgreSQL.
    pub fn deallocate_all(&mut self) {
        let named = self.statements.extract_if(|name, _| !name.is_empty());
        self.bytes -= named.map(|(_, statement)| statement.size()).sum::<usize>();
    }

    pub fn close_portals(&mut self) {
        self.close_portals_from(0);
    }

    /// Closes those made under at least `level` savepoints.
    pub fn close_portals_from(&mut self, level: usize) {
        self.close_portals_if(|portal| portal.level >= level);
    }

    pub fn close_database_portals(&mut self) {
        self.close_portals_if(|portal| matches!(portal.target, Target::Database(..)));
    }

    fn close_portals_if(&mut self, is_closed: impl Fn(&Portal) -> bool) {
        let closed = self.portals.extract_if(|_, portal| is_closed(portal));
        self.bytes -= closed.map(|(_, portal)| portal.size()).sum::<usize>();
    }

    pub fn release_savepoints(&mut self, kept: usize) {
        self.portals
            .values_mut()
            .for_each(|portal| portal.level = portal.level.min(kept));
    }

    /// Whether a portal in the database may still give rows.
    pub fn has_open_portal(&self) -> bool {
        let is_open =
            |portal: &Portal| portal.is_open && matches!(portal.target, Target::Database(..));
        self.portals.values().any(is_open)
    }
}
