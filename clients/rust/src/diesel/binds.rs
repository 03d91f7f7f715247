//! Turns a Diesel query into a statement with Native parameters.
//!
//! Diesel asks for the OIDs of custom types while it serializes, which cannot wait for a lookup,
//! and writes them into arrays and records. So such a query is serialized twice, with stand-in
//! OIDs that differ in every bit. Where the two results differ, the real OIDs go in later.

use diesel::{
    QueryResult,
    pg::{Pg, PgMetadataLookup, PgQueryBuilder, PgTypeMetadata},
    query_builder::{QueryBuilder, QueryFragment, bind_collector::RawBytesBindCollector},
    result::Error,
};
use txcoord_proto::v1::{self as pb, value::Kind};

use crate::{
    lock::lock,
    rows::ResultSet,
    scope::{Parent, Place},
    statement,
};

/// Gives no row for a missing type, where a cast would abort the transaction.
const LOOK_UP: &str = "select oid, typarray from pg_catalog.pg_type \
    where oid = to_regtype(concat_ws('.', quote_ident($1), quote_ident($2)))";

/// A schema, if one is given, and a name.
type TypeName = (Option<String>, String);

/// Gives type number `n` the OID `2n`, and its array `2n + 1`, both XORed with `mask`.
struct StandIns {
    types: Vec<TypeName>,
    mask: u32,
}

impl PgMetadataLookup for StandIns {
    fn lookup_type(&mut self, name: &str, schema: Option<&str>) -> PgTypeMetadata {
        let wanted = (schema.map(Into::into), name.into());
        let known = self.types.iter().position(|other| *other == wanted);
        let number = known.unwrap_or_else(|| {
            self.types.push(wanted);
            self.types.len() - 1
        }) as u32;
        PgTypeMetadata::new((2 * number) ^ self.mask, (2 * number + 1) ^ self.mask)
    }
}

pub(super) struct Query {
    pub sql: String,
    params: Vec<pb::Native>,
    custom_types: Vec<TypeName>,
    /// The parameters again, with inverted stand-ins. Empty without custom types.
    inverted: Vec<pb::Native>,
}

impl Query {
    pub fn new(source: &dyn QueryFragment<Pg>) -> QueryResult<Self> {
        let mut builder = PgQueryBuilder::default();
        source.to_sql(&mut builder, &Pg)?;
        let mut stand_ins = StandIns {
            types: Vec::new(),
            mask: 0,
        };
        let params = serialize(source, &mut stand_ins)?;
        let mut inverted = Vec::new();
        if !stand_ins.types.is_empty() {
            stand_ins.mask = u32::MAX;
            inverted = serialize(source, &mut stand_ins)?;
        }
        Ok(Self {
            sql: builder.finish(),
            params,
            custom_types: stand_ins.types,
            inverted,
        })
    }

    pub async fn into_statement(mut self, place: &Place) -> QueryResult<pb::Statement> {
        let mut real = Vec::new();
        for name in self.custom_types {
            real.extend(look_up(place, name).await?);
        }
        for (param, inverted) in self.params.iter_mut().zip(&self.inverted) {
            replace_stand_ins(param, inverted, &real);
        }
        let value = |native| pb::Value {
            kind: Some(Kind::NativeValue(native)),
        };
        Ok(pb::Statement {
            sql: self.sql,
            params: self.params.into_iter().map(value).collect(),
            native_results: true,
            ..Default::default()
        })
    }
}

fn serialize(
    source: &dyn QueryFragment<Pg>,
    stand_ins: &mut StandIns,
) -> QueryResult<Vec<pb::Native>> {
    let mut collector = RawBytesBindCollector::<Pg>::new();
    source.collect_binds(&mut collector, stand_ins, &Pg)?;
    let native = |(metadata, data): (PgTypeMetadata, Option<Vec<u8>>)| {
        Ok(pb::Native {
            type_id: metadata
                .oid()
                .map_err(|error| Error::SerializationError(error.into()))?,
            is_null: data.is_none(),
            data: data.unwrap_or_default(),
        })
    };
    collector
        .metadata
        .into_iter()
        .zip(collector.binds)
        .map(native)
        .collect()
}

fn replace_stand_ins(param: &mut pb::Native, inverted: &pb::Native, real: &[u32]) {
    let resolve = |plain: u32, inverted: u32| {
        real.get(plain as usize)
            .copied()
            .filter(|_| plain == !inverted)
    };
    let word = |data: &[u8], at: usize| Some(u32::from_be_bytes(*data.get(at..)?.first_chunk()?));
    param.type_id = resolve(param.type_id, inverted.type_id).unwrap_or(param.type_id);
    let mut at = 0;
    while let Some((plain, other)) = word(&param.data, at).zip(word(&inverted.data, at)) {
        match resolve(plain, other) {
            Some(oid) => {
                param.data[at..at + 4].copy_from_slice(&oid.to_be_bytes());
                at += 4;
            }
            None => at += 1,
        }
    }
}

async fn look_up(place: &Place, wanted: TypeName) -> QueryResult<[u32; 2]> {
    let cache = match &place.parent {
        Parent::Own(scope) => Some(&scope.type_ids),
        _ => None,
    };
    if let Some(known) = cache.and_then(|cache| lock(cache).get(&wanted).copied()) {
        return Ok(known);
    }
    let (schema, name) = &wanted;
    let query = statement::sql(LOOK_UP).bind(schema.as_deref()).bind(name);
    let mut results = statement::execute(place.clone(), vec![query.wire]).await?;
    let result = ResultSet::from_wire(results.pop().unwrap_or_default());
    let Some(row) = result.rows().first() else {
        let message = format!("the database has no type {name:?}");
        return Err(Error::SerializationError(message.into()));
    };
    let ids = [row.get(0)?, row.get(1)?];
    if let Some(cache) = cache {
        lock(cache).insert(wanted, ids);
    }
    Ok(ids)
}
