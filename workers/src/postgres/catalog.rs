//! What one connection knows of PostgreSQL's types.

use std::sync::Arc;

use postgres_protocol::Oid;
use rustc_hash::FxHashMap;
use tokio_postgres::types::{Kind, Type};

use super::wire::{Wire, out_of_step};
use crate::{Fault, ResultForm};

/// Each temporary table makes a type, so the map must not grow for ever.
const MAX_TYPES: usize = 4096;

/// Their text depends on settings, or is of no use.
const ALWAYS_NATIVE: [Type; 5] = [
    Type::INTERVAL,
    Type::TIMETZ,
    Type::VOID,
    Type::INT2_VECTOR,
    Type::OID_VECTOR,
];

/// For each type: its name, its class, its array element or domain base, its array delimiter,
/// whether it has a binary form, and the other types that its values contain.
const LOOKUP: &str = "SELECT t.oid, t.typname, \
    CASE WHEN t.typtype = 'b' AND t.typoutput = 'pg_catalog.array_out'::pg_catalog.regproc THEN 'a' ELSE t.typtype::text END, \
    CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.typelem END, \
    t.typdelim, t.typsend::oid <> 0 AND t.typreceive::oid <> 0, \
    pg_catalog.array_to_string(ARRAY( \
        SELECT atttypid FROM pg_catalog.pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped \
        UNION SELECT rngsubtype FROM pg_catalog.pg_range WHERE rngtypid = t.oid), ' ') \
    FROM pg_catalog.pg_type t WHERE t.oid IN";

#[derive(Debug)]
pub(super) struct PgType {
    pub oid: Oid,
    pub name: String,
    pub layout: Layout,
    /// It and everything in it can travel in binary.
    pub binary: bool,
    /// What separates values of this type in an array literal.
    pub delimiter: u8,
    /// False for a stand-in for a type that has not been looked up.
    pub known: bool,
}

impl PgType {
    /// Whether its values are asked for in text.
    pub fn comes_as_text(&self, form: ResultForm) -> bool {
        let has_no_kind = match &self.layout {
            Layout::Native => !ALWAYS_NATIVE.iter().any(|kept| kept.oid() == self.oid),
            Layout::Array(element) => element.comes_as_text(form),
            _ => false,
        };
        !self.binary || (form == ResultForm::Text && has_no_kind)
    }
}

/// How a type's values map to `Value`.
#[derive(Clone, Debug)]
pub(super) enum Layout {
    Bool,
    Int,
    /// An unsigned 32-bit number.
    Oid,
    Float,
    Numeric,
    Text,
    Bytes,
    Uuid,
    Json,
    Jsonb,
    Date,
    Time,
    Timestamp,
    Timestamptz,
    Array(Arc<PgType>),
    Native,
}

/// A row of `LOOKUP`.
struct Definition {
    name: String,
    class: String,
    inner: Oid,
    delimiter: u8,
    binary: bool,
    parts: Vec<Oid>,
}

#[derive(Default)]
pub(super) struct Catalog {
    types: FxHashMap<Oid, Arc<PgType>>,
}

impl Catalog {
    pub fn get(&mut self, oid: Oid) -> Arc<PgType> {
        self.build(oid, &mut FxHashMap::default())
    }

    pub fn clear(&mut self) {
        self.types.clear();
    }

    /// Looks up those of `oids` that are new. It asks on the caller's own connection, which alone
    /// sees a type that the open transaction made.
    pub async fn load(&mut self, oids: Vec<Oid>, wire: &mut Wire) -> Result<(), Fault> {
        if self.types.len() > MAX_TYPES {
            self.clear();
        }
        let mut found = FxHashMap::default();
        let mut wanted = oids.clone();
        loop {
            wanted.retain(|oid| {
                *oid != 0
                    && Type::from_oid(*oid).is_none()
                    && !self.types.contains_key(oid)
                    && !found.contains_key(oid)
            });
            if wanted.is_empty() {
                break;
            }
            let list: Vec<String> = wanted.drain(..).map(|oid| format!("'{oid}'")).collect();
            let sql = format!("{LOOKUP} ({})", list.join(","));
            for row in wire.query(&sql).await? {
                let (oid, definition) = parse_definition(row).ok_or_else(out_of_step)?;
                wanted.extend(&definition.parts);
                found.insert(oid, definition);
            }
        }
        for oid in oids {
            self.build(oid, &mut found);
        }
        Ok(())
    }

    fn build(&mut self, oid: Oid, found: &mut FxHashMap<Oid, Definition>) -> Arc<PgType> {
        if let Some(known) = self.types.get(&oid) {
            return Arc::clone(known);
        }
        let built = if let Some(built_in) = Type::from_oid(oid) {
            self.built_in(&built_in)
        } else if let Some(definition) = found.remove(&oid) {
            let parts = definition.parts.iter();
            let parts: Vec<_> = parts.map(|part| self.build(*part, found)).collect();
            let layout = match definition.class.as_str() {
                "e" => Layout::Text,
                "d" => self.build(definition.inner, found).layout.clone(),
                "a" => Layout::Array(self.build(definition.inner, found)),
                _ => Layout::Native,
            };
            let binary = definition.binary && parts.iter().all(|part| part.binary);
            PgType {
                oid,
                name: definition.name,
                layout,
                binary,
                delimiter: definition.delimiter,
                known: true,
            }
        } else {
            return Arc::new(PgType {
                oid,
                name: format!("oid {oid}"),
                layout: Layout::Native,
                binary: true,
                delimiter: b',',
                known: false,
            });
        };
        Arc::clone(self.types.entry(oid).or_insert(Arc::new(built)))
    }

    fn built_in(&mut self, kind: &Type) -> PgType {
        let layout = match *kind {
            Type::BOOL => Layout::Bool,
            Type::INT2 | Type::INT4 | Type::INT8 => Layout::Int,
            Type::OID => Layout::Oid,
            Type::FLOAT4 | Type::FLOAT8 => Layout::Float,
            Type::NUMERIC => Layout::Numeric,
            Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::CHAR | Type::UNKNOWN => {
                Layout::Text
            }
            Type::BYTEA => Layout::Bytes,
            Type::UUID => Layout::Uuid,
            Type::JSON => Layout::Json,
            Type::JSONB => Layout::Jsonb,
            Type::DATE => Layout::Date,
            Type::TIME => Layout::Time,
            Type::TIMESTAMP => Layout::Timestamp,
            Type::TIMESTAMPTZ => Layout::Timestamptz,
            Type::INT2_VECTOR | Type::OID_VECTOR => Layout::Native,
            _ => match kind.kind() {
                Kind::Array(element) => Layout::Array(self.get(element.oid())),
                _ => Layout::Native,
            },
        };
        let binary = match &layout {
            Layout::Array(element) => element.binary,
            _ => !matches!(*kind, Type::ACLITEM | Type::GTS_VECTOR),
        };
        let delimiter = if *kind == Type::BOX { b';' } else { b',' };
        PgType {
            oid: kind.oid(),
            name: kind.name().to_owned(),
            layout,
            binary,
            delimiter,
            known: true,
        }
    }
}

fn parse_definition(row: Vec<String>) -> Option<(Oid, Definition)> {
    let [oid, name, class, inner, delimiter, binary, parts] = <[String; 7]>::try_from(row).ok()?;
    let inner: Oid = inner.parse().ok()?;
    let parts = parts.split_whitespace();
    let mut parts: Vec<Oid> = parts.filter_map(|part| part.parse().ok()).collect();
    if matches!(class.as_str(), "a" | "d") {
        parts.push(inner);
    }
    let definition = Definition {
        name,
        class,
        inner,
        delimiter: delimiter.bytes().next().unwrap_or(b','),
        binary: binary == "t",
        parts,
    };
    Some((oid.parse().ok()?, definition))
}
