//! Lays text out by the columns that it takes on a terminal.

use txcoord_proto::v1::{Value, value::Kind};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::console::printable;

/// A longer cell pushes its own row out of line, and widens no other.
const MAX_COLUMN: usize = 60;

/// One line for each row. Cells may hold any text.
pub fn align(rows: &[Vec<String>]) -> Vec<String> {
    let escape = |row: &Vec<String>| row.iter().map(|cell| printable(cell)).collect();
    let rows: Vec<Vec<String>> = rows.iter().map(escape).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.width().min(MAX_COLUMN).max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths);
        let cells: Vec<String> = cells.map(|(cell, width)| pad(cell, *width)).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

pub fn pad(text: &str, width: usize) -> String {
    format!("{text}{}", " ".repeat(width.saturating_sub(text.width())))
}

/// Ends `text` with an ellipsis, if it is wider than `width`.
pub fn clip(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let mut taken = 0;
    let fits = |character: &char| {
        taken += character.width().unwrap_or(0);
        taken < width
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

pub fn text_of(value: &Value) -> String {
    let Some(kind) = &value.kind else {
        return "NULL".to_owned();
    };
    match kind {
        Kind::BoolValue(truth) => truth.to_string(),
        Kind::IntValue(number) => number.to_string(),
        Kind::DoubleValue(number) => format!("{number:?}"),
        Kind::TextValue(text)
        | Kind::DecimalValue(text)
        | Kind::UuidValue(text)
        | Kind::JsonValue(text)
        | Kind::DateValue(text)
        | Kind::TimeValue(text)
        | Kind::TimestampValue(text)
        | Kind::TimestamptzValue(text) => text.clone(),
        Kind::BytesValue(bytes) => format!("\\x{}", hex::encode(bytes)),
        Kind::NativeValue(native) => format!("\\x{}", hex::encode(&native.data)),
        Kind::ArrayValue(array) => {
            let items: Vec<String> = array.values.iter().map(text_of).collect();
            format!("[{}]", items.join(", "))
        }
        Kind::ResultRef(cell) => format!("{}.{}", cell.statement, cell.column),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_take_two_columns() {
        let rows = [["注文", "a"], ["x", "b"]].map(|row| row.map(str::to_owned).to_vec());
        assert_eq!(align(&rows), ["注文  a", "x     b"]);
        assert_eq!(clip("注文注文", 6), "注文…");
        assert_eq!(clip("注文注文", 8), "注文注文");
    }
}
