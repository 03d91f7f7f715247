//! Rows of Native values, for Diesel's own decoders.

use std::{num::NonZeroU32, ops::Range, sync::Arc};

use diesel::{
    pg::{Pg, PgValue, TypeOidLookup},
    row::{Field, PartialRow, Row, RowIndex, RowSealed},
};
use txcoord_proto::v1::{self as pb, value::Kind};

pub struct PgRow {
    columns: Arc<[Column]>,
    values: Vec<pb::Value>,
}

struct Column(pb::Column);

impl TypeOidLookup for Column {
    fn lookup(&self) -> NonZeroU32 {
        NonZeroU32::new(self.0.type_id).unwrap_or(NonZeroU32::MAX)
    }
}

impl PgRow {
    pub(super) fn all(result: pb::ResultSet) -> impl Iterator<Item = Self> {
        let columns: Arc<[Column]> = result.columns.into_iter().map(Column).collect();
        result.rows.into_iter().map(move |row| Self {
            columns: Arc::clone(&columns),
            values: row.values,
        })
    }
}

impl RowSealed for PgRow {}

impl<'row> Row<'row, Pg> for PgRow {
    type Field<'field>
        = PgField<'field>
    where
        'row: 'field;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        self.values.len()
    }

    fn get<'field, I>(&'field self, index: I) -> Option<PgField<'field>>
    where
        'row: 'field,
        Self: RowIndex<I>,
    {
        let index = self.idx(index)?;
        Some(PgField {
            column: self.columns.get(index)?,
            value: self.values.get(index)?,
        })
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new(self, range)
    }
}

impl RowIndex<usize> for PgRow {
    fn idx(&self, index: usize) -> Option<usize> {
        (index < self.values.len()).then_some(index)
    }
}

impl RowIndex<&str> for PgRow {
    fn idx(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.0.name == name)
    }
}

pub struct PgField<'row> {
    column: &'row Column,
    value: &'row pb::Value,
}

impl<'row> Field<'row, Pg> for PgField<'row> {
    fn field_name(&self) -> Option<&str> {
        Some(&self.column.0.name)
    }

    fn value(&self) -> Option<PgValue<'_>> {
        match &self.value.kind {
            Some(Kind::NativeValue(native)) => Some(PgValue::new(&native.data, self.column)),
            _ => None,
        }
    }
}
